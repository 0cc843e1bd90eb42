import pytest
import torch

from melody_hf import MeLoDyPipeline
from melody_hf.demo.server import serving


@pytest.fixture(scope="session")
def pipe(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model") / "tiny"
    torch.manual_seed(0)
    pipe = MeLoDyPipeline.from_preset("tiny")
    # Or the sound ignores the prompt.
    for parameter in (*pipe.dpd.parameters(), *pipe.vae.parameters()):
        parameter.data += 0.1 * torch.randn_like(parameter)
    pipe.save_pretrained(folder)
    return MeLoDyPipeline.from_pretrained(folder)


@pytest.fixture(scope="module")
def url(pipe):
    with serving(pipe) as page:
        yield page.local_url


@pytest.fixture
def steered(monkeypatch):
    """The prompts that streams were really steered to, which an untrained model's sound would not
    tell.
    """
    from melody_hf.sampling.streams import MusicStream

    prompts, steer = [], MusicStream.steer
    monkeypatch.setattr(
        MusicStream, "steer", lambda self, prompt: (steer(self, prompt), prompts.append(prompt))
    )
    return prompts
