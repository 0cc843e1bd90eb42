import numpy as np

from melody_hf.audio.resample import resample, resample_blocks


def sine(hertz, rate):
    return np.sin(2 * np.pi * hertz * np.arange(rate) / rate)


def test_the_last_axis_is_resampled_without_delay_or_aliasing():
    result = resample(np.array([[sine(440, 44100), sine(15000, 44100)]]), 44100, 24000)
    assert (result.shape, result.dtype) == ((1, 2, 24000), np.float32)
    np.testing.assert_allclose(result[0, 0, 500:-500], sine(440, 24000)[500:-500], atol=1e-3)
    assert np.abs(result[0, 1, 500:-500]).max() < 1e-3


def test_blocks_concatenate_to_the_whole():
    noise = np.random.default_rng(0).standard_normal(30001).astype(np.float32)
    pieces = resample_blocks(np.array_split(noise, 7), 44100, 24000)
    np.testing.assert_allclose(
        np.concatenate(list(pieces)), resample(noise, 44100, 24000), atol=1e-5
    )
