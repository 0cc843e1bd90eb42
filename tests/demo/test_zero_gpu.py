"""The Space under a stand-in for `spaces` that keeps ZeroGPU's documented rules."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from gradio_client import Client
from gradio_client.exceptions import AppError

SPACES = """
import functools, pickle, sys

if "diffusers" in sys.modules:  # importing it probes CUDA
    raise RuntimeError("CUDA has been initialized before importing the `spaces` package.")
import torch

_to = torch.nn.Module.to
torch.nn.Module.to = lambda self, *a, **k: self if "cuda" in str((a, k)) else _to(self, *a, **k)

def gradio_auto_wrap(function):
    return function

def GPU(task=None, *, duration=None):
    if task is None:
        return functools.partial(GPU, duration=duration)

    def in_another_process(*arguments):
        import gradio

        print("GPU for", duration(*arguments) if callable(duration) else duration, flush=True)
        try:
            return pickle.loads(pickle.dumps(task(*pickle.loads(pickle.dumps(arguments)))))
        except gradio.Error:
            raise
        except Exception as error:
            raise gradio.Error(type(error).__name__) from None

    return in_another_process
"""


def test_the_space_starts_shows_its_refusals_and_asks_for_a_duration(pipe, tmp_path):
    (tmp_path / "spaces.py").write_text(SPACES)
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    variables = {"SPACES_ZERO_GPU": "true", "MELODY_MODEL": str(pipe.folder), "PYTHONPATH": path}
    command = [sys.executable, "-u", Path(__file__).parents[2] / "spaces" / "app.py"]
    options = {"env": os.environ | variables, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=tmp_path, **options) as space:
        try:
            found = (re.search(r"http://127\.0\.0\.1:\d+", line) for line in space.stdout)
            client = Client(
                next(filter(None, found))[0], download_files=False, analytics_enabled=False
            )
            for seconds in (1, 30):
                assert client.predict("harp", seconds, api_name="/generate")
            with pytest.raises(AppError, match="bpm must be a number from 30 to 300"):
                client.predict("harp", 1, bpm=5, api_name="/generate")
            assert next(client.submit("harp", api_name="/stream"))[1] == "Playing: harp"
            client.predict(api_name="/stop")
            client.close()
        finally:
            space.terminate()
        durations = [int(seconds) for seconds in re.findall(r"GPU for (\w+)", space.stdout.read())]
    assert len(durations) == 3  # the radio used none of the visitor's quota
    assert 0 < durations[0] < durations[1] <= 120
