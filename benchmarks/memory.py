"""How much memory does each stage of training need?

    python benchmarks/memory.py [--only dpd] [--preset paper]

Each stage takes one real optimizer step plainly and one with gradient checkpointing, in the half
precision that the processor has. At the paper's size it needs about 18 GB.
"""

import argparse
import gc
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import soundfile
import torch
from accelerate import Accelerator
from harness import RATE, report

from melody_hf import MeLoDyPipeline
from melody_hf.data import PreparedDataset, open_dataset
from melody_hf.kernels.precision import fast_dtype
from melody_hf.training.all_stages import SHARES
from melody_hf.training.arguments import build_parser, chosen_recipe
from melody_hf.training.batches import Batches
from melody_hf.training.cache import FeatureCache
from melody_hf.training.loop import Loop
from melody_hf.training.stage import Stage

STAGES = ("vae", "semantic", "mulan", "lm", "dpd")


def gigabytes(tensors: Iterable[torch.Tensor]) -> float:
    return sum(tensor.nbytes for tensor in tensors) / 1e9


def noise_dataset(folder: Path) -> PreparedDataset:
    """Two clips that are just over one window long. What they hold does not affect the memory."""
    music = folder / "music"
    music.mkdir()
    for index, noise in enumerate(np.random.default_rng(0).normal(0, 0.1, (2, 245_760))):
        soundfile.write(music / f"noise-{index}.wav", noise, RATE)
    return open_dataset(music, folder / "data")


def activations_of_step(loop: Loop) -> float:
    """The gigabytes that autograd keeps for one example, besides the weights and their copies."""
    weight_shapes = {shape for p in loop.stage.parameters() for shape in (p.shape, p.shape[::-1])}
    # The codec runs its convolutions in two dimensions.
    weight_shapes |= {(*shape[:2], 1, shape[2]) for shape in weight_shapes if len(shape) == 3}
    kept = {}

    def note(tensor: torch.Tensor) -> torch.Tensor:
        if tensor.shape not in weight_shapes:
            storage = tensor.untyped_storage()
            kept[storage.data_ptr()] = storage.nbytes()
        return tensor

    size = 2 if loop.stage.name == "mulan" else 1  # a contrastive loss needs a negative
    batch = Batches(loop.stage, loop.stage.training_clips, 0, size)[loop.step]
    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        loop.train_step(batch)
    assert loop.bad_steps == 0, "the step was skipped"
    return sum(kept.values()) / 1e9 / size


def measure(kind: type[Stage], preset: str, data: PreparedDataset, folder: Path) -> None:
    device = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    precision = {torch.float16: "fp16", torch.bfloat16: "bf16", None: "no"}[fast_dtype(device)]
    flags = [f"--output_dir={folder}"]
    if kind.name == "mulan":
        flags += ["--audio_encoder=none", "--text_encoder=none"]
    args = build_parser(kind).parse_args(flags)
    pipe = MeLoDyPipeline.from_preset(preset)
    stage = kind(pipe, data, chosen_recipe(kind, preset, args), FeatureCache(folder, pipe, data))
    loop = Loop(stage, Accelerator(mixed_precision=precision), args)

    plain = activations_of_step(loop)
    stage.enable_gradient_checkpointing()
    with_checkpointing = activations_of_step(loop)
    moments = [tensor for state in loop.optimizer.state.values() for tensor in state.values()]
    weights_and_gradients = 2 * gigabytes(loop.trained.values())
    state = weights_and_gradients + gigabytes(moments) + gigabytes(loop.average.values())
    report(f"{kind.name}: weights, gradients, optimizer, average", f"{state:.1f} GB")
    report(f"{kind.name}: activations of one example", f"{plain:.2f} GB")
    report(f"{kind.name}: the same with checkpointing", f"{with_checkpointing:.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=STAGES, default=STAGES, help="default: all")
    parser.add_argument("--preset", default="paper", help="default: %(default)s")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        data = noise_dataset(Path(folder))
        for kind in SHARES:
            if kind.name in args.only:
                measure(kind, args.preset, data, Path(folder))
                gc.collect()


if __name__ == "__main__":
    main()
