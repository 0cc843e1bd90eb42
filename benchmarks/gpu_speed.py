"""The timings of gpu.py, without CUDA graphs and with them. It gives a part and a model.

On the simulated device all sizes are tiny, and the figures mean nothing.
"""

import gc
import os
import subprocess
import sys
import tempfile
import timeit
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from harness import RATE, load_pipeline, median_time, report, seeded
from torch.utils.flop_counter import FlopCounterMode

from melody_hf import DualPathDiffusionModel, MeLoDyPipeline
from melody_hf.audio.spectra import magnitudes, mel_filters
from melody_hf.data import open_dataset
from melody_hf.kernels.placement import place
from melody_hf.models.capture import SWITCH
from melody_hf.training.arguments import build_parser, chosen_recipe
from melody_hf.training.batches import Batches
from melody_hf.training.cache import FeatureCache
from melody_hf.training.loop import Loop
from melody_hf.training.stages.dpd import DiffusionStage

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests/support"))
import device_scenarios as scenarios
import simulated_device
from tiny_models import papers_shape, shaken_tiny

DEVICE = scenarios.DEVICE
IS_REAL = DEVICE == "cuda"
SECONDS, BATCH, REPEATS, LEARNING_STEPS = (10, 32, 3, 150) if IS_REAL else (1, 2, 1, 60)
NARROW = {"hidden_size": 48, "num_blocks": 1, "feed_forward_size": 48, "sru_size": 24}
PROMPTS = ["jazz piano", "techno", "sad cello and piano", "reggae with saxophone"]
H100_PEAK = 989e12  # operations a second in half precision, by the SXM card's data sheet
WINDOW_BYTES = 10e9  # of the card for each window in a batch, with a share of the weights
# Knowing only that the latents have unit variance, the best loss is 1.
LEARNED = 0.7 if IS_REAL else 0.9

failures = []


def measure(name: str, figure: Callable[[], str], graphs: bool = False) -> None:
    """A failure is shown and counted, and the next measure still runs."""
    name += ", CUDA graphs" * graphs
    try:
        with mock.patch.dict(os.environ, {SWITCH: str(int(graphs))}):
            report(name, figure())
    except Exception:
        traceback.print_exc()
        report(name, "FAILED")
        failures.append(name)


def pace(seconds: float, clips: int = 1) -> str:
    return f"{seconds:.2f} s, {clips * SECONDS / seconds:.1f}× real time"


def default() -> None:
    model = sys.argv[2] or (scenarios.default_at_hand() if IS_REAL else "planned")
    pipe = load_pipeline(model)

    def command(*flags: str) -> str:
        """Which includes starting CUDA."""
        words = [sys.executable, "-m", "melody_hf", "generate", PROMPTS[0], f"--model={model}"]
        seconds = timeit.timeit(lambda: subprocess.run([*words, *flags], check=True), number=1)
        return f"{seconds:.1f} s"

    def one() -> str:
        return pace(median_time(lambda: pipe(PROMPTS[0], SECONDS, generator=seeded(0)), REPEATS))

    def batch() -> str:
        prompts = (PROMPTS * BATCH)[:BATCH]
        seconds = timeit.timeit(lambda: pipe(prompts, SECONDS, generator=seeded(0)), number=1)
        return pace(seconds, BATCH) + " (target: 1,000×)"

    measure("One clip on the CPU", one)
    pipe.to(DEVICE)
    measure("One clip, all on the GPU", one)
    for graphs in (False, True):
        with mock.patch.dict(os.environ, {SWITCH: str(int(graphs))}):
            place(pipe.components, torch.device(DEVICE))
        measure("One clip, as we place it", one, graphs)
        measure(f"A batch of {BATCH}, as we place it", batch, graphs)
    measure("melody-hf generate, on the CPU", lambda: command("--device=cpu"))
    measure("melody-hf generate, as we place it", command)


