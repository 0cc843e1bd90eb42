"""The shipped `melody-mini`."""

import copy

import numpy as np
import pytest
import torch

from melody_hf import AngleScheduler, Conditions
from melody_hf.analysis.beats import estimate_beat
from melody_hf.evaluation.musicality import in_key, pulse
from melody_hf.kernels import lm_runtime, packed, precision
from melody_hf.pipeline.melody import prompt_encoder
from melody_hf.storage.layout import SHIPPED


def test_it_is_small_and_only_safetensors():
    files = [path for path in (SHIPPED / "melody-mini").rglob("*") if path.is_file()]
    assert {path.suffix for path in files} == {".json", ".md", ".safetensors"}
    assert sum(path.stat().st_size for path in files) <= 40e6


def test_it_plays_what_it_is_asked_for_in_time_and_in_key(mini, seeded):
    prompts = ["jazz piano", "techno, 126 bpm", "flute"]
    clips = mini(prompts, 8, generator=[seeded() for _ in prompts]).audios[:, 0]
    encoder = prompt_encoder(mini)
    likeness = [
        [(encoder.audio(clip) @ encoder.text(prompt)).item() for prompt in prompts]
        for clip in clips
    ]
    assert np.argmax(likeness, 1).tolist() == [0, 1, 2]
    assert pulse(clips[1]) > 0.5
    assert estimate_beat(clips[1], 24_000).bpm == pytest.approx(126, rel=0.01)
    assert in_key(clips[2]) > 0.8


@pytest.mark.parametrize(("eight_bits_from", "nats"), [(4e6, 1e-4), (0, 0.05)])
def test_the_fast_lm_predicts_what_the_plain_one_does(
    mini, seeded, monkeypatch, eight_bits_from, nats
):
    monkeypatch.setattr(lm_runtime, "EIGHT_BITS_FROM", eight_bits_from)
    lm, tokens = copy.deepcopy(mini.lm), torch.randint(1024, (1, 40), generator=seeded())
    with torch.inference_mode():
        prompt = mini.mulan.quantize(prompt_encoder(mini).text("jazz piano")[None])
        prefix = lm.embed_prefix(prompt)
        inputs, times = lm.arrange(
            tokens, prefix, lm.slot_offsets(prefix, None, 40), torch.zeros(1).long()
        )
        decoder = lm_runtime.RuntimeDecoder(lm, lm.positions(times))
        fast = torch.cat(
            [decoder.advance(part) for part in inputs.split([13] + [1] * 39, 1)]
        ).log_softmax(-1)
        plain = lm(tokens, Conditions(*prompt)).logits[0].log_softmax(-1)
    assert (plain.exp() * (plain - fast)).sum(-1).max() < nats
    assert ((plain - fast).abs().max() > 1e-3) == (eight_bits_from == 0)


def test_dpd_in_8_bits_makes_the_same_latents_within_a_twentieth(mini, seeded, monkeypatch):
    """Only `paper` is large enough to take this path by itself, and it has no trained weights."""
    source = 24_000, mini("jazz piano", 2, generator=seeded()).audios[0]

    def latents():
        seen = []
        mini.vary(
            source,
            strength=1,
            generator=seeded(),
            callback_on_step_end=lambda *step: seen.append(step[-1]),
        )
        return seen[-1]["latents"].numpy()

    monkeypatch.setattr(precision, "fast_dtype", lambda device: None)
    plain = latents()
    monkeypatch.setattr(packed, "LARGE", 0)
    error = np.linalg.norm(latents() - plain) / np.linalg.norm(plain)
    assert error < 0.05
    assert (error > 0) == packed.gains_from_int8(mini.dpd)


def test_the_default_solver_is_nearer_the_exact_result_than_the_papers_at_twice_the_steps(
    mini, seeded, monkeypatch
):
    def latents(steps):
        options = {"num_inference_steps": steps, "guided_share": 1, "output_type": "latent"}
        return mini("jazz piano", 2, generator=seeded(), **options).audios

    monkeypatch.setattr(mini, "precision", "fp32")
    exact, default = latents(24), latents(None)
    with monkeypatch.context() as patch:
        patch.setattr(mini, "scheduler", AngleScheduler())
        papers = latents(2 * mini.config.defaults["num_inference_steps"])
    assert np.linalg.norm(default - exact) < min(
        np.linalg.norm(papers - exact), 0.15 * np.linalg.norm(exact)
    )
