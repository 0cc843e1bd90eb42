"""The checks of `benchmarks/gpu.py`: the scenarios of the simulated device, and slower ones.

A plain `pytest` does not collect this file, which changes the state of its process.
"""

import os

import device_scenarios as scenarios
import pytest
import songs
import torch
from device_scenarios import DEVICE, GAN, PAPERS, PLANNED, SCENARIOS, SCORED, STEREO

from melody_hf.cli.loading import load_pipeline

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # of untrained models

SMALL = "melody-small"
STAGES = [*PAPERS.values(), *PLANNED.values(), *SCORED.values()]
STAGES += [["vae", "spectral", *GAN], ["semantic", "planned"]]
STAGES += [[name, SMALL, STEREO] for name in ("lm", "dpd")]  # wide enough for fused attention


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory):
    scenarios.set_up(tmp_path_factory.mktemp("gpu"))


@pytest.fixture(autouse=True)
def sound_device():
    """After some errors CUDA refuses all work. Then this worker ends, and xdist starts another."""
    yield
    if DEVICE == "cuda":
        try:
            torch.cuda.synchronize()
        except RuntimeError:
            os._exit(1)


@pytest.mark.parametrize("name", SCENARIOS)
def test_scenario(name):
    if "demo" in name:
        pytest.importorskip("gradio")
    SCENARIOS[name]()


@pytest.mark.parametrize("precision", ["fp16", "bf16"])
@pytest.mark.parametrize("start", STAGES, ids=lambda start: "-".join(start[:2]))
def test_stage(start, precision):
    if precision == "bf16" and not scenarios.has_bf16():
        pytest.skip("This GPU has no bf16.")
    if SMALL in start:
        scenarios.small_at_hand()
    scenarios.stage_in(precision, *start)


@pytest.mark.parametrize("precision", ["fp32", "auto"])
def test_small_agrees_with_the_cpu(precision):
    scenarios.agreement(scenarios.small_at_hand(), precision)


@pytest.mark.parametrize("device", [DEVICE, None], ids=["named", "picked"])
def test_smalls_verbs(device):
    scenarios.verbs(scenarios.small_at_hand(), device)


def test_verbs_with_the_arranger_on_the_device():
    scenarios.verbs("arranging")


@pytest.mark.parametrize("model", ["paper", "scored", SMALL])
def test_cuda_graphs(model):
    scenarios.cuda_graphs(scenarios.small_at_hand() if model == SMALL else model)


def test_fit_bridges_a_join():
    result = load_pipeline("planned", device=DEVICE).fit((songs.RATE, songs.two_sounds()), 4)
    assert [join.kind for join in result.fits[0].joins] == ["bridged"]
