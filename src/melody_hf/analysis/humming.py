"""A tune from a recording of one voice, whistle or instrument."""

import itertools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from melody_hf.analysis.paths import cheapest_cuts
from melody_hf.music.keys import Key

RATE, WINDOW, HOP = 24_000, 768, 240
FRAME_RATE = RATE / HOP
LOWEST_HERTZ, HIGHEST_HERTZ = 65, 3200
MOST_APERIODIC = 0.4  # YIN's measure, above which a frame has no pitch
QUIETEST = 0.1  # of the loud frames' level
SHORTEST_NOTE = 0.07  # seconds
NOTE_COSTS = np.full(1001, 2.5)  # by its frames: in squared semitones, summed over them
DIP, DIP_FRAMES = 0.55, 12  # a fall to this share of the level on both sides repeats a note
DRIFT_SECONDS = 2.5  # over which a singer's tuning is followed
FOREIGN = 0.4  # semitones by which a note outside the scale must be the nearer one


def hummed_notes(mono: np.ndarray) -> tuple[list[tuple[float, float, int]], float]:
    """Each one's start, end and pitch, and the share of the sound's time that they fill."""
    pitches, levels = track_pitch(mono)
    notes = _in_tune(_notes(pitches, levels))
    sounding = (levels > QUIETEST * np.percentile(levels, 95)).sum() / FRAME_RATE
    return notes, sum(end - start for start, end, _ in notes) / (sounding + 1e-9)


def track_pitch(mono: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's MIDI pitch, or NaN, and its level: YIN (de Cheveigné and Kawahara, 2002)."""
    longest = RATE // LOWEST_HERTZ + 2
    padded = np.pad(mono.astype(float), (WINDOW // 2, WINDOW + longest))
    frames = sliding_window_view(padded, WINDOW + longest)[::HOP]
    tracked = [_yin(part, longest) for part in np.array_split(frames, len(frames) // 512 + 1)]
    pitches, levels = map(np.concatenate, zip(*tracked, strict=True))
    return np.where(levels > QUIETEST * np.percentile(levels, 95), pitches, np.nan), levels


def _yin(frames: np.ndarray, longest: int) -> tuple[np.ndarray, np.ndarray]:
    spectra = np.fft.rfft(frames, 2048) * np.fft.rfft(frames[:, :WINDOW], 2048).conj()
    products = np.fft.irfft(spectra)[:, :longest]
    totals = np.pad(np.square(frames).cumsum(1), ((0, 0), (1, 0)))
    energies = totals[:, WINDOW : WINDOW + longest] - totals[:, :longest]
    differences = (energies[:, :1] + energies - 2 * products)[:, 1:].clip(1e-12)
    lags = np.arange(1, longest)
    curve = differences * lags / differences.cumsum(1)
    before, middle, after = curve[:, :-2], curve[:, 1:-1], curve[:, 2:]
    is_dip = (middle <= before) & (middle < after) & (lags[1:-1] >= RATE / HIGHEST_HERTZ)
    dips = np.where(is_dip, middle, 9)
    # The first dip that is nearly as deep as any: its multiples are as deep by chance.
    index = (dips <= dips.min(1, keepdims=True) + 0.1).argmax(1)
    low, best, high = (differences[np.arange(len(frames)), index + step] for step in range(3))
    lag = index + 2 + ((low - high) / (2 * (low - 2 * best + high) + 1e-12)).clip(-1, 1)
    pitches = np.where(dips.min(1) < MOST_APERIODIC, 69 + 12 * np.log2(RATE / lag / 440), np.nan)
    return pitches, np.sqrt(energies[:, 0].clip(0) / WINDOW)


def _notes(pitches: np.ndarray, levels: np.ndarray) -> list[tuple[float, float, float]]:
    """Each one's start, end and pitch. A slide counts towards the note that it reaches."""
    around = sliding_window_view(np.pad(levels, DIP_FRAMES), 2 * DIP_FRAMES + 1)
    beside = np.minimum(around[:, :DIP_FRAMES].max(1), around[:, -DIP_FRAMES:].max(1))
    is_sung = ~np.isnan(pitches) & (levels > DIP * beside)
    notes, shortest = [], SHORTEST_NOTE * FRAME_RATE
    for sung, run in itertools.groupby(range(len(pitches)), lambda frame: is_sung[frame]):
        frames = list(run)
        if not sung or len(frames) < shortest:
            continue
        line, start = np.median(sliding_window_view(np.pad(pitches[frames], 2, "edge"), 5), 1), 0
        for first, end in itertools.pairwise(cheapest_cuts(line[:, None], NOTE_COSTS)):
            is_slide = end - first < 2 * shortest and np.ptp(line[first:end]) > 0.7
            if end - first >= shortest and not is_slide:
                times = (frames[0] + start) / FRAME_RATE, (frames[0] + end) / FRAME_RATE
                notes.append((*times, float(np.median(line[(2 * first + end) // 3 : end]))))
                start = end
    return notes


def _in_tune(notes: list[tuple[float, float, float]]) -> list[tuple[float, float, int]]:
    """Rounded to semitones of the singer's own tuning, which may be off and may drift."""
    if not notes:
        return []
    starts, ends, pitches = np.array(notes).T
    weights = (ends - starts) * np.exp(-np.abs(starts[:, None] - starts) / DRIFT_SECONDS)
    tuning = np.unwrap(np.angle(weights @ np.exp(2j * np.pi * pitches))) / (2 * np.pi)
    tuning -= np.round(np.median(tuning))
    options = np.floor(pitches - tuning).astype(int)[:, None] + [0, 1]
    errors = np.abs(options - (pitches - tuning)[:, None])
    # A note between two pitches is likelier to mean the one in the tune's scale.
    scales = (Key(tonic, "major").classes() for tonic in range(12))
    in_scales = [errors + FOREIGN * ~np.isin(options % 12, scale) for scale in scales]
    errors = min(in_scales, key=lambda each: each.min(1).sum())
    tuned: list[tuple[float, float, int]] = []
    for start, end, pitch in zip(starts, ends, options[:, 0] + errors.argmin(1), strict=True):
        if tuned and tuned[-1][1:] == (start, pitch):  # vibrato, and no new note
            start = tuned.pop()[0]
        tuned.append((start, end, int(pitch)))
    return tuned
