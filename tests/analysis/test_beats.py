import numpy as np
import pytest

from melody_hf.analysis.beats import estimate_beat


def groove(bpm, metre, first_beat, rate=24000, seconds=14):
    """A new chord each bar, struck on each beat, a kick on the downbeat and a quiet hat between the
    beats.
    """
    rng = np.random.default_rng(0)
    position = (np.arange(seconds * rate) / rate - first_beat) * bpm / 60
    since = position % 1 * 60 / bpm
    root = 220 * 2 ** (position // metre * 5 % 12 / 12)
    chord = sum(np.sin(2 * np.pi * root * ratio * since) for ratio in (1, 1.26, 1.5)) * np.exp(
        -9 * since
    )
    kick = np.sin(2 * np.pi * 60 * since) * np.exp(-25 * since) * (position % metre < 1)
    hat = rng.standard_normal(len(since)) * np.exp(-60 * ((position + 0.5) % 1))
    return (0.1 * chord + 0.3 * kick + 0.02 * hat).astype(np.float32)


@pytest.mark.parametrize(
    ("bpm", "metre", "first_beat", "rate"),
    [(91.3, 4, 0.0, 24000), (97.0, 3, 1.31, 44100), (121.7, 4, 0.77, 24000), (138.2, 3, 0.2, 8000)],
)
def test_tempo_metre_and_downbeat_hold_to_the_end(bpm, metre, first_beat, rate):
    beat = estimate_beat(groove(bpm, metre, first_beat, rate), rate)
    assert beat.bpm == pytest.approx(bpm, rel=0.001)
    assert beat.beats_per_bar == metre
    bars = np.arange(5) * metre * 60
    error = beat.first_beat + bars / beat.bpm - (first_beat + bars / bpm)
    bar = metre * 60 / bpm
    assert np.abs((error + bar / 2) % bar - bar / 2).max() < 0.015


def test_a_slow_groove_is_tapped_on_its_beats_or_on_its_hats_too():
    assert round(estimate_beat(groove(84.3, 4, 0), 24000).bpm / 84.3, 3) in (1, 2)


def test_what_is_known_is_kept():
    beat = estimate_beat(groove(180, 5, 0.5), 24000, bpm=180, beats_per_bar=5)
    assert (beat.bpm, beat.beats_per_bar) == (180, 5)
    assert beat.first_beat == pytest.approx(0.5, abs=0.015)


def test_no_pulse_gives_none():
    rng = np.random.default_rng(0)
    time = np.arange(12 * 24000) / 24000
    drops = np.convolve(rng.random(len(time)) < 1 / 6000, rng.standard_normal(200), "same")
    drone = sum(np.sin(2 * np.pi * hertz * time) for hertz in (110, 165, 277.2))
    for samples in (
        0 * time,
        rng.standard_normal(len(time)),
        drops,
        drone,
        groove(120, 4, 0)[:4800],
    ):
        assert estimate_beat(samples, 24000) is None
