"""Do wordings that the corpus lacks work as well as plain names?

    python benchmarks/wordings.py --embedder yamnet.onnx

Each prompt of wordings.toml is set beside its plain name, with the same seeds, in the forced choice
of its panel.
"""

import argparse
import functools
import tomllib
from pathlib import Path

import numpy as np
import torch

from melody_hf import MeLoDyPipeline
from melody_hf.evaluation.embedders import load_embedder
from melody_hf.evaluation.musicality import SAMPLE_RATE
from melody_hf.evaluation.panels import label_rank

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--embedder", required=True)
parser.add_argument("--model", default="melody-small")
parser.add_argument("--seeds", type=int, default=4)
parser.add_argument("--wordings", type=Path, default=Path(__file__).with_suffix(".toml"))
args = parser.parse_args()

pipe, tagger = MeLoDyPipeline.from_pretrained(args.model), load_embedder(args.embedder)
pipe.set_progress_bar_config(disable=True)


@functools.cache
def ranks(prompt: str, name: str) -> list[int | None]:
    clips = (
        pipe(prompt, generator=torch.Generator().manual_seed(seed)).audios[0, 0]
        for seed in range(args.seeds)
    )
    return [label_rank(name, tagger.analyse(clip, SAMPLE_RATE)[1], tagger.labels) for clip in clips]


wordings = tomllib.loads(args.wordings.read_text(encoding="utf-8"))
pairs = [(prompt, name) for name, prompts in wordings.items() for prompt in prompts]
plain = np.array([ranks(name, name) for _, name in pairs])
worded = np.array([ranks(prompt, name) for prompt, name in pairs])
for title, found in (("Plain names", plain), (f"{len(pairs)} other wordings", worded)):
    print(f"{title}: top-1 {(found == 1).mean():.3f}, top-3 {(found <= 3).mean():.3f}")
for (prompt, name), own, usual in zip(pairs, worded, plain, strict=True):
    if (own == 1).sum() < (usual == 1).sum():
        print(f"  {name}: ranks {own.tolist()} against {usual.tolist()} for {prompt!r}")
