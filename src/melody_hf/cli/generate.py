"""`melody-hf generate`, `extend`, `inpaint` and `vary`.

All that can be checked is checked before torch loads.
"""

import argparse
import contextlib
import functools
import os
import sys
from typing import Any

from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.checks import (
    DEFAULT_SECONDS,
    check_duration,
    check_number,
    check_output_size,
    checked_regions,
)
from melody_hf.cli import jobs, recipes
from melody_hf.cli.jobs import Job, read_audio
from melody_hf.cli.plans import add_musical
from melody_hf.files import user_path
from melody_hf.storage.defaults import DEFAULT_MODEL


def add_commands(commands: argparse._SubParsersAction) -> None:
    generate = commands.add_parser("generate", help="make music from a prompt or a reference clip")
    add = generate.add_argument
    add("prompt", nargs="?", help='what to play, such as "jazz piano"')
    add(
        "--duration",
        type=float,
        metavar="S",
        help="in seconds (default: the plan's, melody's or prompt's, or 10; endless in a stream)",
    )
    form = generate.add_mutually_exclusive_group()
    form.add_argument("--loop", action="store_true", help="make the end run into the start")
    form.add_argument(
        "--stream", action="store_true", help="write WAV to standard output, for a player"
    )
    add("--layers", action="store_true", help="also write each part alone, as NAME-drums and so on")
    add("--sheet", type=user_path, metavar="CSV", help="make a file for each row, in -o FOLDER")
    add("--like", type=user_path, metavar="FILE", help="make that again, with other flags changed")
    _add_shared(generate, functools.partial(run_generate, parser=generate))
    add_musical(generate)

    extend = _add_edit(commands, "extend", "carry on from the end of a clip")
    extend.add_argument(
        "--seconds", type=float, default=10.0, metavar="S", help="how much to add (default: 10)"
    )
    extend.add_argument(
        "--side", choices=("start", "end"), default="end", help="start adds an intro"
    )
    _add_shared(extend, run_extend)
    add_musical(extend, without=["plan", "hits"])

    inpaint = _add_edit(commands, "inpaint", "replace parts of a clip")
    inpaint.add_argument(
        "--region",
        type=float,
        nargs=2,
        action="append",
        required=True,
        metavar=("START", "END"),
        help="in seconds; repeatable",
    )
    _add_shared(inpaint, run_inpaint)
    add_musical(inpaint, without=["plan", "form", "ending", "hits"])

    vary = _add_edit(commands, "vary", "play a clip's notes anew; with a prompt, in another sound")
    vary.add_argument(
        "--strength", type=float, default=0.5, help="from 0, nearly the same, to 1 (default: 0.5)"
    )
    _add_shared(vary, run_vary)


def _add_edit(
    commands: argparse._SubParsersAction, name: str, summary: str
) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary)
    parser.add_argument("audio", type=user_path, help="the input file")
    parser.add_argument("prompt", nargs="?", help="what to play (default: more of the input)")
    return parser


def _add_shared(parser: argparse.ArgumentParser, run: Any) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=user_path,
        metavar="FILE",
        help=".wav, .flac, .mp3 or .ogg (default: a new WAV here)",
    )
    add("--overwrite-input", action="store_true", help="allow the output to replace an input file")
    add("--seed", type=int, metavar="N", help="default: a random one, which the file's tags record")
    add("--model", metavar="M", help=f"a name, a folder or a Hub id (default: {DEFAULT_MODEL})")
    add("--lora", metavar="L", help="a LoRA to apply: a file, a folder or a Hub id")
    add("--lora-weight", type=float, metavar="W", help="how strongly (default: 1)")
    add("--device", help="cpu, cuda or mps (default: the best one there is)")
    add("--prompt", dest="named_prompt", metavar="TEXT", help="the prompt, as a flag")
    add(
        "--blend",
        nargs=2,
        action="append",
        default=[],
        metavar=("WEIGHT", "TEXT"),
        help="mix in; the prompt weighs 1",
    )
    add(
        "--at",
        nargs=2,
        action="append",
        default=[],
        metavar=("S", "TEXT"),
        help="change to TEXT at S seconds",
    )
    add("--negative-prompt", metavar="TEXT", help="what to steer away from")
    add("--reference-audio", type=user_path, metavar="FILE", help="music whose style to follow")
    add("--bpm", type=float)
    add("--sample-rate", type=int, metavar="HZ", help="default: 24000, or for an edit the input's")
    add("--channels", type=int, metavar="N", help="1 or 2 (default: 1, or for an edit the input's)")
    add("--loudness", type=float, metavar="LUFS", help="such as -16, with peaks under -1 dBTP")
    add("--bits", type=int, metavar="N", help="16, 24, or for floats in a WAV 32")
    add("--count", type=int, default=1, metavar="N", help="make N files, numbered best first")
    add("--steps", type=int, metavar="N", help="diffusion steps")
    add("--guidance-scale", type=float, metavar="G")
    add("--temperature", type=float, metavar="T")
    parser.set_defaults(run=run)


def run_generate(args: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    if args.sheet:
        from melody_hf.cli.sheet import run_sheet

        run_sheet(args, parser, _generating_job)
    elif args.stream:
        _stream(args)
    elif args.like:
        recipe = recipes.read_recipe(args.like)
        recipes.take_flags(args, recipe)
        job = _generating_job(args)
        recipes.take_arguments(job, recipe, args.like, args.model)
        jobs.run_job(jobs.load(args), job)
    else:
        job = _generating_job(args)
        jobs.run_job(jobs.load(args), job)


def _generating_job(args: argparse.Namespace) -> Job:
    duration = DEFAULT_SECONDS if args.duration is None else args.duration
    check_duration("--duration", duration, args.loop)
    samples = duration * (args.sample_rate or ANALYSIS_RATE) * (args.channels or 1)
    check_output_size(args.count, args.count * samples)
    return jobs.job_of(args, "__call__", audio_duration=args.duration, loop=args.loop)


def run_extend(args: argparse.Namespace) -> None:
    check_duration("--seconds", args.seconds)
    _make(args, "extend", audio=read_audio(args.audio), seconds=args.seconds, side=args.side)


def run_inpaint(args: argparse.Namespace) -> None:
    audio = read_audio(args.audio)
    _make(args, "inpaint", audio=audio, regions=checked_regions(args.region, audio.seconds))


def run_vary(args: argparse.Namespace) -> None:
    check_number("--strength", args.strength, 0, 1)
    _make(args, "vary", audio=read_audio(args.audio), strength=args.strength)


def _make(args: argparse.Namespace, verb: str, **arguments: Any) -> None:
    job = jobs.job_of(args, verb, **arguments)
    jobs.run_job(jobs.load(args), job)


def _stream(args: argparse.Namespace) -> None:
    from melody_hf.audio.write import endless_wav_header

    if args.duration is not None:
        check_duration("--duration", args.duration)
    options = jobs.options_of(args)
    for flag in ("save_plan", "midi", "layers", "like", "bits"):
        if getattr(args, flag):
            raise ValueError(f"A stream writes no file. Leave --{flag.replace('_', '-')} out.")
    if args.output or sys.stdout.isatty():
        raise ValueError(
            "--stream writes to standard output. Pipe it into a player, such as `| ffplay "
            "-nodisp -`."
        )
    stream = jobs.load(args).stream(**options, generator=jobs.generator_of(args.seed))
    remaining = sys.maxsize if args.duration is None else round(args.duration * stream.sample_rate)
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
