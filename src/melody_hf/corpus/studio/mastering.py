"""From a mix to a record of its genre and era: tone, width, compression, tape and a limiter."""

import random

import numpy as np
from scipy import fft, signal

from melody_hf.corpus.piece import Piece
from melody_hf.corpus.studio import dynamics, pedals
from melody_hf.corpus.studio.signals import filtered

OCTAVES = 31.25 * 2.0 ** np.arange(10)
MAX_BOOST, MAX_CUT = 9, 7  # dB
LEVEL, CEILING = 0.1, 0.95
FADE_SECONDS, FADE_DEPTH = 8, -40
# Between its notes, a real recording still has its room's rumble this many dB under the music.
ROOM_TONE = (-44, -36)


def master(mix: np.ndarray, piece: Piece, rate: int, rng: random.Random) -> np.ndarray:
    genre, era = piece.genre, piece.era
    mix = _equalised(mix, piece, rate, rng)
    if len(mix) == 2:
        mix = _widened(mix, genre.width + era.width + rng.gauss(0, 2), rate)
    crest = genre.crest + era.crest + rng.gauss(0, 1)
    amount = float(np.interp(crest, (10, 18), (0.5, 0.15)))
    mix *= dynamics.each_sample(dynamics.compressor_gains(mix, amount, 0.1, rate), rate)
    mix = np.tanh(mix * (era.saturation / dynamics.playing_level(mix, rate)))
    if era.wow:
        mix = pedals.wavering(mix, era.wow, rng.uniform(0.5, 0.9), 0, rate)
    mix *= LEVEL / dynamics.playing_level(mix, rate)
    _add_noise(mix, piece, rate, np.random.default_rng(rng.getrandbits(32)))
    mix = dynamics.limited(mix, min(CEILING, LEVEL * 10 ** (crest / 20)), rate)
    if piece.plan.ending == "fade":
        fade = np.linspace(0, 1, int(min(FADE_SECONDS, piece.seconds / 3) * rate))
        mix[:, -len(fade) :] *= 10 ** (FADE_DEPTH / 20 * fade**1.5)
    # After a final chord, this only takes away what is left of the room.
    cut = np.linspace(1, 0, int((0.4 if piece.plan.ending == "final" else 0.01) * rate))
    mix[:, -len(cut) :] *= cut
    return mix


def octave_levels(mono: np.ndarray, rate: int) -> np.ndarray:
    """The share of the power in each of `OCTAVES`, in dB."""
    size = rate // 4
    frames = mono[: len(mono) // size * size].reshape(-1, size)
    frames = frames[:: max(1, len(frames) // 100)] * np.hanning(size).astype(np.float32)
    power = np.square(np.abs(fft.rfft(frames))).sum(0)
    hertz = fft.rfftfreq(size, 1 / rate)
    sums = np.array([power[(hertz >= c / 2**0.5) & (hertz < c * 2**0.5)].sum() for c in OCTAVES])
    return 10 * np.log10(sums / (sums.sum() + 1e-20) + 1e-9)


def _equalised(mix: np.ndarray, piece: Piece, rate: int, rng: random.Random) -> np.ndarray:
    """Part of the way to the genre's spectrum, within the era's band, and never twice the same."""
    genre, era = piece.genre, piece.era
    shortfall = np.array(genre.spectrum) - octave_levels(mix.mean(0), rate)
    shortfall[-1] = shortfall[-2]  # the top octave is not all there at every rate
    # What a piece leaves out on purpose is not made up for.
    balance = genre.balance * (0.3 if piece.left_out else 1)
    if all(track.instrument.is_kit for track in piece.tracks):
        balance = 0  # a genre's spectrum is that of its notes, and would make a rattle thump
    decibels = np.clip(balance * shortfall, -MAX_CUT, MAX_BOOST)
    decibels += np.array([rng.gauss(0, 1.5) for _ in OCTAVES]) + rng.gauss(0, 0.4) * np.arange(10)
    size = rate // 6
    hertz = np.maximum(fft.rfftfreq(size, 1 / rate), 1)
    gains = 10 ** (np.interp(np.log(hertz), np.log(OCTAVES), decibels) / 20)
    gains /= np.sqrt((1 + (era.low / hertz) ** 4) * (1 + (hertz / era.high) ** 6))
    # Minimum phase, as an analogue equaliser has: nothing sounds ahead of a drum hit.
    cepstrum = fft.irfft(np.log(gains), size)
    cepstrum[1 : size // 2] *= 2
    cepstrum[size // 2 + 1 :] = 0
    response = fft.irfft(np.exp(fft.rfft(cepstrum)), size)[: size // 2].astype(np.float32)
    return signal.oaconvolve(mix, response[None], axes=1)[:, : mix.shape[1]]


def _widened(mix: np.ndarray, decibels: float, rate: int) -> np.ndarray:
    """With the side nearer to that level under the mid, and the bass central. The sum is kept."""
    mid = mix.mean(0, keepdims=True)
    side = filtered(mix[:1] - mid, 140, "highpass", rate)
    now = dynamics.playing_level(side, rate) / dynamics.playing_level(mid, rate)
    side *= min(2.5, (10 ** (decibels / 20) / now) ** 0.8)
    return np.concatenate([mid + side, mid - side])


def _add_noise(mix: np.ndarray, piece: Piece, rate: int, rng: np.random.Generator) -> None:
    """The rumble of a room, the hiss of tape, and the dust on a record."""
    era = piece.era
    white = (rng.random(mix.shape, np.float32) - 0.5) * (12**0.5 * LEVEL)
    rumble = filtered(white[:1, ::-1], (25, 70), "bandpass", rate, 1)
    mix += rumble * (LEVEL * 10 ** (rng.uniform(*ROOM_TONE) / 20) / rumble.std())
    noise = white * 10 ** (era.hiss / 20)
    if era.dust is not None:
        specks = rng.integers(mix.shape[1], size=10 * mix.shape[1] // rate)
        noise[:, specks] += rng.laplace(0, 35 * LEVEL * 10 ** (era.dust / 20), len(specks))
    mix += filtered(noise, 5000, "lowpass", rate, 1)
