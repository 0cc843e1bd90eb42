import pytest
import torch

from melody_hf import SemanticLM
from melody_hf.analysis.beats import Beat
from melody_hf.kernels.products import product
from melody_hf.models.clock import beat_class, class_beat, clock_at, clock_features
from melody_hf.models.conditions import Conditions
from melody_hf.models.lm import SemanticLMConfig
from melody_hf.models.mulan import MuLanTokens
from melody_hf.sampling.settings import Settings
from melody_hf.sampling.tokens import sample, write_in_passes, write_window

SMALL = {
    "hidden_size": 16,
    "intermediate_size": 16,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
}
SMALL |= {"vocab_size": 20, "codebook_size": 7}
CLOCK = torch.tensor([[0.5, 2, 4], [0, 0, 4]])


@pytest.fixture(params=[{}, {"style_size": 4, "beat_clock": True}], ids=["paper", "mini"])
def lm(request, shake):
    torch.manual_seed(0)
    return shake(SemanticLM(SemanticLMConfig(**SMALL, **request.param)), 0.4).requires_grad_(False)


@pytest.fixture
def prompt():
    return MuLanTokens(torch.randint(7, (2, 12)), torch.randn(2, 12, 4))


@pytest.mark.parametrize(("known", "ahead", "scale"), [(0, 0, 1), (5, 0, 1), (5, 4, 1), (0, 4, 3)])
def test_cached_and_uncached_decoding_agree(lm, prompt, known, ahead, scale):
    before, after, gumbel = (
        torch.randint(20, (2, known)),
        torch.randint(20, (2, ahead)),
        torch.randn(2, 12, 20),
    )
    conditions = Conditions(*prompt, torch.tensor([True, True]), CLOCK)
    if scale != 1:
        conditions = conditions.followed_by(
            Conditions(*prompt, torch.tensor([False, False]), CLOCK)
        )
    cached = write_window(lm, conditions, before, after, gumbel, Settings(lm_guidance_scale=scale))

    window = torch.cat([before, torch.zeros(2, 12).long(), after, torch.zeros(2, 1).long()], 1)
    passes = [Conditions(*prompt, torch.tensor([flag] * 2), CLOCK) for flag in (True, False)]
    gap = torch.tensor([ahead] * 2)
    for step in range(12):
        guided, blank = (lm(window, each, gap).logits[:, known + step] for each in passes)
        window[:, known + step] = (blank + scale * (guided - blank) + gumbel[:, step]).argmax(-1)
    assert torch.equal(cached, window[:, known : known + 12])


@pytest.mark.parametrize(("known", "ahead", "scale"), [(0, 0, 1), (5, 4, 1), (5, 0, 3)])
def test_each_pass_settles_another_token(prompt, shake, known, ahead, scale):
    torch.manual_seed(0)
    planned = {"style_size": 4, "beat_clock": True, "plan_tracks": True, "token_streams": 2}
    lm = shake(SemanticLM(SemanticLMConfig(**SMALL, **planned)), 0.4)
    conditions = Conditions(*prompt, torch.tensor([True, True]), CLOCK)
    if scale != 1:
        conditions = conditions.followed_by(Conditions(*prompt, ~conditions.conditioned, CLOCK))
    before, after = torch.randint(100, (2, known)), torch.randint(100, (2, ahead))
    window, bias = (lm, conditions, before, after, torch.randn(2, 12, 20)), torch.randn(2, 12, 20)
    expected = write_window(*window, Settings(lm_guidance_scale=scale), bias)
    for passes in (1, 3, 12):
        tokens = write_in_passes(*window, Settings(lm_guidance_scale=scale, lm_passes=passes), bias)
        assert torch.equal(tokens[:, :passes], expected[:, :passes])
        assert passes > 1 or not torch.equal(tokens, expected)


@pytest.mark.parametrize("rows", [1, 2, 9])
@pytest.mark.parametrize(("threads", "outputs"), [(1, 12), (4, 12), (8, 12), (2, 7)])
def test_a_product_is_the_plain_one_on_any_number_of_threads(rows, threads, outputs, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    weight, x = torch.randn(outputs, 16), torch.randn(rows, 16)
    torch.testing.assert_close(product(weight)(x), x @ weight.T)


def test_the_model_is_transformers_llama(lm, prompt):
    tokens, prefix = torch.randint(20, (2, 9)), lm.embed_prefix(prompt)
    inputs, _ = lm.arrange(tokens, prefix, lm.slot_offsets(prefix, CLOCK, 9), torch.zeros(2).long())
    ours = lm(tokens, Conditions(*prompt, clock=CLOCK)).logits
    lm.llama.set_attn_implementation("eager")
    stock = lm.head(lm.llama(inputs_embeds=inputs).last_hidden_state[:, 12:])
    torch.testing.assert_close(ours, stock, atol=1e-4, rtol=0)


def test_a_gap_sees_what_follows_it_but_not_its_own_future(lm, prompt):
    tokens, ahead = torch.randint(20, (2, 12)), torch.tensor([3, 3])

    def changes_slot_4(position):
        other = tokens.clone()
        other[:, position] = (other[:, position] + 1) % 20
        conditions = Conditions(*prompt, clock=CLOCK)
        return not torch.equal(*(lm(t, conditions, ahead).logits[:, 4] for t in (tokens, other)))

    assert [position for position in range(12) if changes_slot_4(position)] == [
        0,
        1,
        2,
        3,
        8,
        9,
        10,
    ]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (Settings(), [0.5, 0.3, 0.15, 0.05]),
        (Settings(top_k=2), [0.625, 0.375, 0, 0]),
        (Settings(top_p=0.9), [0.526, 0.316, 0.158, 0]),
        (Settings(temperature=0.5), [0.685, 0.247, 0.062, 0.007]),
        (Settings(temperature=0), [1, 0, 0, 0]),
    ],
)
def test_sampling_follows_the_shaped_distribution(settings, expected, seeded):
    gumbel = -(-torch.rand(20_000, 4, generator=seeded()).log()).log()
    drawn = sample(torch.tensor([0.5, 0.3, 0.15, 0.05]).log().expand(20_000, 4), gumbel, settings)
    assert (drawn.bincount(minlength=4) / 20_000).tolist() == pytest.approx(expected, abs=0.015)


def test_the_clock_repeats_every_four_bars_even_after_days():
    beat, times = Beat(120, 3, 0.25), torch.arange(5) / 25
    now, later, off = (
        clock_features(clock_at(beat, seconds)[None], times) for seconds in (1, 1 + 6 * 10**5, 1.1)
    )
    torch.testing.assert_close(now, later)
    assert not torch.allclose(now, off, atol=0.1)
    assert not clock_features(clock_at(None, 1)[None], times).any()


@pytest.mark.parametrize("beat", [Beat(61, 3), Beat(128, 4), Beat(174, 4)])
def test_beat_classes_keep_tempo_and_metre(beat):
    again = class_beat(beat_class(beat))
    assert (again.bpm, again.beats_per_bar) == (
        pytest.approx(beat.bpm, rel=0.025),
        beat.beats_per_bar,
    )


@pytest.mark.parametrize("beats_per_bar", [2, 3, 4, 6, 12])
def test_the_beat_class_and_the_clock_agree_on_what_is_in_three(beats_per_bar):
    beat = Beat(100, beats_per_bar)
    in_three = clock_features(clock_at(beat, 0)[None], torch.zeros(1))[0, 0, -1]
    assert (class_beat(beat_class(beat)).beats_per_bar == 3) == bool(in_three)
