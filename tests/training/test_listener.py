import runpy
import sys
from pathlib import Path

import torch
from safetensors.torch import load_file

from melody_hf.analysis.listener import WEIGHTS

SCRIPT = Path(__file__).parents[2] / "examples" / "train_listener.py"


def test_the_script_writes_weights_that_can_replace_the_shipped_ones(
    workshop, tmp_path, monkeypatch
):
    path = tmp_path / "listener.safetensors"
    flags = ["--steps=2", "--frames=250"]
    monkeypatch.setattr(sys, "argv", [str(SCRIPT), str(workshop.data), str(path), *flags])
    monkeypatch.syspath_prepend(SCRIPT.parent)
    runpy.run_path(str(SCRIPT), run_name="__main__")
    new, shipped = load_file(path), load_file(WEIGHTS)
    assert {name: each.shape for name, each in new.items()} == {
        name: each.shape for name, each in shipped.items()
    }
    assert all(torch.isfinite(each).all() for each in new.values())
