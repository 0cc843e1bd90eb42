"""`melody-hf generate`, `extend`, `inpaint` and `vary`.

All that can be checked is checked before torch loads.
"""

import argparse
import contextlib
import itertools
import os
import re
import secrets
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.checks import (
    DEFAULT_SECONDS,
    MAX_OUTPUTS,
    MAX_STEPS,
    check_bpm,
    check_count,
    check_duration,
    check_format,
    check_number,
    check_output_size,
    checked_regions,
)
from melody_hf.cli.plans import add_musical, musical_options, plan_paths
from melody_hf.files import user_path
from melody_hf.prompts.forms import Prompt, Timeline, as_blend, as_cues

if TYPE_CHECKING:
    import torch

    from melody_hf.audio.read import Audio
    from melody_hf.pipeline.melody import MeLoDyPipeline


def add_commands(commands: argparse._SubParsersAction) -> None:
    generate = commands.add_parser("generate", help="make music from a prompt or a reference clip")
    generate.add_argument("prompt", nargs="?", help='what to play, such as "jazz piano"')
    generate.add_argument(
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
    _add_shared(generate, run_generate)
    add_musical(generate)

    extend = _add_edit(commands, "extend", "carry on from the end of a clip")
    extend.add_argument(
        "--seconds", type=float, default=10.0, metavar="S", help="how much to add (default: 10)"
    )
    _add_shared(extend, run_extend)
    add_musical(extend, without=["plan"])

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
    add_musical(inpaint, without=["plan", "form", "ending"])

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
    add(
        "--model",
        default="melody-mini",
        metavar="M",
        help="a folder or a Hub id (default: melody-mini)",
    )
    add("--lora", metavar="L", help="a LoRA to apply: a file, a folder or a Hub id")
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
    add("--count", type=int, default=1, metavar="N", help="make N files, numbered best first")
    add("--steps", type=int, metavar="N", help="diffusion steps")
    add("--guidance-scale", type=float, metavar="G")
    add("--temperature", type=float, metavar="T")
    parser.set_defaults(run=run)


def run_generate(args: argparse.Namespace) -> None:
    duration = DEFAULT_SECONDS if args.duration is None else args.duration
    check_duration("--duration", duration, args.loop)
    if args.stream:
        _stream(args)
    else:
        samples = duration * (args.sample_rate or ANALYSIS_RATE) * (args.channels or 1)
        check_output_size(args.count, args.count * samples)
        _make(args, "__call__", audio_duration=args.duration, loop=args.loop)


def run_extend(args: argparse.Namespace) -> None:
    check_duration("--seconds", args.seconds)
    _make(args, "extend", audio=_read(args.audio), seconds=args.seconds)


def run_inpaint(args: argparse.Namespace) -> None:
    audio = _read(args.audio)
    _make(args, "inpaint", audio=audio, regions=checked_regions(args.region, audio.seconds))


def run_vary(args: argparse.Namespace) -> None:
    check_number("--strength", args.strength, 0, 1)
    _make(args, "vary", audio=_read(args.audio), strength=args.strength)


def _read(path: Path) -> "Audio":
    from melody_hf.audio.read import load_audio

    return load_audio(path)


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(
            f"{flag} takes a number and then a text, but {text!r} is no number."
        ) from None


def _prompt(args: argparse.Namespace) -> Prompt:
    text = args.prompt or args.named_prompt
    first = (
        as_blend(text) | {text: _number("--blend", weight) for weight, text in args.blend}
        if args.blend
        else text
    )
    later = {_number("--at", seconds): text for seconds, text in args.at}
    return Timeline(({0.0: first} if first else {}) | later) if later else first


def _options(args: argparse.Namespace) -> dict[str, Any]:
    check_bpm(args.bpm)
    check_count("--count", args.count, 1, MAX_OUTPUTS)
    check_format(args.sample_rate, args.channels)
    if args.steps is not None:
        check_count("--steps", args.steps, 1, MAX_STEPS)
    if args.seed is not None:
        check_number("--seed", args.seed, 0, 2**63 - 1)
    prompt = _prompt(args)
    as_cues(prompt, has_audio="audio" in args or args.reference_audio is not None)
    return musical_options(args) | {
        "prompt": prompt,
        "negative_prompt": args.negative_prompt,
        "reference_audio": args.reference_audio and _read(args.reference_audio),
        "bpm": args.bpm,
        "sample_rate": args.sample_rate,
        "channels": args.channels,
        "num_waveforms_per_prompt": args.count,
        "num_inference_steps": args.steps,
        "guidance_scale": args.guidance_scale,
        "temperature": args.temperature,
    }


def _output_path(args: argparse.Namespace) -> Path:
    from melody_hf.audio.write import check_output, numbered

    inputs = [path for path in map(vars(args).get, ("audio", "reference_audio", "melody")) if path]
    path = args.output
    if path is None:
        words = re.findall(
            r"\w+", args.prompt or args.named_prompt or (inputs[0].stem if inputs else "")
        )
        stem = "-".join(words).lower()[:48].strip("-") or "music"
        names = (Path(f"{stem}.wav" if n == 1 else f"{stem}_{n}.wav") for n in itertools.count(1))
        path = next(
            name for name in names if not any(map(os.path.lexists, numbered(name, args.count)))
        )
    for target in numbered(path, args.count):
        check_output(target)
        if (
            not args.overwrite_input
            and target.exists()
            and any(target.samefile(source) for source in inputs)
        ):
            raise FileExistsError(
                f"{target} is the input. Choose another name, or add --overwrite-input."
            )
    return path


def _load(args: argparse.Namespace) -> tuple["MeLoDyPipeline", "torch.Generator"]:
    """The pipeline, and a seeded generator."""
    import torch

    from melody_hf.cli.loading import load_pipeline

    pipe = load_pipeline(args.model, args.lora, args.device)
    pipe.set_progress_bar_config(disable=None)  # only on a terminal
    return pipe, torch.Generator().manual_seed(
        secrets.randbelow(2**31) if args.seed is None else args.seed
    )


def _make(args: argparse.Namespace, verb: str, **arguments: Any) -> None:
    options, path = _options(args), _output_path(args)
    plans = plan_paths(args)
    pipe, generator = _load(args)
    from melody_hf.pipeline.compatibility import check_follows_plan

    check_follows_plan(pipe.lm.config, ["--save-plan"] if plans else [])
    output = getattr(pipe, verb)(**arguments, **options, generator=generator)
    for written in output.save(path):
        print(written)
    for plan, target in zip(output.plans or (), plans, strict=False):
        print(plan.save(target))


def _stream(args: argparse.Namespace) -> None:
    from melody_hf.audio.write import endless_wav_header

    options = _options(args)
    if args.save_plan:
        raise ValueError("A stream has no end, so its plan cannot be saved. Leave --save-plan out.")
    if args.output or sys.stdout.isatty():
        raise ValueError(
            "--stream writes to standard output. Pipe it into a player, such as `| ffplay "
            "-nodisp -`."
        )
    pipe, generator = _load(args)
    stream = pipe.stream(**options, generator=generator)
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
