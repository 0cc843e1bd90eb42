"""`melody-hf evaluate`."""

import argparse
import math
import sys
from pathlib import Path

from melody_hf.checks import MAX_OUTPUTS, MAX_SECONDS, MAX_STEPS, check_count, check_number
from melody_hf.cli.prepare import AUDIOSET_AST
from melody_hf.files import check_writable, user_path
from melody_hf.options import Option


def add_commands(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "evaluate",
        help="measure a model, or a folder of audio",
        description="Measure a model, or a folder of audio. Prints a table, and writes "
        "results.json and report.html.",
    )
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=user_path,
        default=Path("evaluation"),
        metavar="FOLDER",
        help="default: evaluation",
    )
    add("--model", metavar="M", help="a folder or a Hub id (default: melody-small)")
    add(
        "--audio",
        type=user_path,
        metavar="FOLDER",
        help="measure these files; the model then only lends its MuLan",
    )
    add(
        "--captions",
        type=user_path,
        metavar="PATH",
        help="a sheet, a .txt or a captioned folder (default: 26 prompts)",
    )
    add(
        "--reference",
        type=user_path,
        metavar="FOLDER",
        help="real music, for FAD; of prepared data, the validation split",
    )
    add("--training-data", type=user_path, metavar="FOLDER", help="look for copies of this music")
    add(
        "--embedder",
        default=AUDIOSET_AST,
        metavar="E",
        help="an ONNX file, Hub id or folder (default: %(default)s)",
    )
    add("--duration", default="10", metavar="TIME", help="of each clip (default: 10 s)")
    add(
        "--limit",
        type=int,
        metavar="N",
        help="use only N of the prompts or files, chosen by the seed",
    )
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    add("--device", help="cpu, cuda or mps (default: the best one there is)")
    add = parser.add_argument_group("when generating").add_argument
    add("--clips-per-prompt", type=int, metavar="N", help="default: 4, or 1 with --captions")
    add(
        "--steps",
        type=int,
        nargs="+",
        default=[],
        metavar="N",
        help="a column for each (default: the model's)",
    )
    add(
        "--schedule",
        nargs="+",
        default=[],
        choices=("linear", "uniform"),
        help="the paper's sampler with each",
    )
    add(
        "--keep-audio",
        action="store_true",
        help="leave each column's clips in audio/, for `melody-hf listen`",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    seconds = Option("", "time", (1, MAX_SECONDS)).read("--duration", args.duration)
    _check(args)
    from melody_hf.evaluation.plan import make_plan

    plan = make_plan(
        captions=args.captions,
        audio=args.audio,
        reference=args.reference,
        training_data=args.training_data,
        clips_per_prompt=args.clips_per_prompt,
        limit=args.limit,
        seed=args.seed,
        seconds=seconds,
    )
    from melody_hf.cli.loading import load_pipeline
    from melody_hf.evaluation.embedders import load_embedder
    from melody_hf.evaluation.experiment import evaluate
    from melody_hf.evaluation.markdown import markdown_table
    from melody_hf.evaluation.results import table

    pipe, embedder = load_pipeline(args.model, device=args.device), load_embedder(args.embedder)
    pipe.set_progress_bar_config(disable=True)
    args.output.mkdir(parents=True, exist_ok=True)
    for name in ("results.json", "report.html"):
        check_writable(args.output / name)
    if not args.reference:
        print("Without --reference there is no FAD and no codec error.", file=sys.stderr)
    results = evaluate(
        plan, pipe, embedder, args.output, args.steps, args.schedule, args.keep_audio
    )
    print(f"{markdown_table(table(results))}\n\n{args.output / 'report.html'}")


def _check(args: argparse.Namespace) -> None:
    check_number("--seed", args.seed, 0, 2**62)
    counts = [
        ("--limit", args.limit, math.inf),
        ("--clips-per-prompt", args.clips_per_prompt, MAX_OUTPUTS),
    ]
    for flag, count, limit in counts + [("--steps", steps, MAX_STEPS) for steps in args.steps]:
        if count is not None:
            check_count(flag, count, 1, limit)
    if args.audio and (args.clips_per_prompt or args.steps or args.schedule or args.keep_audio):
        raise ValueError(
            "--audio generates nothing. Leave out --clips-per-prompt, --steps, --schedule and "
            "--keep-audio."
        )
    if args.output.is_file():
        raise NotADirectoryError(f"Cannot write to {args.output}: it is a file. Name a folder.")
