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
from melody_hf.models.dpd.fused_sru import can_fuse
from melody_hf.models.dpd.sru import SRULayer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # of untrained models

BASE = "melody-base"
STAGES = [*PAPERS.values(), *PLANNED.values(), *SCORED.values()]
STAGES += [["vae", "spectral", *GAN], ["semantic", "planned"]]
STAGES += [[name, BASE, STEREO] for name in ("lm", "dpd")]  # wide enough for fused attention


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
    if BASE in start:
        scenarios.default_at_hand()
    scenarios.stage_in(precision, *start)


@pytest.mark.parametrize("precision", ["fp32", "auto"])
def test_the_default_agrees_with_the_cpu(precision):
    scenarios.agreement(scenarios.default_at_hand(), precision)


@pytest.mark.parametrize("device", [DEVICE, None], ids=["named", "picked"])
def test_the_defaults_verbs(device):
    scenarios.verbs(scenarios.default_at_hand(), device)


def test_verbs_with_the_arranger_on_the_device():
    scenarios.verbs("arranging")


@pytest.mark.parametrize("model", ["paper", "scored", BASE])
def test_cuda_graphs(model):
    scenarios.cuda_graphs(scenarios.default_at_hand() if model == BASE else model)


def test_fit_bridges_a_join():
    result = load_pipeline("planned", device=DEVICE).fit((songs.RATE, songs.two_sounds()), 4)
    assert [join.kind for join in result.fits[0].joins] == ["bridged"]


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-5), (torch.float16, 1e-2)])
@pytest.mark.parametrize("shape", [(3, 8, 5, 320, 160), (2, 64, 7, 48, 56), (1, 2, 1, 6, 3)])
def test_the_fused_sru_agrees_with_the_loop(shape, dtype, error):
    layer, x = SRULayer(*shape[3:]), torch.randn(shape[:4])
    if not can_fuse(x.to(DEVICE)):
        pytest.skip("Triton cannot run here.")
    weights = torch.randn(*shape[:3], 2 * shape[4])

    def results(*place):
        own = x.to(*place).requires_grad_()
        y = layer.to(*place)(own)
        gradients = torch.autograd.grad(y, [own, *layer.parameters()], weights.to(y))
        return [each.detach().double().cpu().numpy() for each in (y, *gradients)]

    expected = results(torch.float64)
    assert max(map(scenarios.distance, results(DEVICE, dtype), expected)) < error
