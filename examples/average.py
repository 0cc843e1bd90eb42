"""Set components halfway between a pipeline and one that was trained on from it.

python examples/average.py EARLIER LATER OUT --components mulan planner

The result keeps much of what the later run learned, and undoes much of what it forgot or learned by
heart. Two runs from one start can be averaged too. Everything else comes from LATER.
"""

import argparse

import torch

from melody_hf import MeLoDyPipeline

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name in ("earlier", "later", "output"):
        parser.add_argument(name)
    parser.add_argument(
        "--components", nargs="+", required=True, choices=("mulan", "planner", "lm")
    )
    args = parser.parse_args()
    earlier, later = map(MeLoDyPipeline.from_pretrained, (args.earlier, args.later))
    if earlier.mulan.config.weights_id != later.mulan.config.weights_id:
        parser.error("Their MuLans give other tokens. Train the later one with --text_only.")
    with torch.no_grad():
        for name in args.components:
            weights = (getattr(pipe, name).parameters() for pipe in (earlier, later))
            for old, new in zip(*weights, strict=True):
                new.lerp_(old, 0.5)
    later.save_pretrained(args.output)
