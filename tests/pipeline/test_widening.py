"""Stereo and the top octave, whatever the widener's weights."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from melody_hf.audio.resample import resample
from melody_hf.pipeline import pieces
from melody_hf.sampling import widening
from melody_hf.sampling.tone import equalised, octaves

WIDE = {"sample_rate": 48_000, "channels": 2}


def models_of(pipe):
    return SimpleNamespace(widener=pipe.widener, device=pipe.device, precision=pipe.precision)


def decibels(samples, rate=48_000):
    return 10 * np.log10(octaves(samples, rate))


@pytest.fixture
def noise():
    return np.random.default_rng(0).normal(0, 0.05, (1, 1, 48_000)).astype(np.float32)


@torch.no_grad()
def test_the_mono_sum_is_the_input_with_a_top_octave_and_the_bass_is_central(planned, noise):
    left, right = widening.widen(models_of(planned), noise)[0]
    mid, side = (left + right) / 2, (left - right) / 2
    low, original = (
        resample(x, rate, 20_000) for x, rate in ((mid, 48_000), (noise[0, 0], 24_000))
    )
    assert np.abs(low - original)[200:-200].max() < 1e-3
    assert decibels(mid)[-1] > decibels(mid)[-2] - 12
    widths = decibels(side) - decibels(mid)
    assert widths[0] < -20 < -12 < widths[3]


@torch.no_grad()
def test_tiles_and_chunks_leave_no_seam_and_a_loop_stays_one(planned, noise, monkeypatch):
    whole = planned.widener(torch.from_numpy(np.tile(noise[0], 3))).numpy()[..., 96_000:192_000]
    monkeypatch.setattr(widening, "TILE", 9600)
    np.testing.assert_allclose(widening.widen(models_of(planned), noise, True), whole, atol=1e-5)
    stream = widening.WideningStream(models_of(planned), 1)
    chunks = [stream.push(part) for part in np.split(np.tile(noise, 3), [100, 7001, 50_000], -1)]
    np.testing.assert_allclose(np.concatenate(chunks, -1)[..., 96_000:192_000], whole, atol=1e-5)


@pytest.mark.parametrize("seconds", [0.01, 1.003, 12])
@torch.no_grad()
def test_a_piece_is_widened_as_it_comes_to_its_last_sample(planned, seeded, seconds, monkeypatch):
    monkeypatch.setattr(pieces, "fade_edges", lambda audio: audio)
    narrow, parts = planned("jazz", seconds, generator=seeded()).audios, []
    wide = planned("jazz", seconds, generator=seeded(), callback_on_audio=parts.append, **WIDE)
    length = wide.audios.shape[-1]
    expected = widening.widen(models_of(planned), narrow)[..., :length]
    np.testing.assert_allclose(wide.audios[..., 500:], expected[..., 500:], atol=1e-4)
    assert np.array_equal(np.concatenate(parts, -1)[:, :length], wide.audios[0])


def test_each_verb_gives_two_different_channels_with_no_warning(planned):
    with warnings.catch_warnings(action="error", category=UserWarning):
        results = [
            planned("jazz", 1, **WIDE).audios[0],
            planned("jazz", 2, loop=True, sample_rate=44_100, channels=2).audios[0],
            next(planned.stream("jazz", 1, parts=["drums"], **WIDE)),
        ]
    assert all(len(each) == 2 and not np.allclose(*each) for each in results)
    assert planned("jazz", 1).audios.shape == (1, 1, 24_000)


@pytest.mark.parametrize("width", [0, 0.3])
def test_an_extension_takes_its_inputs_width_and_bandwidth(planned, seeded, width):
    rng, gains = np.random.default_rng(1), np.array([1, 1, 1, 1, 1, 0.8, 0.6, 0.4, 0.01])
    mid, side = equalised(rng.normal(0, 0.1, (2, 192_000)), gains, gains, 48_000)
    clip = np.stack([mid + width * side, mid - width * side])
    left, right = planned.extend((48_000, clip), seconds=4, generator=seeded()).audios[
        0, :, 210_000:
    ]
    own = decibels((left + right) / 2)
    assert np.abs(own - decibels(mid))[3:].max() < 4
    if width:
        assert np.abs(decibels((left - right) / 2) - own - 20 * np.log10(width))[3:].max() < 3
    else:
        np.testing.assert_allclose(left, right, atol=1e-6)


def test_an_edit_says_that_it_cannot_widen_its_input(planned, tune):
    with pytest.warns(UserWarning, match="follows its input.*mono, copied"):
        planned.extend((24_000, tune(1)), seconds=1, channels=2)