def paper() -> None:
    pipe = (MeLoDyPipeline.from_preset("paper") if IS_REAL else load_pipeline("paper")).to(DEVICE)
    pipe.set_progress_bar_config(disable=True)

    def one() -> str:
        seconds = median_time(lambda: pipe(PROMPTS[0], SECONDS, num_inference_steps=5), REPEATS)
        return pace(seconds) + " (target: 30×)"

    for graphs in (False, True):
        measure("paper, five guided steps", one, graphs)


def spectrogram(audio: np.ndarray) -> torch.Tensor:
    """(L, 16) at the paper's 250 frames a second. Each band has zero mean and unit variance."""
    mels = magnitudes(torch.tensor(audio), 512, RATE // 250) @ mel_filters(512, 16, RATE, high=2000)
    levels = mels.log1p()
    return (levels - levels.mean(0)) / levels.std(0)


def training() -> None:
    """The paper's DPD, on a tiny tokenizer's tokens, and with spectrograms for latents.

    An untrained codec's latents are nearly constant, which would leave nothing to learn.
    """
    papers_shape(shaken_tiny(), standardize=True).save_pretrained("standardized")
    pipe = load_pipeline(str(scenarios.stage("semantic", "standardized")))
    data = open_dataset(Path("music"), Path("prepared"))
    sizes = {"vocab_size": pipe.dpd.config.vocab_size} | ({} if IS_REAL else NARROW)
    pipe.register_modules(dpd=DualPathDiffusionModel(**sizes))

    def spectrograms(clips: range) -> list[torch.Tensor]:
        return [spectrogram(data.audio(clip)) for clip in clips]

    def open_loop(precision: str, windows: int, seconds: float) -> tuple[Loop, Batches]:
        flags = [f"--train_batch_size={windows}", f"--example_seconds={seconds}"]
        flags += ["--lr_warmup_steps=20", *["--learning_rate=0.01"] * (not IS_REAL)]
        args = build_parser(DiffusionStage).parse_args(flags)
        recipe = chosen_recipe(DiffusionStage, "paper", args)
        stage = DiffusionStage(pipe, data, recipe, FeatureCache(Path("features"), pipe, data))
        stage.latents = stage.cache.features("spectrograms", pipe.vae, pipe.vae, spectrograms)
        AcceleratorState._reset_state(reset_partial_state=True)
        gc.collect()  # the last loop's optimizer is gigabytes
        loop = Loop(stage, Accelerator(mixed_precision=precision), args)
        return loop, Batches(stage, stage.training_clips, 0, windows)

    def learning() -> str:
        loop, batches = open_loop("fp16", 8, SECONDS / 5)
        first = loop.probe()
        for step in range(LEARNING_STEPS):
            loop.train_step(batches[step])
        last = loop.probe()
        figure = f"loss from {first:.2f} to {last:.2f} in {LEARNING_STEPS} steps"
        assert last < LEARNED < first, figure
        return figure

    def step() -> str:
        memory = torch.cuda.get_device_properties().total_memory if IS_REAL else WINDOW_BYTES
        windows, precision = int(memory / WINDOW_BYTES), "bf16" if scenarios.has_bf16() else "fp16"
        loop, batches = open_loop(precision, windows, SECONDS)
        batch = batches[0]
        with FlopCounterMode(display=False) as counter:
            loop.train_step(batch)
        seconds = median_time(lambda: loop.train_step(batch), REPEATS)
        rate = counter.get_total_flops() / seconds
        share = f"{rate / 1e12:.3g} TFLOP/s, {rate / H100_PEAK:.0%} of an H100's peak"
        return f"{seconds:.2f} s for {windows} windows in {precision}: {share} (target: 30%)"

    measure("paper's DPD learns four clips in fp16", learning)
    measure("A step of paper's DPD", step)


MEASURES = {each.__name__: each for each in (default, paper, training)}


def main() -> int:
    warnings.simplefilter("ignore", UserWarning)  # of untrained models
    print(f"{torch.cuda.get_device_name() if IS_REAL else DEVICE}; torch {torch.__version__}")
    simulated_device.like_cuda = True
    with tempfile.TemporaryDirectory() as folder:
        scenarios.set_up(folder)
        MEASURES[sys.argv[1]]()
    return len(failures)


if __name__ == "__main__":
    sys.exit(main())
