"""`melody-hf accompany`."""

import argparse
import os
import re

from melody_hf.checks import SET_BY_A_RECORDING
from melody_hf.cli.flags import add_flags
from melody_hf.cli.generate import NEW_PIECE, flags_of, load, report
from melody_hf.files import check_replaceable, note_written, user_path
from melody_hf.jobs.flags import EDIT_FLAGS, FLAGS
from melody_hf.jobs.job import job_of, play
from melody_hf.options import Option

UNSUITED = (*NEW_PIECE, *EDIT_FLAGS, *SET_BY_A_RECORDING, "save_plan")
ACCOMPANY_FLAGS = {flag: option for flag, option in FLAGS.items() if flag not in UNSUITED} | {
    "mix": Option("Add the input. Default: the new parts alone.", "switch"),
    "output": Option("A file; or a folder, for NAME-accompaniment.wav. Default: here.", "file"),
}


def add_commands(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser("accompany", help="add a band to a recording, in its time")
    parser.add_argument("words", nargs="+", metavar="audio", help="The inputs, and then a prompt.")
    add_flags(parser, ACCOMPANY_FLAGS)
    parser.set_defaults(run=run_accompany)


def run_accompany(args: argparse.Namespace) -> None:
    """One input that cannot be followed does not stop the others."""
    from melody_hf.jobs.delivery import check_targets, deliver, derived_names

    names = list(args.words)
    args.text = names.pop() if names[1:] and not _names_a_file(names[-1]) else None
    sources, flags = list(map(user_path, names)), flags_of(args)
    targets = derived_names(sources, args.output, "-mix" if args.mix else "-accompaniment")
    jobs = []
    for source, target in zip(sources, targets, strict=True):
        jobs.append(job := job_of("accompany", flags | {"audio": source, "output": target}))
        job.arguments["mix"] = args.mix
        check_targets(job.flags, sources)
        if target != args.output:
            check_replaceable(target)
    pipe, failures = load(flags), []
    for source, target, job in zip(sources, targets, jobs, strict=True):
        try:
            music = play(pipe, job)
        except ValueError as error:
            failures.append(f"{source}: {error}")
            continue
        paths = deliver(job.flags, music)
        if target != args.output and target in paths:
            note_written(target)
        report(paths, music)
    if failures:
        raise ValueError("\n".join(failures))


def _names_a_file(word: str) -> bool:
    """A mistyped name must not become the prompt."""
    return os.path.isfile(word) or bool(re.search(r"\.[a-z]\w{2,3}$", word, re.I))  # noqa: PTH113
