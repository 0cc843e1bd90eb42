"""`melody-hf generate`, `extend`, `inpaint` and `vary`.

All that can be checked is checked before torch loads.
"""

import argparse
import contextlib
import functools
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from melody_hf.checks import PLAN_ARGS, checked_regions
from melody_hf.cli.flags import SHAPES, add_flags
from melody_hf.cli.info import band_text, printable
from melody_hf.files import user_path
from melody_hf.jobs.flags import EDIT_FLAGS, FLAGS, MOMENT, Flags
from melody_hf.jobs.job import Job, Music, generator_of, job_of, play
from melody_hf.jobs.process import starting_up
from melody_hf.options import dashed

if TYPE_CHECKING:
    from melody_hf.pipeline.melody import MeLoDyPipeline

NEW_PIECE = (
    "duration", "bars", "loop", "stream", "layers", "sheet", "like", "redo", "plan", "score",
    "hits",
)  # fmt: skip
OF_A_PLAN = (*PLAN_ARGS, "bars", "redo", "layers", "save_plan", "midi")
LISTED_SECTIONS = 10


def add_commands(commands: argparse._SubParsersAction) -> None:
    def add(verb: str, summary: str, without: Sequence[str]) -> argparse.ArgumentParser:
        parser = commands.add_parser(verb, help=summary)
        if verb != "generate":
            parser.add_argument("audio", type=user_path, help="The input file.")
        parser.add_argument("text", nargs="?", metavar="prompt", help=FLAGS["prompt"].help)
        own = {flag: option for flag, option in FLAGS.items() if flag not in without}
        add_flags(parser, {flag: own[flag] for flag in own if flag not in OF_A_PLAN})
        group = parser.add_argument_group("for a model that follows a plan")
        add_flags(group, {flag: own[flag] for flag in own if flag in OF_A_PLAN})
        parser.set_defaults(run=run, verb=verb)
        return parser

    add("generate", "make music from a prompt or a reference clip", EDIT_FLAGS)
    add("extend", "carry on from the end of a clip", (*NEW_PIECE, "strength"))
    inpaint = add("inpaint", "replace parts of a clip", (*NEW_PIECE, *EDIT_FLAGS, "form", "ending"))
    region = "Such as 2 4.5, or 1:00 1:05. Repeatable."
    shape: dict[str, Any] = SHAPES["pairs"] | {"metavar": ("START", "END")}
    inpaint.add_argument("--region", required=True, help=region, **shape)
    summary = "play a clip's notes anew; with a prompt, in another sound"
    add("vary", summary, (*NEW_PIECE, *OF_A_PLAN, "seconds", "side"))


def flags_of(args: argparse.Namespace) -> Flags:
    values = {name: getattr(args, name, None) for name in (*FLAGS, "audio")}
    flags = {name: x for name, x in values.items() if x is not None and x is not False}
    if args.text:
        if "prompt" in flags:
            raise ValueError("There are two prompts. Give one, and mix in the other with --blend.")
        flags["prompt"] = args.text
    if "lora_weight" in flags and "lora" not in flags:
        raise ValueError("--lora-weight needs --lora.")
    if "region" in args:
        read = functools.partial(MOMENT.read, "--region")
        regions = [(read(start), read(end)) for start, end in args.region]
        flags["regions"] = checked_regions(regions, math.inf)
    return flags


def run(args: argparse.Namespace) -> None:
    flags = flags_of(args)
    if "sheet" in flags:
        from melody_hf.jobs.sheet import run_sheet

        run_sheet(flags, lambda name: load(flags | {"model": name}), _say, report)
    elif "stream" in flags:
        _stream(flags)
    elif "like" in flags:
        from melody_hf.jobs.replay import job_like

        _make(job_like(flags))
    else:
        _make(job_of(args.verb, flags))


def _make(job: Job) -> None:
    from melody_hf.jobs.delivery import check_targets, deliver

    check_targets(job.flags)
    music = play(load(job.flags), job)
    report(deliver(job.flags, music), music)


def load(flags: Flags) -> "MeLoDyPipeline":
    with starting_up():
        from melody_hf.cli.loading import load_pipeline

        pipe = load_pipeline(flags.get("model"), flags.get("lora"), flags.get("device"))
    if "lora_weight" in flags:
        pipe.set_adapters(pipe.get_active_adapters(), flags["lora_weight"])
    pipe.set_progress_bar_config(disable=None, leave=None)  # on a terminal; kept if alone
    return pipe


def _say(line: str) -> None:
    print(line, file=sys.stderr)


def report(paths: list[Path], music: Music | None) -> None:
    """What was chosen for each take, and then the files, which alone go to standard output."""
    for index, recipe in enumerate(music.output.recipes or () if music else ()):
        facts = [f"{recipe['bpm']:.5g} bpm" if recipe["bpm"] else "no beat"]
        if music and music.output.plans:
            plan = music.output.plans[index]
            names = [section.name for section in plan.sections if section.name]
            form = " ".join(names[:LISTED_SECTIONS] + ["..."] * (len(names) > LISTED_SECTIONS))
            facts += [plan.key or "", plan.time_signature or "", printable(form)]
        _say(", ".join(filter(None, [*facts, f"seed {recipe['seed']}"])))
        if band := band_text(recipe["band"] or {}):
            _say(printable(band))
    for path in paths:
        print(path)


def _stream(flags: Flags) -> None:
    from melody_hf.audio.write import endless_wav_header

    arguments = job_of("stream", flags).arguments
    for flag in ("loop", "bars", "save_plan", "midi", "layers", "like", "bits", "output"):
        if flag in flags:
            raise ValueError(f"A stream never ends, and writes no file. Leave {dashed(flag)} out.")
    if sys.stdout.isatty():
        raise ValueError(
            "--stream writes to standard output. Pipe it into a player, such as `| ffplay "
            "-nodisp -`."
        )
    seconds = arguments.pop("audio_duration", None)
    stream = load(flags).stream(**arguments, generator=generator_of(flags.get("seed")))
    remaining = sys.maxsize if seconds is None else round(seconds * stream.sample_rate)
    try:
        sys.stdout.buffer.write(endless_wav_header(stream.sample_rate, stream.channels))
        while remaining:
            samples = next(stream).T[:remaining]
            sys.stdout.buffer.write((samples * 32767).round().astype("<i2").tobytes())
            sys.stdout.buffer.flush()
            remaining -= len(samples)
    # The player has closed; Python would complain again when it flushes at exit.
    except BrokenPipeError:
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
