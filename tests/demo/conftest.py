import threading

import pytest
import torch
from tiny_models import arranging_tiny, planned_tiny
from visitor import Visitor

from melody_hf import MeLoDyPipeline, Widener
from melody_hf.demo.server import serving
from melody_hf.demo.takes import Unfinished
from melody_hf.presets import BASE, TINY


@pytest.fixture(scope="session")
def pipe(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model") / "tiny"
    torch.manual_seed(0)
    pipe = MeLoDyPipeline.from_preset("tiny")
    # Or the sound ignores the prompt.
    for parameter in (*pipe.dpd.parameters(), *pipe.vae.parameters()):
        parameter.data += 0.1 * torch.randn_like(parameter)
    pipe.register_modules(widener=Widener(**TINY["widener"]))
    pipe.register_to_config(default_format=BASE["format"])  # which the API's routes do not follow
    pipe.save_pretrained(folder)
    return MeLoDyPipeline.from_pretrained(folder)


@pytest.fixture(scope="session")
def planned_pipe(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model") / "planned"
    planned_tiny().save_pretrained(folder)
    return MeLoDyPipeline.from_pretrained(folder)


@pytest.fixture(scope="module")
def planned_url(planned_pipe):
    with serving(planned_pipe) as page:
        yield page.local_url


@pytest.fixture(scope="session")
def scored_pipe(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model") / "scored"
    pipe = arranging_tiny()
    quick = {"num_inference_steps": 1, "guidance_scale": 1, "lm_guidance_scale": 1}
    pipe.register_to_config(defaults=pipe.config.defaults | quick)
    pipe.save_pretrained(folder)
    return MeLoDyPipeline.from_pretrained(folder)


@pytest.fixture
def visitor(planned_url):
    return Visitor(planned_url)


@pytest.fixture
def gate(monkeypatch):
    """While it is cleared, a take stops after its first stretch of sound."""
    is_open, append = threading.Event(), Unfinished.add_sound

    def add_sound(self, samples):
        append(self, samples)
        is_open.wait(120)

    monkeypatch.setattr(Unfinished, "add_sound", add_sound)
    yield is_open
    is_open.set()


@pytest.fixture(scope="module")
def url(pipe):
    with serving(pipe) as page:
        yield page.local_url


@pytest.fixture
def steered(monkeypatch):
    """The prompts that streams were really steered to, which an untrained model's sound would not
    tell.
    """
    from melody_hf.pipeline.streams import MusicStream

    prompts, steer = [], MusicStream.steer
    monkeypatch.setattr(
        MusicStream, "steer", lambda self, prompt: (steer(self, prompt), prompts.append(prompt))
    )
    return prompts
