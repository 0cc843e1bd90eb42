"""`melody-hf prepare`."""

import argparse
import collections

AUDIOSET_AST = "MIT/ast-finetuned-audioset-10-10-0.4593"


def add_commands(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "prepare",
        help="turn your music into a data set for training",
        description="Turn your music into a data set for training. Run it again to go on, or to "
        "take in changes.",
    )
    parser.add_argument(
        "source",
        metavar="SOURCE",
        help="a folder of audio, Parquet, or a Hub data set (owner/name)",
    )
    parser.add_argument(
        "-o", "--output", required=True, metavar="FOLDER", help="where to write the data set"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace a data set made from other data or models"
    )
    parser.add_argument(
        "--encoding", help="of sheets and .txt files that are not Unicode (default: cp1252)"
    )
    parser.add_argument(
        "--stereo", action="store_true", help="also keep stereo recordings at their own rate"
    )
    parser.add_argument("--config", help="the configuration of a Hub data set")
    parser.add_argument(
        "--split", default="train", help="the split of a Hub or Parquet data set (default: train)"
    )
    steps = parser.add_argument_group("steps that load a model (a Hub id or a folder)")
    steps.add_argument(
        "--drop-vocals", action="store_true", help="leave out clips with singing or speech"
    )
    steps.add_argument(
        "--tagger", metavar="MODEL", help=f"drop vocals with this tagger (default: {AUDIOSET_AST})"
    )
    steps.add_argument(
        "--vocal-threshold",
        type=float,
        default=0.2,
        metavar="P",
        help="lower drops more clips (default: 0.2)",
    )
    steps.add_argument(
        "--caption-model", metavar="MODEL", help="write captions from tags, where there are none"
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from melody_hf.data import prepare

    report = prepare(
        args.source,
        args.output,
        vocal_tagger=args.tagger or (AUDIOSET_AST if args.drop_vocals else None),
        vocal_threshold=args.vocal_threshold,
        caption_model=args.caption_model,
        config=args.config,
        split=args.split,
        encoding=args.encoding,
        overwrite=args.overwrite,
        stereo=args.stereo,
    )
    length = (
        f"{report.seconds / 3600:.1f} hours"
        if report.seconds >= 3600
        else f"{report.seconds / 60:.1f} minutes"
    )
    reused = f" ({report.reused} from an earlier run)" if report.reused else ""
    print(f"{args.output}: {report.recordings} recordings{reused}, {report.clips} clips, {length}")
    if report.skipped:
        counts = collections.Counter(report.skipped.values())
        print(
            f"Skipped {len(report.skipped)}: "
            + ", ".join(f"{n} {reason}" for reason, n in sorted(counts.items()))
        )
