import numpy as np
import pyloudnorm
import pytest

from melody_hf.audio.mastering import gain_to_loudness, loudness_of


def bursts(seed, rate, channels):
    """Seconds of noise at all levels, so that both gates have work."""
    rng = np.random.default_rng(seed)
    levels = 10 ** rng.uniform(-5, -1, 12).repeat(rate // 3)
    return (rng.normal(size=(channels, len(levels))) * levels).astype(np.float32)


@pytest.mark.parametrize(
    ("rate", "channels"), [(8000, 1), (11_025, 6), (22_050, 3), (44_100, 2), (96_000, 2)]
)
def test_the_loudness_is_pyloudnorms(rate, channels):
    samples = bursts(rate, rate, channels)
    expected = pyloudnorm.Meter(rate).integrated_loudness(samples[:5].T)
    assert loudness_of(samples, rate) == pytest.approx(expected, abs=0.01)


def test_a_scrap_is_as_loud_as_the_same_tone_held():
    tone = np.sin(np.arange(48_000, dtype=np.float32) * 2 * np.pi * 997 / 48_000)[None]
    assert loudness_of(tone, 48_000) == pytest.approx(-3.01, abs=0.06)  # by the standard
    assert loudness_of(tone[:, :1000], 48_000) == pytest.approx(-3.01, abs=0.1)
    assert loudness_of(0 * tone, 48_000) == -np.inf


@pytest.mark.parametrize("loop_start", [None, 0, 30_000])
def test_limited_music_reaches_its_loudness(tune, loop_start):
    music = tune(9, 44_100, 2)
    mastered = music * gain_to_loudness(music, 44_100, -9, loop_start)
    assert pyloudnorm.Meter(44_100).integrated_loudness(mastered.T) == pytest.approx(-9, abs=0.1)
    assert 0.8 < np.abs(mastered).max() < 0.87
