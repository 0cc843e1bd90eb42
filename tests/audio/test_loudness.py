import numpy as np
import pytest

from melody_hf.audio.loudness import rms, soft_limit


def test_rms():
    assert rms(np.sin(np.arange(48000, dtype=np.float32)).reshape(2, -1)) == pytest.approx(
        0.5**0.5, rel=1e-3
    )
    assert rms(np.zeros((1, 0))) == 0


def test_the_limiter_bends_only_peaks_and_never_reaches_full_scale():
    ramp = np.linspace(-9, 9, 18001, dtype=np.float32)
    limited = soft_limit(ramp)
    quiet = np.abs(ramp) < 0.8
    np.testing.assert_array_equal(limited[quiet], ramp[quiet])
    assert np.rint(np.abs(limited).max() * 32768) < 32767
    assert 0 <= np.diff(limited).min() <= np.diff(limited).max() < 0.0011
    assert ramp.max() == 9
