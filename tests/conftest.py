"""What all tests share.

Only fixtures import NumPy, torch and the package: the process that hands tests to the workers
loads this file too, and would keep them waiting.
"""

import atexit
import collections
import contextlib
import gc
import os
import shutil
import site
import tempfile
import threading
from pathlib import Path

import pytest

OWN_SETTINGS = ("MELODY_", "GRADIO_", "XDG_", "HF_HOME", "HF_TOKEN", "HF_DATASETS_", "HF_XET_CACHE")


def leave_home():
    """Give the tests, and all that they start, an empty home with none of the user's settings.

    They keep only the Hub's cache of downloads, or each run would fetch the text encoder again.
    """
    caches = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache"))
    hub = Path(os.environ.get("HF_HOME", caches / "huggingface")).expanduser() / "hub"
    os.environ.setdefault("HF_HUB_CACHE", str(hub))
    os.environ["PYTHONUSERBASE"] = site.getuserbase()
    for name in [name for name in os.environ if name.startswith(OWN_SETTINGS)]:
        del os.environ[name]
    home = tempfile.mkdtemp(prefix="melody-home-")
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    os.environ.update(HOME=home, USERPROFILE=home, MELODY_TAKES=str(Path(home, "takes")))


leave_home()  # before the libraries read their paths, which they do on import
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers would fight over the cores
    os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The libraries make a million objects, which every collection of garbage would look at."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """The files with most slow tests go first, so that no worker is left alone with one."""
    slow = collections.Counter(item.path for item in items if item.get_closest_marker("slow"))
    items.sort(key=lambda item: (-slow[item.path], item.path))


def load_shipped(name):
    from melody_hf import MeLoDyPipeline

    pipe = MeLoDyPipeline.from_pretrained(name)
    pipe.set_progress_bar_config(disable=True)
    return pipe


@pytest.fixture(scope="session")
def shake():
    from tiny_models import shake

    return shake


@pytest.fixture
def tiny():
    from tiny_models import shaken_tiny

    return shaken_tiny()


@pytest.fixture(scope="session")
def planned():
    """Shared, so a test that changes it must make its own."""
    from tiny_models import planned_tiny

    return planned_tiny()


@pytest.fixture(scope="session")
def arranging():
    """Shared too."""
    from tiny_models import arranging_tiny

    return arranging_tiny()


@pytest.fixture(scope="module")
def base():
    return load_shipped("melody-base")


@pytest.fixture(scope="module")
def small():
    return load_shipped("melody-small")


@pytest.fixture(scope="session")
def mini():
    return load_shipped("melody-mini")


@pytest.fixture
def seeded():
    import torch

    return lambda seed=0: torch.Generator().manual_seed(seed)


@pytest.fixture(scope="session")
def tune():
    """Plucked notes, two a second: (seconds, rate, channels) -> (channels, N)."""
    import numpy as np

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


@pytest.fixture
def hub(monkeypatch, tmp_path):
    from huggingface_hub import constants
    from stand_in_hub import TOKEN, StandInHub

    with StandInHub() as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        monkeypatch.setenv("HF_TOKEN", TOKEN)
        for name, value in {
            "ENDPOINT": server.url,
            "HUGGINGFACE_CO_URL_TEMPLATE": server.url + "/{repo_id}/resolve/{revision}/{filename}",
            "HF_HUB_CACHE": str(tmp_path / "default-cache"),
            "HF_HUB_DISABLE_XET": True,
            "HF_HUB_OFFLINE": False,
        }.items():
            monkeypatch.setattr(constants, name, value)
        yield server
        server.shutdown()


@pytest.fixture
def all_is_long(monkeypatch):
    """Even a second of audio is kept in a temporary file, as an hour would be."""
    monkeypatch.setattr("melody_hf.audio.blocks.IN_MEMORY", 1000)
