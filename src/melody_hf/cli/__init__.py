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

COMMAND_MODULES = (
    "generate",
    "analyze",
    "info",
    "sources",
    "corpus",
    "prepare",
    "train",
    "evaluate",
    "listen",
    "demo",
    "push",
)
EXTRA_OF_MODULE = {
    **dict.fromkeys(
        ("datasets", "pyarrow", "peft", "fluidsynth", "pysfizz", "tensorboard"), "train"
    ),
    **dict.fromkeys(("gradio", "fastapi", "pydantic", "matplotlib", "platformdirs"), "demo"),
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="melody-hf", description="Make music from text or from music."
    )
    parser.add_argument("--version", action="version", version=f"melody-hf {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMAND_MODULES:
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
        extra = EXTRA_OF_MODULE.get((error.name or "").partition(".")[0])
        if extra is None:
            raise
        return _fail(
            f'This needs the "{extra}" extra. In the checkout, run: pip install ".[{extra}]"'
        )
    except (ValueError, OSError, FloatingPointError) as error:
        return _fail(str(error))
    return 0


def _fail(message: str) -> int:
    print(f"melody-hf: error: {message}", file=sys.stderr)
    return 1
