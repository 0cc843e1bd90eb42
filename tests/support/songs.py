"""Recordings whose bars are known, to cut."""

import numpy as np

RATE, BEAT = 16_000, 0.4837  # a beat is no whole number of samples, or of frames
BAR = 4 * BEAT


def song(bars=24, rate=RATE, drift=0.0, tail=2.5, root=110.0):
    """(N,), and the time of each beat. Four chords go round, and a last one rings for `tail`."""
    lengths = BEAT * (1 + drift * np.sin(np.arange(4 * bars) / 9))
    beats = np.concatenate([[0], np.cumsum(lengths)])
    samples, rng = np.zeros(round((beats[-1] + tail) * rate)), np.random.default_rng(0)
    for number, start in enumerate(beats):
        time = np.arange(round((tail if number == 4 * bars else 1) * rate) - 1) / rate
        note = [0, 5, 9, 7][number // 4 % 4] + [0, 16, 19, 24][number % 4]
        tone = sum(np.sin(2 * np.pi * k * root * 2 ** (note / 12) * time) / k for k in (1, 2, 3))
        drum = rng.normal(size=len(time)) * np.exp(-60 * time) * (0.3 + number % 2)
        sound = 0.15 * (tone * np.exp(-5 * time) + drum)
        place = samples[round(start * rate) :][: len(sound)]
        place += sound[: len(place)]
    return samples.astype(np.float32), beats


def two_sounds(seconds=12):
    """Notes that turn slowly into noise, so that its start and its end have no clean join."""
    notes = song(8)[0][: seconds * RATE]
    share = np.linspace(-1, 2, len(notes)).clip(0, 1)
    noise = np.random.default_rng(0).normal(0, 0.2, len(notes))
    return ((1 - share) * notes + share * noise).astype(np.float32)
