import contextlib
import gc
import os

import numpy as np
import pytest
import torch
from tiny_models import planned_tiny, shake, shaken_tiny

from melody_hf import MeLoDyPipeline

# The workers, and what they start, would fight over the cores.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # or every collection of garbage looks through the libraries' million objects


@pytest.fixture(scope="session", name="shake")
def shake_fixture():
    return shake


@pytest.fixture
def tiny():
    return shaken_tiny()


@pytest.fixture(scope="session")
def planned():
    """Shared, so a test that changes it must make its own."""
    return planned_tiny()


@pytest.fixture(scope="module")
def small():
    pipe = MeLoDyPipeline.from_pretrained("melody-small")
    pipe.set_progress_bar_config(disable=True)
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


@pytest.fixture
def full_disk():
    """A context in which writing any file past so many bytes fails, as on a full disk."""
    resource = pytest.importorskip("resource")

    @contextlib.contextmanager
    def limited(size):
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    return limited
