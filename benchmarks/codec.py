"""The codec's log-mel error on recordings that it was not trained on.

    python benchmarks/codec.py --recordings FOLDER [--models melody-mini OTHER ...]

FOLDER holds audio files, or is a prepared data set. Each model gets the middle 10 s of the same
files.
"""

import argparse
from pathlib import Path

import numpy as np
import torch

from melody_hf import MeLoDyPipeline
from melody_hf.evaluation.clips import list_clips, read_clips
from melody_hf.evaluation.measures import codec_error

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--recordings", type=Path, required=True)
parser.add_argument("--models", nargs="+", default=["melody-mini"])
args = parser.parse_args()

clips = [clip.audio for clip in read_clips(list_clips(args.recordings), 10, []) if clip.audio.any()]
for model in args.models:
    pipe = MeLoDyPipeline.from_pretrained(model)
    with torch.inference_mode():
        errors = np.array([codec_error(audio, pipe) for audio in clips])
    print(
        f"{model}: {errors.mean():.3f} ± {errors.std(ddof=1) / len(errors) ** 0.5:.3f} on "
        f"{len(errors)} recordings"
    )
