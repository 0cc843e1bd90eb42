"""The musical flags of the commands that play, and `melody-hf analyze`."""

import argparse
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from melody_hf.files import check_writable, user_path

FLAGS: dict[str, dict[str, Any]] = {
    "key": {"help": 'such as "Eb minor"'},
    "time_signature": {"metavar": "N/M", "help": "such as 3/4"},
    "chords": {"help": 'such as "Cm7 F7 | Bbmaj7"; repeated to fill the piece'},
    "melody": {"type": user_path, "metavar": "FILE", "help": "MIDI, or a hummed or played tune"},
    "form": {"metavar": "NAMES", "help": 'such as "intro verse chorus verse chorus outro"'},
    "ending": {"choices": ("final", "fade", "none")},
    "parts": {"nargs": "+", "metavar": "PART", "help": "only these of lead, harmony, bass, drums"},
    "hits": {"nargs": "+", "type": float, "metavar": "S", "help": "start a section at each time"},
    "plan": {"type": user_path, "metavar": "FILE", "help": "play this .toml or .mid plan"},
}


def add_commands(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser("analyze", help="find a recording's tempo, metre, key and chords")
    parser.add_argument("audio", type=user_path, help="the input file")
    parser.add_argument(
        "-o", "--output", type=user_path, metavar="FILE", help=".toml or .mid (default: print it)"
    )
    parser.set_defaults(run=run_analyze)


def run_analyze(args: argparse.Namespace) -> None:
    from melody_hf.audio.channels import to_mono
    from melody_hf.audio.read import load_audio
    from melody_hf.music.plan import check_plan_name
    from melody_hf.music.plan_file import plan_to_text

    if args.output:
        check_plan_name(args.output)
        check_writable(args.output)
    mono = to_mono(load_audio(args.audio))
    from melody_hf.analysis.harmony import analyze

    plan = analyze(mono)
    print(plan.save(args.output) if args.output else plan_to_text(plan).rstrip())


def add_musical(parser: argparse.ArgumentParser, without: Sequence[str] = ()) -> None:
    group = parser.add_argument_group("for a model that follows a plan")
    for name, options in FLAGS.items():
        if name not in without:
            group.add_argument(f"--{name.replace('_', '-')}", **options)
    group.add_argument(
        "--save-plan", type=user_path, metavar="FILE", help="also write the plan, as .toml or .mid"
    )
    group.add_argument(
        "--midi", action="store_true", help="also write it as NAME.mid, beside the audio"
    )


def musical_options(args: argparse.Namespace) -> dict[str, Any]:
    """Checked before a model loads. The files are read once, here."""
    given = {name: value for name in FLAGS if (value := getattr(args, name, None)) is not None}
    if not given:
        return {}
    from melody_hf.planning.constraints import check_constraints

    constraints = check_constraints(given | {"bpm": args.bpm})
    return given | {
        name: getattr(constraints, name) for name in ("melody", "plan") if name in given
    }


def plan_paths(args: argparse.Namespace, audio: Path) -> list[list[Path]]:
    """For each output. They are numbered as the audio files are."""
    from melody_hf.audio.write import numbered
    from melody_hf.music.plan import check_plan_name

    names = [
        getattr(args, "save_plan", None),
        getattr(args, "midi", False) and audio.with_suffix(".mid"),
    ]
    columns = [numbered(name, args.count) for name in names if name]
    inputs = [path for path in map(vars(args).get, ("plan", "melody")) if path]
    for path in itertools.chain(*columns):
        check_plan_name(path)
        check_writable(path)
        if path.exists() and any(map(path.samefile, inputs)) and not args.overwrite_input:
            raise FileExistsError(
                f"{path} is the input. Choose another name, or add --overwrite-input."
            )
    return [list(paths) for paths in zip(*columns, strict=True)]
