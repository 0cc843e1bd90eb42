"""Playing in a recording's groove and with its chords: an extension's input, or a reference."""

from unittest import mock

import numpy as np
import pytest
import torch

from melody_hf.analysis.beats import Beat
from melody_hf.audio.read import Audio
from melody_hf.models.plan_sequence import PlanSequence
from melody_hf.music.plan import Plan, Section, chords_of_bars
from melody_hf.music.tracks import COLUMNS, Tracks
from melody_hf.sampling.corrections.groove import groove_bias, groove_of

RATE = 24_000
BAR = 50  # tokens, at 120 bpm


def vamp(seconds=8):
    """D minor at 120 bpm, struck on each beat, with a burst of noise at the start of each bar."""
    times = np.arange(seconds * RATE) / RATE
    hertz = 440 * 2 ** ((np.array([[38], [57], [62], [65]]) - 69) / 12)
    chord = np.sin(2 * np.pi * hertz * times).sum(0) * np.exp(-(times % 0.5) / 0.2)
    burst = np.random.default_rng(0).normal(size=len(times)) * np.exp(-(times % 2) / 0.03)
    return (0.1 * chord + 0.2 * burst).astype(np.float32)


def score_of(chords, bpm=120):
    return PlanSequence([(0, Tracks(Plan(bpm, "D minor", "4/4", [Section(None, 6, chords)])))])


@pytest.fixture(scope="module")
def bias(small):
    """For the two bars after the vamp, by stream, when the second has another chord."""
    score, tokenizer = score_of("Dm | Dm | Dm | Dm | Dm | Bb"), small.semantic_tokenizer
    groove = groove_of(tokenizer, vamp(), 8, score)
    assert groove.beat == Beat(120) and groove.start == pytest.approx(0.04)
    tracks = score.window(8, 2 * BAR, ())[0]
    tracks[-1, COLUMNS["ending"]] = 1
    return groove_bias(tokenizer, groove, 8, tracks).unflatten(1, (4, -1))


def test_each_moment_is_biased_to_what_was_played_there_in_the_bar(small, bias):
    tokenizer = small.semantic_tokenizer
    centres = tokenizer.centres.float().view(4, 256, -1)[3]
    struck = (bias[:BAR, 3].softmax(-1) @ centres)[:, :10].sum(1)  # the onsets
    assert int(struck.argmax()) in (0, BAR - 1)
    assert struck[[12, 25, 37]].min() > struck[[6, 18, 31, 43]].max()
    torch.testing.assert_close(bias[: BAR - 1, 3], bias[BAR:-1, 3], atol=0.01, rtol=0)


def test_notes_are_biased_only_under_the_same_chord_and_nothing_at_the_ending(bias):
    assert (bias[:BAR, :3].std(-1) > 0.1).all()
    assert (bias[BAR:, :3].std(-1) < 1e-6).all()
    assert not bias[-1].any()


def test_there_is_no_groove_without_a_beat_or_a_sound(small):
    tokenizer = small.semantic_tokenizer
    assert groove_of(tokenizer, vamp(), 8, score_of(None, None)) is None
    for silence in (np.zeros(RATE), np.ones(100), np.ones(2000)):
        assert groove_of(tokenizer, silence.astype(np.float32), 8, score_of("Dm")) is None


@pytest.mark.parametrize(
    ("options", "is_followed"),
    [
        ({}, True),
        ({"ending": "fade"}, True),
        ({"prompt": "jazz"}, False),
        ({"negative_prompt": "drums"}, False),
        ({"bpm": 90}, False),
        ({"key": "E"}, False),
        ({"side": "start"}, False),
        ({"reference_audio": Audio(vamp(2)[None], RATE)}, False),
    ],
)
def test_only_an_extension_that_asks_for_nothing_else_follows_it(planned, options, is_followed):
    with mock.patch("melody_hf.sampling.bias.groove_bias", wraps=groove_bias) as biased:
        planned.extend(Audio(vamp()[None], RATE), seconds=2, **options)
    assert biased.called == is_followed


def test_an_extension_dwells_on_the_recordings_chords(small, seeded):
    def share_of_d_minor():
        plan = small.extend(Audio(vamp()[None], RATE), seconds=12, generator=seeded()).plans[0]
        chords = [c for section in plan.sections for bar in chords_of_bars(section) for c in bar]
        return np.mean([chord.root == 2 for chord in chords])

    with mock.patch("melody_hf.planning.bars.SMOOTHING", 1e6):
        without = share_of_d_minor()
    assert share_of_d_minor() > max(0.7, without)


def test_a_pieces_groove_starts_on_its_bar_line_and_spares_thin_sections(small):
    tokenizer, heard = small.semantic_tokenizer, score_of("Dm")
    groove = groove_of(tokenizer, vamp(), 8, heard)
    late = groove._replace(beat=Beat(120, 4, 0.3), start=groove.start + 0.3)
    band = {"lead": ["flute"], "bass": ["cello"], "drums": ["drum kit"]}
    sections = [Section("intro", 1, "Dm", parts={"bass": ()}), Section("verse", 1, "Dm")]
    score = PlanSequence([(0, Tracks(Plan(120, "D minor", "4/4", sections)).played_by(band))])
    tracks = score.window(0, 2 * BAR, ())[0]
    bias = groove_bias(tokenizer, late.for_piece(score), 0, tracks)
    assert not bias[:BAR].any() and bias[BAR:].any()
    expected = groove_bias(tokenizer, groove, 0, tracks)
    torch.testing.assert_close(bias[BAR:], expected[BAR:], atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("options", "is_followed"),
    [({}, True), ({"prompt": "jazz"}, False), ({"bpm": 90}, False), ({"loop": True}, False)],
)
def test_a_reference_alone_gives_its_tempo_key_and_groove(planned, seeded, options, is_followed):
    reference = Audio(vamp()[None], RATE)
    with mock.patch("melody_hf.sampling.bias.groove_bias", wraps=groove_bias) as biased:
        out = planned(audio_duration=3, reference_audio=reference, generator=seeded(), **options)
    plan, heard = out.plans[0], planned.analyze(reference)
    assert biased.called == is_followed
    assert ((plan.bpm, plan.key) == (heard.bpm, heard.key)) == is_followed
    assert out.audios.shape[-1] == 3 * RATE


@pytest.mark.parametrize("mono", [vamp()[:RATE], np.random.default_rng(0).normal(0, 0.1, 4 * RATE)])
def test_a_reference_with_no_beat_plays_in_a_batch(planned, mono):
    out = planned(["", "jazz"], 2, reference_audio=Audio(mono[None].astype(np.float32), RATE))
    assert np.isfinite(out.audios).all() and all(plan.bpm for plan in out.plans)
