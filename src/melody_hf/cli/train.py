"""Train every stage on your music. After an interruption, the same command goes on."""

import argparse
import math

from melody_hf.cli.flags import add_flags
from melody_hf.options import Option
from melody_hf.storage.defaults import DEFAULT_MODEL

OPTIONS = {
    "output": Option("Where to write the pipeline.", "folder"),
    "minutes": Option("For all stages together. Default: 60.", "number", (0.01, math.inf)),
    "vae": Option("A stock Oobleck, DAC or EnCodec codec: a folder or a Hub id.", "text"),
    "clap": Option("A CLAP model, to stand in for MuLan: a folder or a Hub id.", "text"),
    "compile": Option("Use torch.compile, which pays in long runs.", "switch"),
    "seed": Option("Default: 0.", "whole", (0, math.inf)),
}
PRESETS = ("large", "paper", "base", "small", "mini", "tiny")


def add_commands(commands: argparse._SubParsersAction) -> None:
    summary = "train every stage on your music"
    parser = commands.add_parser("train", help=summary, description=__doc__)
    parser.add_argument("source", help="A folder of music, raw or prepared; or a Hub data set.")
    add_flags(parser, OPTIONS, needs_output=True)
    start = parser.add_mutually_exclusive_group()
    start.add_argument("--model", metavar="M", help=f"The start. Default: {DEFAULT_MODEL}.")
    start.add_argument("--preset", choices=PRESETS, help="Start from scratch, at this size.")
    parser.set_defaults(run=run, minutes=60.0, seed=0)


def run(args: argparse.Namespace) -> None:
    from melody_hf.training.all_stages import default_start, train_all

    if args.preset:
        start = f"--preset={args.preset}"
    else:
        start = f"--pretrained_model_name_or_path={args.model or default_start(args.output)}"
    shared = [f"--seed={args.seed}", *["--compile"] * args.compile]
    train_all(args.source, args.output, args.minutes, [start], shared, args.vae, args.clap)
