import pytest
import torch

from melody_hf.presets import build_components

PUBLISHED = {
    ("dpd",): 296.6e6,
    ("lm",): 429.5e6,
    ("semantic_tokenizer",): 199.5e6,
    ("mulan", "text_encoder"): 195.3e6,
    ("vae",): 100.1e6,
    ("vae.encoder",): 40e6,
    ("vae.decoder",): 60.1e6,
}


@pytest.fixture(scope="module")
def paper():
    with torch.device("meta"):
        components = build_components("paper")
    return torch.nn.ModuleDict(
        {name: part for name, part in components.items() if isinstance(part, torch.nn.Module)}
    )


@pytest.mark.parametrize("names", PUBLISHED, ids="+".join)
def test_paper_components_have_the_published_sizes(paper, names):
    count = sum(
        parameter.numel() for name in names for parameter in paper.get_submodule(name).parameters()
    )
    assert count == pytest.approx(PUBLISHED[names], rel=0.05)


def test_paper_components_agree_on_their_rates(paper):
    audio = torch.empty(1, 240_000, device="meta")
    assert paper["vae"].encoder(audio[:, None]).shape == (1, 32, 2500)
    assert (
        paper["semantic_tokenizer"].features(audio).shape[1] * paper["dpd"].config.frames_per_token
        == 2500
    )


def test_an_unknown_preset_lists_the_known_ones():
    with pytest.raises(ValueError, match="large, paper, base, small, mini, tiny"):
        build_components("huge")
