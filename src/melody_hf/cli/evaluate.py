"""Measure a model, or a folder of audio. Prints a table; writes results.json and report.html."""

import argparse
import functools
import math
import sys

from melody_hf.checks import MAX_OUTPUTS, MAX_SECONDS, MAX_STEPS, check_count
from melody_hf.cli.flags import add_flags
from melody_hf.cli.prepare import AUDIOSET_AST
from melody_hf.files import check_writable
from melody_hf.jobs.flags import FLAGS
from melody_hf.options import Option

OPTIONS = {
    "output": Option("Default: evaluation.", "folder"),
    "model": FLAGS["model"],
    "audio": Option("Measure these files. The model then only lends its MuLan.", "folder"),
    "captions": Option("A sheet, a .txt or a captioned folder. Default: 26 prompts.", "file"),
    "reference": Option("Real music, for FAD; of prepared data, the validation split.", "folder"),
    "training_data": Option("Look for copies of this music.", "folder"),
    "embedder": Option(f"An ONNX file, a Hub id or a folder. Default: {AUDIOSET_AST}.", "text"),
    "duration": Option("Of each clip. Default: 10 s.", "time", (1, MAX_SECONDS)),
    "limit": Option("Use only N prompts or files, chosen by the seed.", "whole", (1, math.inf)),
    "seed": Option("Default: 0.", "whole", (0, 2**62)),
    "device": FLAGS["device"],
}
WHEN_GENERATING = {
    "clips_per_prompt": Option("Default: 4, or 1 with --captions.", "whole", (1, MAX_OUTPUTS)),
    "keep_audio": Option("Leave each column's clips in audio/, for `melody-hf listen`.", "switch"),
}


def add_commands(commands: argparse._SubParsersAction) -> None:
    summary = "measure a model, or a folder of audio"
    parser = commands.add_parser("evaluate", help=summary, description=__doc__)
    add_flags(parser, OPTIONS)
    add_flags(group := parser.add_argument_group("when generating"), WHEN_GENERATING)
    add = functools.partial(group.add_argument, nargs="+", default=[])
    add("--steps", type=int, metavar="N", help="A column for each. Default: the model's.")
    add("--schedule", choices=("linear", "uniform"), help="The paper's sampler with each.")
    parser.set_defaults(run=run, output="evaluation", embedder=AUDIOSET_AST, duration=10.0, seed=0)


def run(args: argparse.Namespace) -> None:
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
        seconds=args.duration,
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
    for steps in args.steps:
        check_count("--steps", steps, 1, MAX_STEPS)
    if args.audio and (args.clips_per_prompt or args.steps or args.schedule or args.keep_audio):
        raise ValueError(
            "--audio generates nothing. Leave out --clips-per-prompt, --steps, --schedule and "
            "--keep-audio."
        )
    if args.output.is_file():
        raise NotADirectoryError(f"Cannot write to {args.output}: it is a file. Name a folder.")
