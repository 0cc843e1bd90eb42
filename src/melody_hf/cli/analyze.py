"""`melody-hf analyze`: a recording's plan."""

import argparse

from melody_hf.cli.flags import add_flags
from melody_hf.files import check_writable, user_path
from melody_hf.options import Option


def add_commands(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser("analyze", help="find a recording's beats, chords and tune")
    parser.add_argument("audio", type=user_path, help="the input file")
    add_flags(parser, {"output": Option(".toml or .mid. Default: print it.", "file")})
    parser.set_defaults(run=run_analyze)


def run_analyze(args: argparse.Namespace) -> None:
    from melody_hf.audio.channels import to_mono
    from melody_hf.audio.read import load_audio
    from melody_hf.music.plan import MIDI_SUFFIXES, check_plan_name, plan_to_text

    if args.output:
        check_plan_name(args.output)
        check_writable(args.output)
    mono = to_mono(load_audio(args.audio))
    from melody_hf.analysis.hearing import hear, with_chords
    from melody_hf.threads import half_of_the_threads

    with half_of_the_threads():
        heard = hear(mono)
    if not args.output:
        print(plan_to_text(heard.plan).rstrip())
    elif heard.score and args.output.suffix.lower() in MIDI_SUFFIXES:
        print(with_chords(heard.score).save(args.output))
    else:
        print(heard.plan.save(args.output))
