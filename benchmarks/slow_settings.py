"""`melody-hf evaluate` with every shortcut switched off, to set beside the default settings.

    python benchmarks/slow_settings.py --embedder yamnet.onnx

That is fp32 throughout, 20 guided steps of the paper's sampler, and 16 rounds of phase recovery.
"""

import argparse
from pathlib import Path

from melody_hf import MeLoDyPipeline
from melody_hf.evaluation.embedders import load_embedder
from melody_hf.evaluation.experiment import evaluate
from melody_hf.evaluation.markdown import markdown_table
from melody_hf.evaluation.plan import make_plan
from melody_hf.evaluation.results import table

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--embedder", required=True)
parser.add_argument("--model", default="melody-mini")
parser.add_argument("--output", type=Path, default=Path("runs/slow-settings"))
args = parser.parse_args()

pipe = MeLoDyPipeline.from_pretrained(args.model)
pipe.set_progress_bar_config(disable=True)
pipe.precision = "fp32"
pipe.vae.register_to_config(phase_rounds=16)
args.output.mkdir(parents=True, exist_ok=True)
plan, embedder = make_plan(clips_per_prompt=8), load_embedder(args.embedder)
print(
    markdown_table(
        table(evaluate(plan, pipe, embedder, args.output, [20], ["linear"], keep_audio=True))
    )
)
