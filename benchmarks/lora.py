"""Train a LoRA on real recordings, and measure it on the fifth of them that it never heard.

    python benchmarks/lora.py FOLDER --embedder yamnet.onnx [--minutes 5]

FOLDER holds Ogg files. All get one caption, which is also the prompt.
"""

import argparse
from pathlib import Path

import numpy as np
import torch

from melody_hf import MeLoDyPipeline
from melody_hf.data import open_dataset
from melody_hf.evaluation.embedders import load_embedder
from melody_hf.evaluation.frechet import FrechetReference
from melody_hf.training import run
from melody_hf.training.batches import Batches
from melody_hf.training.cache import FeatureCache
from melody_hf.training.stages.dpd import DiffusionStage
from melody_hf.training.stages.lm import LanguageModelStage
from melody_hf.training.stages.lora import LoraStage

CAPTION, CLIPS, RATE = "orchestral fantasy game soundtrack", 16, 24_000


def link(tracks, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for track in tracks:
        if not (folder / track.name).exists():
            (folder / track.name).symlink_to(track.resolve())
        (folder / track.name).with_suffix(".txt").write_text(CAPTION)
    return folder


@torch.no_grad()
def held_out_losses(pipe, data, cache_folder):
    for stage_class, name in ((LanguageModelStage, "tokens"), (DiffusionStage, "velocity")):
        stage = stage_class(
            pipe,
            data,
            LoraStage.recipes[pipe.config.preset],
            FeatureCache(cache_folder, pipe, data),
        )
        batches = Batches(stage, np.arange(len(data)), 0, 8)
        yield np.mean([float(stage(batches.held_out(index))[name]) for index in range(16)])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--embedder", required=True)
    parser.add_argument("--model", default="melody-mini")
    parser.add_argument("--minutes", default="5")
    parser.add_argument("--output", type=Path, default=Path("runs/lora-benchmark"))
    args = parser.parse_args()

    tracks, lora, cache = (
        sorted(args.recordings.glob("*.ogg")),
        args.output / "lora",
        args.output / "cache",
    )
    training = link(
        [track for track in tracks if track not in tracks[::5]], args.output / "training"
    )
    held_out = open_dataset(
        link(tracks[::5], args.output / "held-out"), args.output / "held-out-data"
    )
    flags = {
        "train_data_dir": training,
        "output_dir": lora,
        "cache_dir": cache,
        "minutes": args.minutes,
    }
    flags |= {"pretrained_model_name_or_path": args.model, "validation_steps": 100}
    run.main(LoraStage, [f"--{name}={value}" for name, value in flags.items()])

    embedder, pipe = load_embedder(args.embedder), MeLoDyPipeline.from_pretrained(args.model)
    pipe.set_progress_bar_config(disable=True)
    real = np.concatenate(
        [embedder.analyse(held_out.audio(i, 0, 10 * RATE), RATE)[0] for i in range(len(held_out))]
    )
    print(f"{len(tracks[::5])} held-out tracks of {len(tracks)}\n")
    print(
        f"| | LM loss | DPD loss | FAD ({embedder.name}) | Cosine to their mean "
        "|\n|---|---|---|---|---|"
    )
    for row in ("Without", "With the LoRA"):
        if row != "Without":
            pipe.load_lora_weights(lora)
        tokens, velocity = held_out_losses(pipe, held_out, cache)
        clips = pipe(
            [CAPTION] * CLIPS, 8, generator=[torch.Generator().manual_seed(n) for n in range(CLIPS)]
        ).audios
        frames = [embedder.analyse(clip[0], RATE)[0] for clip in clips]
        means = torch.tensor(np.stack([clip.mean(0) for clip in frames]))
        cosines = torch.cosine_similarity(means, torch.tensor(real.mean(0))[None])
        distance = FrechetReference(real).distance(np.concatenate(frames))
        spread = f"{cosines.mean():.3f} ± {cosines.std() / CLIPS**0.5:.3f}"
        print(f"| {row} | {tokens:.2f} | {velocity:.3f} | {distance:.1f} | {spread} |", flush=True)


if __name__ == "__main__":
    main()
