"""The steps that CUDA graphs repeat, against the plain ones.

A trace stands in for the graph. It too repeats the operations and none of the Python, and it
refuses to hand a value to the host.
"""

import numpy as np
import pytest
import torch
from tiny_models import papers_shape, planned_tiny, shaken_tiny
from torch.fx.experimental.proxy_tensor import make_fx

from melody_hf.kernels import placement
from melody_hf.models import capture
from melody_hf.pipeline import batches


@pytest.fixture
def traced(monkeypatch):
    """Turns capture on, and returns the list of the work that was captured."""
    names = []

    def trace(work, device):
        names.append(work.__name__)
        return make_fx(work)()

    def turn_on():
        monkeypatch.setenv(capture.SWITCH, "1")
        monkeypatch.setattr(capture, "run_and_capture", trace)
        monkeypatch.setattr(batches, "shares_cores", lambda *_: False)  # as on a GPU
        return names

    return turn_on


@pytest.mark.parametrize("build", [planned_tiny, lambda: papers_shape(shaken_tiny())])
def test_a_batch_and_a_gap_come_out_the_same(build, traced, seeded, tune):
    pipe, clip = build(), (24_000, tune(2))

    def play():
        batch = pipe(["harp", "flute"], 1, top_p=0.9, generator=seeded(), output_type="latent")
        return batch.audios, pipe.inpaint(clip, [(1, 1.2)], "harp", generator=seeded()).audios

    expected, names = play(), traced()
    for result, plain in zip(play(), expected, strict=True):
        np.testing.assert_allclose(result, plain, atol=1e-5)
    assert set(names) == {"write_next"}


@pytest.mark.parametrize(
    ("switch", "size", "kept"),
    [("0", 20e6, {"lm", "planner"}), ("1", 20e6, {"planner"}), ("0", 1000, set())],
)
def test_only_small_models_that_launch_each_token_stay_on_the_cpu(switch, size, kept, monkeypatch):
    monkeypatch.setenv(capture.SWITCH, switch)
    monkeypatch.setattr(placement, "WORTH_LAUNCHING", size)
    models = {n: m for n, m in planned_tiny().components.items() if isinstance(m, torch.nn.Module)}
    placement.place(models, torch.device("meta"))
    assert {name for name, model in models.items() if model.device.type == "cpu"} == kept
