"""The `melody-hf` command.

Each module adds its own subcommands and imports heavy libraries only when they run.
"""

import argparse
import importlib
import io
import sys
import warnings
from collections.abc import Sequence

from melody_hf import __version__
from melody_hf.cli.flags import read_flags

FOR_MUSIC = ("generate", "accompany", "fit", "analyze", "info")
FOR_MODELS = ("sources", "corpus", "prepare", "train", "evaluate", "listen", "demo", "push")
MODULES_OF_EXTRA = {
    "train": ("datasets", "pyarrow", "peft", "fluidsynth", "pysfizz", "tensorboard"),
    "demo": ("gradio", "fastapi", "pydantic", "matplotlib", "platformdirs"),
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("melody-hf", description="Make music from text or from music.")
    parser.add_argument("--version", action="version", version=f"melody-hf {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in FOR_MUSIC + FOR_MODELS:
        importlib.import_module(f"melody_hf.cli.{name}").add_commands(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    warnings.formatwarning = lambda message, *_, **__: f"melody-hf: warning: {message}\n"
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a prompt may not fit its encoding
    try:
        read_flags(args)
        args.run(args)
    except KeyboardInterrupt:
        return 130
    except ModuleNotFoundError as error:
        for extra, modules in MODULES_OF_EXTRA.items():
            if (error.name or "").partition(".")[0] in modules:
                advice = f'In the checkout, run: pip install ".[{extra}]"'
                return _fail(f'This needs the "{extra}" extra. {advice}')
        raise
    except (ValueError, OSError, FloatingPointError) as error:
        return _fail(str(error))
    return 0


def _fail(message: str) -> int:
    print(f"melody-hf: error: {message}", file=sys.stderr)
    return 1
