"""`benchmarks/gpu.py` itself, with small programs for its parts."""

import importlib.util
import os
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch


@pytest.fixture
def gpu(monkeypatch):
    path = Path(__file__).parents[1] / "benchmarks/gpu.py"
    spec = importlib.util.spec_from_file_location("gpu", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    monkeypatch.setattr(sys, "argv", ["gpu.py"])
    with mock.patch.dict(os.environ):
        yield module


def test_it_skips_without_a_gpu(gpu, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert gpu.main() == 0
    assert capsys.readouterr().out == "Skipped: there is no CUDA GPU.\n"


def test_a_part_that_hangs_or_fails_does_not_hide_the_next(gpu, monkeypatch, capsys):
    programs = {"hangs": "import time; time.sleep(600)", "fails": "1 / 0", "works": ""}
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(gpu, "PARTS", {"hangs": 0.1, "fails": 60, "works": 60})
    monkeypatch.setattr(gpu, "GRACE", 0)
    monkeypatch.setattr(gpu, "command_of", lambda part, _: [sys.executable, "-c", programs[part]])
    assert gpu.main() == 1
    outcomes = [line.split(",")[0] for line in capsys.readouterr().out.splitlines()]
    assert outcomes == ["hangs: OUT OF TIME", "fails: FAILED", "works: passed"]
