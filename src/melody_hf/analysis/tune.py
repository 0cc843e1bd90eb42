"""The notes of a recording's tune, whether a band plays around it or not."""

import itertools

import numpy as np
from scipy.special import expit, log_softmax

from melody_hf.analysis.humming import hummed_notes
from melody_hf.analysis.listener import KEYS, LOWEST_KEY
from melody_hf.analysis.paths import best_path
from melody_hf.analysis.spectrogram import Spectrogram
from melody_hf.audio.rates import ANALYSIS_RATE, TOKEN_RATE
from melody_hf.music.tunes import TuneNote

Played = list[tuple[float, float, int]]  # each note's start and end in seconds, and its pitch

CHANGE_COST, REST_COST = 1.5, 4.0  # in logits: of a new note, and of each frame with none
REPEAT = 0.5  # the probability at which a held key is struck again
SHORTEST_NOTE = 2  # frames
LONGEST_SOLO, PROBE = 300, 12  # seconds: of a lone voice, and in which it is told from a band
LEAST_FILLED, LEAST_AGREEMENT = 0.75, 0.8
HIGHEST_BASS = 57
USUAL_BPM = 100.0


def tune_of(mono: np.ndarray, heard: Spectrogram, logits: np.ndarray) -> tuple[Played, bool]:
    """Its notes, and whether they sound alone. A lone voice is followed more finely, by YIN."""
    notes = notes_in_mix(logits)
    if len(mono) <= LONGEST_SOLO * ANALYSIS_RATE and _is_alone(mono, heard, notes):
        return hummed_notes(mono)[0], True
    return notes, False


def notes_in_mix(logits: np.ndarray) -> Played:
    """Of the listener's `tune`."""
    keys, onsets = logits.transpose(2, 0, 1)
    fits = log_softmax(np.pad(keys, ((0, 0), (0, 1)), constant_values=-REST_COST), 1)
    path = best_path(fits, CHANGE_COST)
    struck = expit(onsets[np.arange(len(path)), path.clip(max=KEYS - 1)])
    is_new = np.diff(path, prepend=-1) != 0
    is_peak = (struck > REPEAT) & (struck > np.roll(struck, 1)) & (struck >= np.roll(struck, -1))
    is_new |= is_peak & ~np.roll(is_new, 1)
    return [
        (start / TOKEN_RATE, end / TOKEN_RATE, LOWEST_KEY + int(path[start]))
        for start, end in itertools.pairwise([*np.flatnonzero(is_new).tolist(), len(path)])
        if path[start] < KEYS and end - start >= SHORTEST_NOTE
    ]


def _is_alone(mono: np.ndarray, heard: Spectrogram, notes: Played) -> bool:
    """Whether one pitch fills the loudest passage, and is the listener's tune, not its bass."""
    totals = np.pad(heard.pitches.sum(1).numpy().cumsum(), (1, 0))
    span = min(PROBE * TOKEN_RATE, len(totals) - 1)
    start = (totals[span:] - totals[:-span]).argmax() / TOKEN_RATE
    hummed, filled = hummed_notes(mono[round(start * ANALYSIS_RATE) :][: PROBE * ANALYSIS_RATE])
    times = np.arange(0, PROBE, 1 / TOKEN_RATE)
    lone, tune = _pitches_at(hummed, times), _pitches_at(notes, start + times)
    is_too_low = lone < LOWEST_KEY  # for the listener, which may hear its octave or nothing
    # It may miss a whistle too. In between, a pitch that it does not hear is a bass or a chord's.
    is_judged = ~np.isnan(lone + np.where(is_too_low | (lone > HIGHEST_BASS), tune, 0))
    agrees = (np.abs(tune - lone - 12 * is_too_low) <= 1)[is_judged]
    return filled >= LEAST_FILLED and agrees.sum() >= LEAST_AGREEMENT * len(agrees)


def _pitches_at(notes: Played, times: np.ndarray) -> np.ndarray:
    pitches = np.full(len(times), np.nan)
    for start, end, pitch in notes:
        pitches[(start <= times) & (times < end)] = pitch
    return pitches


def on_grid(starts: np.ndarray, ends: np.ndarray, pitches: np.ndarray) -> list[TuneNote]:
    """Notes whose times are in beats, moved to sixteenths, or to triplets if they swing."""

    def straight(beats: np.ndarray) -> np.ndarray:
        halves = np.round(2 * beats) / 2
        return np.where(np.abs(beats - halves) < 0.16, halves, np.round(4 * beats) / 4)

    def in_threes(beats: np.ndarray) -> np.ndarray:
        return np.round(3 * beats) / 3

    misses = [np.abs(grid(starts) - starts).sum() for grid in (straight, in_threes)]
    grid, step = (in_threes, 1 / 3) if misses[1] < 0.8 * misses[0] else (straight, 1 / 4)
    firsts = grid(starts)
    lengths = np.maximum(grid(ends) - firsts, step)
    return list(map(TuneNote, firsts.tolist(), lengths.tolist(), pitches.astype(int).tolist()))


def tempo_of(onsets: np.ndarray, near: float | None) -> tuple[float, float]:
    """The tempo whose beats and half beats the notes fall on, and the time of the first beat."""
    if len(onsets) < 3:
        return near or USUAL_BPM, onsets[0]
    tempi = (near or USUAL_BPM) * 2 ** np.linspace(-0.75, 0.75, 1501)
    turns = np.exp(2j * np.pi * np.outer(tempi / 60, onsets - onsets[0]))
    fits = np.abs(turns.mean(1)) + np.abs((turns**2).mean(1)) + 0.5 * np.abs((turns**4).mean(1))
    best = (fits - np.log2(tempi / (near or USUAL_BPM)) ** 2).argmax()
    late = np.angle((turns[best] ** 2).mean()) / (4 * np.pi) * 60 / tempi[best]
    return float(tempi[best]), onsets[0] + late
