"""`melody-hf train`."""

import argparse

from melody_hf.checks import check_number
from melody_hf.files import user_path


def add_commands(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "train",
        help="train every stage on your music",
        description="Train every stage on your music. After an interruption, the same command "
        "goes on.",
    )
    parser.add_argument(
        "source", metavar="FOLDER", help="your music, raw or prepared; or a Hub data set"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=user_path,
        required=True,
        metavar="OUT",
        help="where to write the pipeline",
    )
    parser.add_argument(
        "--minutes", type=float, default=60.0, help="for all stages together (default: 60)"
    )
    start = parser.add_mutually_exclusive_group()
    start.add_argument("--model", metavar="M", help="the start (default: melody-small)")
    start.add_argument(
        "--preset",
        choices=("paper", "small", "mini", "tiny"),
        help="start from scratch, at this size",
    )
    parser.add_argument(
        "--compile", action="store_true", help="use torch.compile, which pays in long runs"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    check_number("--minutes", args.minutes, 0.01)
    check_number("--seed", args.seed, 0)
    from melody_hf.training.all_stages import default_start, train_all

    start = [
        f"--preset={args.preset}"
        if args.preset
        else f"--pretrained_model_name_or_path={args.model or default_start(args.output)}"
    ]
    train_all(
        args.source,
        args.output,
        args.minutes,
        start,
        [f"--seed={args.seed}", *["--compile"] * args.compile],
    )
