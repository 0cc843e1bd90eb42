"""From an endless note to one that is played, with its slide, vibrato, swell and release."""

import math
from functools import lru_cache

import numpy as np

from melody_hf.corpus.studio.signals import clock
from melody_hf.corpus.style import Instrument
from melody_hf.corpus.theory import Note


def held_samples(instrument: Instrument, note: Note, rate: int) -> int:
    """How much of the held note `articulate` needs: a power of two, so that notes can share it."""
    samples = _until_release(note, rate) + int(instrument.release * rate)
    return 2 ** max(14, math.ceil(math.log2(samples + 512 * rate // 24_000)))


def articulate(source: np.ndarray, instrument: Instrument, note: Note, rate: int) -> np.ndarray:
    held, release = _until_release(note, rate), _release(instrument.release, rate)
    samples = held + len(release)
    if note.length > 0.3 and (instrument.vibrato or instrument.scoop):
        sound = _bent(source, clock(samples, rate), instrument, note.pitch)
    else:
        sound = source[:samples].copy()
    if instrument.swell and note.length > 0.3:
        arc = np.sin(clock(samples, rate) * (2.8 * rate / samples))
        sound *= 1 + instrument.swell * (arc - 0.6)
    sound[held:] *= release
    return sound


def _until_release(note: Note, rate: int) -> int:
    return int((min(note.length, 0.06) if note.muted else note.length) * rate)


def _bent(source: np.ndarray, time: np.ndarray, instrument: Instrument, pitch: int) -> np.ndarray:
    """Slide up into the note, then let a vibrato grow."""
    vibrato = np.sin(2 * np.pi * (5.3 + pitch % 5 * 0.15) * time) * np.clip(time / 0.3 - 0.3, 0, 1)
    cents = instrument.vibrato * vibrato - instrument.scoop * np.maximum(1 - time / 0.09, 0)
    position = np.arange(len(time)) + np.cumsum(cents * (math.log(2) / 1200))
    index = position.astype(np.intp)
    fraction = (position - index).astype(np.float32)
    return source[index] + (source[index + 1] - source[index]) * fraction


@lru_cache(maxsize=64)
def _release(seconds: float, rate: int) -> np.ndarray:
    return np.linspace(1, 0, int(seconds * rate), dtype=np.float32) ** 3
