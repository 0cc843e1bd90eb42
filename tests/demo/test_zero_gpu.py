"""The Space's own files, under a stand-in for `spaces` that keeps ZeroGPU's documented rules."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from gradio_client import Client
from gradio_client.exceptions import AppError
from visitor import Visitor

from melody_hf.demo import space as publishing
from melody_hf.demo.orders import call_of
from melody_hf.demo.runner import PipelineRunner

SPACES = """
import functools, multiprocessing, pickle, sys

if "diffusers" in sys.modules:  # importing it probes CUDA
    raise RuntimeError("CUDA has been initialized before importing the `spaces` package.")
import torch

_to = torch.nn.Module.to
torch.nn.Module.to = lambda self, *a, **k: self if "cuda" in str((a, k)) else _to(self, *a, **k)
torch.compile = None

def gradio_auto_wrap(function):
    return function

def GPU(task=None, *, duration=None):
    if task is None:
        return functools.partial(GPU, duration=duration)
    import gradio

    def child(arguments, answer):
        try:
            answer.send((True, task(*pickle.loads(arguments))))
        except Exception as error:
            is_shown = isinstance(error, gradio.Error)
            answer.send((False, error.message if is_shown else type(error).__name__))

    def in_another_process(*arguments):
        # The quota is that of the visitor whose event this is.
        assert gradio.context.LocalContext.request.get(None) is not None
        print("GPU for", duration(*arguments) if callable(duration) else duration, flush=True)
        forks = multiprocessing.get_context("fork")
        ours, theirs = forks.Pipe()
        forks.Process(target=child, args=(pickle.dumps(arguments), theirs), daemon=True).start()
        has_worked, result = ours.recv()
        if not has_worked:
            raise gradio.Error(result)
        return result

    return in_another_process
"""


@pytest.mark.slow
def test_the_space_starts_makes_takes_and_asks_for_a_duration(planned_pipe, tmp_path, monkeypatch):
    pushed = {"spaces.py": SPACES.encode()}
    monkeypatch.setattr(publishing, "upload", lambda files, *_, **__: pushed.update(files))
    publishing.push_space("me/demo", planned_pipe.folder)
    for name, content in pushed.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(
            content.read_bytes() if isinstance(content, Path) else content
        )
    # With -S, an editable install of this package is out of reach: the Space must bring its own.
    libraries = [path for path in sys.path if Path(path).name in ("site-packages", "dist-packages")]
    variables = {"SPACES_ZERO_GPU": "true", "PYTHONPATH": os.pathsep.join(libraries)}
    variables |= {"OMP_NUM_THREADS": "1"}  # the stand-in's fork computes on the CPU
    variables |= {"SPACE_ID": "me/demo", "MELODY_TAKES": ""}
    options = {"env": os.environ | variables, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-S", "-u", "app.py"], cwd=tmp_path, **options) as space:
        try:
            found = (re.search(r"http://127\.0\.0\.1:\d+", line) for line in space.stdout)
            visitor = Visitor(url := next(filter(None, found))[0])
            assert "class App" in visitor.http.get("ui/static/main.js").text
            assert "deletes a take 24 hours" in visitor.http.get("config").text
            take = visitor.make(prompt="harp with vocals", seconds=1)
            assert visitor.samples(take).shape == (2, 48000)
            assert "singing" in visitor.facts(take)["notices"][0]
            with pytest.raises(ValueError, match="mostly outside C major"):
                visitor.make(prompt="harp", seconds=1, key="C", chords="F#")
            upload = visitor.upload(visitor.download(take, "mp3"), "mine.mp3")
            assert visitor.make(verb="extend", source=upload, seconds=1)
            chunk = visitor.http.post(f"ui/radio/{take}", json={"prompt": "harp"})
            assert chunk.content.startswith(b"fLaC")

            client = Client(url, download_files=False, analytics_enabled=False)
            assert client.predict("harp", 12, num_inference_steps=8, api_name="/generate")
            with pytest.raises(AppError, match="bpm must be a number from 30 to 300"):
                client.predict("harp at 999 bpm", 1, api_name="/generate")
            assert next(client.submit("harp", api_name="/stream"))[1] == "Playing: harp"
            client.predict(api_name="/stop")
            client.close()
        finally:
            space.terminate()
        durations = [int(seconds) for seconds in re.findall(r"GPU for (\w+)", space.stdout.read())]
    assert len(durations) == 4  # the radio and a refused order used none of the visitor's quota
    assert 0 < durations[0] < durations[3] <= 8


def test_an_anonymous_visitors_day_holds_any_one_take_and_ten_usual_ones(planned_pipe):
    runner = PipelineRunner(planned_pipe)

    def charged(**order):
        call = runner.checked(call_of("generate", {"prompt": "harp"} | order, {}, 0))
        return 1.5 * runner.gpu_seconds(call, print)

    assert charged() <= 12
    assert (
        charged()
        < charged(seconds=180)
        < charged(seconds=180, layers=True, num_inference_steps=50)
        == 120
    )
