"""Take real optimizer steps with each `paper` stage, measure its memory, then run a prompt through
to audio.

    python benchmarks/paper_memory.py [vae semantic mulan lm dpd generate]

Each stage takes one step plainly and one with gradient checkpointing, in the half precision that
the processor has. Activations are the tensors that autograd keeps for the backward pass. It needs
about 18 GB.
"""

import gc
import sys
import tempfile
from pathlib import Path

import soundfile
import torch
from accelerate import Accelerator

from melody_hf import MeLoDyPipeline
from melody_hf.corpus import write_corpus
from melody_hf.data import open_dataset
from melody_hf.kernels.precision import fast_dtype
from melody_hf.training.all_stages import SHARES
from melody_hf.training.arguments import build_parser, chosen_recipe
from melody_hf.training.batches import Batches
from melody_hf.training.cache import FeatureCache
from melody_hf.training.loop import Loop


def gigabytes(tensors):
    return sum(tensor.nbytes for tensor in tensors) / 1e9


def step(loop):
    """The loss, and the gigabytes that autograd kept besides weights and their half-precision
    copies.
    """
    weights = {shape for p in loop.stage.parameters() for shape in (p.shape, p.shape[::-1])}
    # As the codec convolves them.
    weights |= {(*shape[:2], 1, shape[2]) for shape in weights if len(shape) == 3}
    kept = {}

    def note(tensor):
        if tensor.shape not in weights:
            kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    size = 2 if loop.stage.name == "mulan" else 1  # a contrastive loss needs a negative
    rounds = Batches(loop.stage, loop.stage.training_clips, 0, size)[loop.step]
    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        loss = loop.train_step(rounds)["loss"]
    assert loop.bad_steps == 0, "the step was skipped"
    return loss, sum(kept.values()) / 1e9 / size


def main(folder, names):
    corpus, music = (
        write_corpus(folder / "corpus", 0.001, styles="synthesized", progress=False),
        folder / "music",
    )
    music.mkdir()
    for start in (0, 200_000):
        soundfile.write(
            music / f"{start}.wav", *soundfile.read(next(corpus.glob("*.flac")), 245_760, start)
        )
    data, pipe = open_dataset(music, folder / "data"), MeLoDyPipeline.from_preset("paper")
    half = fast_dtype(
        torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    )
    accelerator = Accelerator(
        mixed_precision={torch.float16: "fp16", torch.bfloat16: "bf16", None: "no"}[half]
    )
    print(
        "| Stage | Trained | Weights, gradients, AdamW, EMA | Activations an example | With "
        "checkpointing | Losses |"
    )
    print("|---|---|---|---|---|---|")
    for stage_class in (stage for stage in SHARES if stage.name in names):
        flags = ["--audio_encoder=none", "--text_encoder=none"] * (stage_class.name == "mulan")
        args = build_parser(stage_class).parse_args([f"--output_dir={folder}", *flags])
        stage = stage_class(
            pipe, data, chosen_recipe(stage_class, "paper", args), FeatureCache(folder, pipe, data)
        )
        loop = Loop(stage, accelerator, args)
        first, plain = step(loop)
        stage.enable_gradient_checkpointing()
        second, frugal = step(loop)
        moments = [tensor for state in loop.optimizer.state.values() for tensor in state.values()]
        state = 2 * gigabytes(loop.trained.values()) + gigabytes([*moments, *loop.average.values()])
        count = sum(parameter.numel() for parameter in loop.trained.values()) / 1e6
        sizes = f"{state:.1f} GB | {plain:.2f} GB | {frugal:.2f} GB"
        row = f"{count:.0f}M | {sizes} | {first:.3g}, {second:.3g}"
        print(f"| {stage.name} | {row} |", flush=True)
        stage.eval()
        del stage, loop, moments
        accelerator.free_memory()
        gc.collect()
    del pipe
    if "generate" not in names:
        return
    audio = (
        MeLoDyPipeline.from_preset("paper")
        .to(accelerator.device)("jazz piano", 2, num_inference_steps=2)
        .audios
    )
    print(f"\nUntrained, 2 s in 2 steps: shape {audio.shape}, peak {abs(audio).max():.3f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), sys.argv[1:] or [*(stage.name for stage in SHARES), "generate"])
