import json
import runpy
import sys
from pathlib import Path

import pytest
import torch

from melody_hf import Conditions, DualPathDiffusionModel
from melody_hf.evaluation.architectures.baselines import count_parameters
from melody_hf.evaluation.architectures.stage import BASELINES, ROWS, si_snr
from melody_hf.presets import MINI

SCRIPT = Path(__file__).parents[2] / "examples" / "ablate_architectures.py"


def test_si_snr_ignores_scale_and_offset():
    time = torch.arange(1000) * 2 * torch.pi / 1000
    assert float(si_snr(7 * (time.sin() + 0.1 * time.cos()) + 3, time.sin())) == pytest.approx(
        20, abs=1e-3
    )


@pytest.mark.parametrize("name", BASELINES)
def test_a_baseline_has_the_size_of_dpd_and_uses_every_weight(name):
    dpd = DualPathDiffusionModel(**MINI["dpd"])
    baseline = BASELINES[name].as_large_as(dpd)
    assert count_parameters(baseline) == pytest.approx(count_parameters(dpd), rel=0.07)
    config, count = dpd.config, 9  # not a multiple of the U-Nets' strides
    sample = torch.randn(1, config.latent_channels, count * config.frames_per_token)
    vectors, clock = torch.randn(1, 12, config.style_size), torch.tensor([[0.0, 2.0, 4.0]])
    conditions = Conditions(vectors=vectors, conditioned=torch.tensor([True]), clock=clock)
    velocity = baseline(
        sample, torch.rand(1, sample.shape[-1]), torch.arange(count)[None], conditions
    ).sample
    assert velocity.shape == sample.shape
    velocity.square().mean().backward()
    assert not [
        name
        for name, weight in baseline.named_parameters()
        if weight.requires_grad and weight.grad is None
    ]


@pytest.mark.slow
def test_every_row_is_trained_and_scored_on_the_same_examples(
    pieces, tiny_model, tmp_path, monkeypatch, capsys
):
    def ablate(*flags):
        fixed = [
            "--pretrained_model_name_or_path",
            tiny_model,
            "--train_data_dir",
            pieces,
            "--output_dir",
            tmp_path,
        ]
        monkeypatch.setattr(
            sys, "argv", [str(part) for part in (SCRIPT, *fixed, "--mixed_precision", "no", *flags)]
        )
        runpy.run_path(str(SCRIPT), run_name="__main__")
        systems = json.loads((tmp_path / "results.json").read_text())["systems"]
        return {
            system["name"]: {name: f["value"] for name, f in system["figures"].items()}
            for system in systems
        }

    before = ablate("--max_train_steps", 0, "--rows", "dpd", "only-chunks")
    assert before["dpd"] == before["only-chunks"]
    after = ablate("--max_train_steps", 3)
    assert tuple(after) == ROWS and {row["steps"] for row in after.values()} == {3}
    assert len({row["velocity_mse"] for row in after.values()}) == len(ROWS)
    assert after["dpd"]["velocity_mse"] < before["dpd"]["velocity_mse"]
    assert after["dpd"]["si_snri"] > before["dpd"]["si_snri"]
    for row in ("no-aligned-tokens", "no-style", "no-beat-clock"):
        assert after[row]["parameters"] < after["dpd"]["parameters"]
    assert "| unet-2d" in capsys.readouterr().out
