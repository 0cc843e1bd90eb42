"""Turn your music into a data set for training. Run it again to go on, or to take in changes."""

import argparse
import collections
import os

from melody_hf.cli.flags import add_flags
from melody_hf.options import Option

AUDIOSET_AST = "MIT/ast-finetuned-audioset-10-10-0.4593"
OPTIONS = {
    "output": Option("Where to write the data set.", "folder"),
    "overwrite": Option("Replace a data set made from other data or models.", "switch"),
    "encoding": Option("Of sheets and .txt files that are not Unicode. Default: cp1252.", "text"),
    "stereo": Option("Also keep stereo recordings at their own rate.", "switch"),
    "config": Option("The configuration of a Hub data set.", "text"),
    "split": Option("The split of a Hub or Parquet data set. Default: train.", "text"),
}
MODEL_STEPS = {
    "drop_vocals": Option("Leave out clips with singing or speech.", "switch"),
    "tagger": Option(f"Drop vocals with this tagger. Default: {AUDIOSET_AST}.", "text"),
    "vocal_threshold": Option("Lower drops more clips. Default: 0.2.", "number"),
    "caption_model": Option("Write captions from tags with this, where there are none.", "text"),
}


def add_commands(commands: argparse._SubParsersAction) -> None:
    summary = "turn your music into a data set for training"
    parser = commands.add_parser("prepare", help=summary, description=__doc__)
    parser.add_argument("source", help="A folder of audio, Parquet, or a Hub data set's id.")
    add_flags(parser, OPTIONS, needs_output=True)
    add_flags(parser.add_argument_group("steps that load a model, by id or folder"), MODEL_STEPS)
    parser.set_defaults(run=run, split="train", vocal_threshold=0.2)


def _join_launch(uses_models: bool) -> int:
    """Returns this process's rank. They talk on the CPU, so there may be more of them than GPUs."""
    import torch
    from accelerate import PartialState

    from melody_hf.data.processes import PATIENCE

    state = PartialState(cpu=True, timeout=PATIENCE)
    if uses_models and torch.cuda.is_available():
        torch.cuda.set_device(state.local_process_index % torch.cuda.device_count())
    return state.process_index


def run(args: argparse.Namespace) -> None:
    from melody_hf.data import prepare

    tagger = args.tagger or (AUDIOSET_AST if args.drop_vocals else None)
    is_launched = "LOCAL_RANK" in os.environ
    rank = _join_launch(bool(tagger or args.caption_model)) if is_launched else 0
    report = prepare(
        args.source,
        args.output,
        vocal_tagger=tagger,
        vocal_threshold=args.vocal_threshold,
        caption_model=args.caption_model,
        config=args.config,
        split=args.split,
        encoding=args.encoding,
        overwrite=args.overwrite,
        stereo=args.stereo,
        together=is_launched,
    )
    if rank:
        return
    minutes = report.seconds / 60
    length = f"{minutes / 60:.1f} hours" if minutes >= 60 else f"{minutes:.1f} minutes"
    reused = f" ({report.reused} from an earlier run)" if report.reused else ""
    print(f"{args.output}: {report.recordings} recordings{reused}, {report.clips} clips, {length}")
    if report.skipped:
        counts = collections.Counter(report.skipped.values())
        reasons = ", ".join(f"{count} {reason}" for reason, count in sorted(counts.items()))
        print(f"Skipped {len(report.skipped)}: {reasons}")
