import os

import numpy as np
import pytest
import torch

from melody_hf import MeLoDyPipeline

if (
    "PYTEST_XDIST_WORKER" in os.environ
):  # the workers, and what they start, would fight over the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def shake(model, size=0.05):
    """Layers that start at zero would hide whether anything reaches them."""
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(size * torch.randn_like(parameter))
    return model.eval()


@pytest.fixture(scope="session", name="shake")
def shake_fixture():
    return shake


@pytest.fixture
def tiny():
    """An untrained pipeline in which every input matters."""
    torch.manual_seed(0)
    pipe = MeLoDyPipeline.from_preset("tiny")
    for model in (pipe.dpd, pipe.lm, pipe.vae):
        shake(model)
    shake(pipe.text_encoder, 0.5)
    pipe.set_progress_bar_config(disable=True)
    pipe.precision = "fp32"
    return pipe


@pytest.fixture(scope="session")
def mini():
    pipe = MeLoDyPipeline.from_pretrained("melody-mini")
    pipe.set_progress_bar_config(disable=True)
    return pipe


@pytest.fixture
def seeded():
    return lambda seed=0: torch.Generator().manual_seed(seed)


@pytest.fixture(scope="session")
def tune():
    """Plucked notes, two a second: (seconds, rate, channels) -> (channels, N)."""

    def play(seconds, rate=24_000, channels=1):
        time = np.arange(round(seconds * rate)) / rate
        pitch = 220 * 2 ** (np.array([0, 4, 7, 12, 9, 5, 2, 7])[(time * 2).astype(int) % 8] / 12)
        notes = sum(np.sin(2 * np.pi * k * pitch * (time % 0.5)) / k for k in (1, 2, 3)) * np.exp(
            -5 * (time % 0.5)
        )
        return (0.2 * notes * np.linspace(1, 0.5, channels)[:, None]).astype(np.float32)

    return play
