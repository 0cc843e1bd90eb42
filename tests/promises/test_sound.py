"""`melody-mini` is frozen, since users' LoRAs depend on it, and it plays what it played."""

import numpy as np
import pytest
import released

TOLERANCE = 0.05  # mean dB. Processors differ by far less, and another seed by several dB.


def test_its_weights_are_unchanged(mini, expected):
    assert released.weight_digests(mini.folder) == expected["weights"]


@pytest.mark.parametrize("name", released.SOUNDS)
def test_it_plays_the_same(mini, release, expected, name, monkeypatch):
    monkeypatch.setattr(mini, "precision", "fp32")
    audio = released.SOUNDS[name](mini)
    assert list(audio.shape) == expected["shapes"][name]
    with np.load(release / "sounds.npz") as sounds:
        assert np.abs(released.fingerprint(audio) - sounds[name]).mean() < TOLERANCE


def test_another_seed_would_be_noticed(release):
    with np.load(release / "sounds.npz") as sounds:
        assert np.abs(sounds["text, seed 0"] - sounds["text, seed 1"]).mean() > 10 * TOLERANCE
