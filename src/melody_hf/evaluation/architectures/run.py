"""From flags to the ablation's table: what `examples/ablate_architectures.py` calls."""

import argparse
import json
import sys
from collections.abc import Sequence

from accelerate import PartialState

from melody_hf.evaluation.architectures.stage import ROWS, SCORES, AblationStage
from melody_hf.evaluation.markdown import markdown_table
from melody_hf.evaluation.results import Results, table, write_results
from melody_hf.training.arguments import build_parser
from melody_hf.training.run import train

RECORDED_FLAGS = (
    "seed",
    "minutes",
    "train_batch_size",
    "gradient_accumulation_steps",
    "lr_scheduler",
    "mixed_precision",
)


def main(argv: Sequence[str] | None = None) -> None:
    parser = build_parser(AblationStage)
    parser.description = (
        "Train DPD, two U-Nets and DPD's variants alike, and compare how well they denoise."
    )
    parser.add_argument(
        "--rows", nargs="+", choices=ROWS, default=ROWS, metavar="ROW", help=f"of {', '.join(ROWS)}"
    )
    parser.set_defaults(output_dir=parser.get_default("output_dir").with_name("architectures"))
    args = parser.parse_args(argv)
    if args.push_to_hub:
        parser.error("the ablation keeps scores and no pipeline, so there is nothing to push")
    try:
        results = compare(args)
    except (ValueError, OSError, FloatingPointError) as error:
        sys.exit(f"error: {error}")
    if results:
        print(markdown_table(list(zip(*table(results), strict=True))))


def compare(args: argparse.Namespace) -> Results:
    """Train each row in its own folder.

    `results.json` is written anew after each, by the first process.
    """
    results: Results = {}
    for row in dict.fromkeys(args.rows):
        cache = args.cache_dir or args.output_dir / "cache"
        folders = {"output_dir": args.output_dir / row, "cache_dir": cache}
        stage = type("Row", (AblationStage,), {"row": row})
        train(stage, argparse.Namespace(**vars(args) | folders))
        if PartialState().is_main_process:
            scores = json.loads((args.output_dir / row / SCORES).read_text(encoding="utf-8"))
            settings = {flag: getattr(args, flag) for flag in RECORDED_FLAGS}
            systems = results.get("systems", []) + scores["systems"]
            results = scores | {"settings": settings, "systems": systems}
            write_results(args.output_dir / "results.json", results)
    return results
