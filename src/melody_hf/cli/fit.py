"""`melody-hf fit`. It loads torch and the models only if a join needs a bridge."""

import argparse
import functools
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from melody_hf import checks
from melody_hf.cli.flags import add_flags
from melody_hf.files import check_replaceable, note_written, user_path
from melody_hf.jobs.flags import FLAGS
from melody_hf.options import Option

if TYPE_CHECKING:
    import numpy as np

    from melody_hf.audio.read import Audio
    from melody_hf.fitting.fit import Bridge

FIT_FLAGS = {
    "seconds": Option("The length, such as 72 or 1:12.", "time"),
    "loop": Option("Make a seamless loop, of about --seconds if given.", "switch"),
    "output": Option("A file; or a folder, for NAME-72s.wav and so on. Default: here.", "file"),
    "bits": FLAGS["bits"],
    "overwrite_input": FLAGS["overwrite_input"],
}
BRIDGE_FLAGS = {
    "no_bridge": Option("Keep such a join as it is, and use no model.", "switch"),
    "seed": FLAGS["seed"]._replace(help="Default: a random one."),
    "model": FLAGS["model"],
    "device": FLAGS["device"],
}


def add_commands(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser("fit", help="cut a recording to a length, or to a loop")
    parser.add_argument("audio", type=user_path, nargs="+", help="The input files.")
    add_flags(parser, FIT_FLAGS)
    add_flags(parser.add_argument_group("where no join is clean, a model bridges it"), BRIDGE_FLAGS)
    parser.set_defaults(run=run_fit)


def run_fit(args: argparse.Namespace) -> None:
    """One input that cannot be fitted does not stop the others."""
    from melody_hf.audio.read import load_audio
    from melody_hf.audio.write import warn_of_lost_loop, write_audio
    from melody_hf.fitting.fit import check_fit, fit_recording

    check_fit(args.seconds, args.loop, "--seconds")
    targets, bridge = _checked_targets(args), None if args.no_bridge else _bridge(args)
    failures = []
    for source, target in zip(args.audio, targets, strict=True):
        try:
            clip, fit = fit_recording(load_audio(source), args.seconds, args.loop, bridge, source)
        except ValueError as error:
            failures.append(str(error))
            continue
        if clip.markup.loop:
            warn_of_lost_loop(target)
        write_audio(target, *clip, args.bits)
        if target != args.output:
            note_written(target)
        print(f"{source}, as {clip.seconds:.3f} s:\n{fit}", file=sys.stderr)
        print(target, flush=True)
        del clip  # before the next is made
    if failures:
        raise ValueError("\n".join(failures))


def _checked_targets(args: argparse.Namespace) -> list[Path]:
    from melody_hf.audio.decode import AudioFile
    from melody_hf.jobs.delivery import check_targets, derived_names

    label = "-loop" * args.loop + (f"-{args.seconds:g}s" if args.seconds else "")
    targets = derived_names(args.audio, args.output, label)
    for source, target in zip(args.audio, targets, strict=True):
        with AudioFile(source):
            pass
        flags = {"audio": source, "output": target, "bits": args.bits}
        check_targets(
            flags | ({"overwrite_input": True} if args.overwrite_input else {}), args.audio
        )
        if target != args.output:
            check_replaceable(target)
    return targets


def _bridge(args: argparse.Namespace) -> "Bridge":
    from melody_hf.cli.generate import load
    from melody_hf.jobs.job import generator_of

    pipeline = functools.cache(lambda: load({"model": args.model, "device": args.device}))

    def bridge(clip: "Audio", region: checks.Region) -> "np.ndarray":
        return pipeline().inpaint(clip, [region], generator=generator_of(args.seed))[0][0]

    return bridge
