"""Estimating a recording's key and chords, from its partials."""

import itertools
import math

import numpy as np
import torch

from melody_hf.analysis.beats import Beat, estimate_beat
from melody_hf.analysis.paths import best_path
from melody_hf.analysis.spectrogram import tiles
from melody_hf.audio import registers
from melody_hf.audio.descriptors import LOWEST_NOTE
from melody_hf.audio.loudness import gain_to_working_level
from melody_hf.audio.rates import ANALYSIS_RATE, TOKEN_HOP, TOKEN_RATE
from melody_hf.checks import MAX_BARS
from melody_hf.music.chords import NO_CHORD, Bar, Chord, Slot, format_chords
from melody_hf.music.keys import Key
from melody_hf.music.plan import Plan, Section

MARGIN = 3  # frames
BASS_NOTES, NOTES = 24, 66  # counted from `LOWEST_NOTE`
# What each quality must win by, since overtones and passing notes suggest the richer ones.
PENALTIES = {"": 0.0, "m": 0.0, "7": 0.05, "m7": 0.05, "maj7": 0.07, "dim": 0.06, "sus4": 0.08}
CHORDS = [Chord(root, quality) for root in range(12) for quality in PENALTIES]
BASS_WEIGHT, IN_KEY = 0.25, 0.06
LISTENER_WEIGHT, TONE_WEIGHT = 0.25, 0.2  # of its logits; of a chord's notes against its root
CHANGE_COSTS = (0.08, 0.3, 0.5)  # on a bar line, in the middle of a bar, and on another beat
FREE_STEP, FREE_COSTS = 5, (0.5, 0.5, 0.5)  # with no beat: frames in a step, and a change's costs
LEAST_TONE = 0.25  # the strength of notes under which a beat has no chord
LEAST_CLARITY = 0.2  # by which the notes must stand out more than those of noise do, for a key


def analyze(mono: np.ndarray) -> Plan:
    """The key and the chords on one steady beat, of samples at `ANALYSIS_RATE`."""
    beat = estimate_beat(mono, ANALYSIS_RATE)
    return plan_on_beat(mono, beat) if beat else plan_without_beat(mono)


def plan_without_beat(mono: np.ndarray, tuning: float = 0.0) -> Plan:
    """Each chord is written as a bar."""
    notes = _notes(mono, tuning)
    if (tonic := _scale(notes)) is None:
        return Plan()
    steps = _chords(notes, np.arange(0, len(notes) + 1, FREE_STEP), 1, tonic, FREE_COSTS)
    bars = [bar for bar, _ in itertools.groupby(steps) if bar != (NO_CHORD,)][:MAX_BARS]
    key = _key(tonic, notes, steps)
    return Plan(key=key.name, sections=[Section(None, len(bars), format_chords(bars, key))])


def plan_on_beat(mono: np.ndarray, beat: Beat | None) -> Plan:
    """The key, and the chords if the `beat` is known."""
    notes = _notes(mono)
    return _plan(notes, notes, beat, 0.0, whole_bars=False)


def key_and_chords(
    mono: np.ndarray, logits: np.ndarray, edges: np.ndarray, beats: int, tuning: float
) -> tuple[Key | None, list[Bar]]:
    """For bars of so many `beats`, between the seconds `edges`. Neither, if no notes stand out.

    `logits` are the listener's `chords`.
    """
    notes = _notes(mono, tuning)
    if (tonic := _scale(notes)) is None:
        return None, []
    roots, classes = _by_beat(logits, edges * TOKEN_RATE).transpose(1, 0, 2)
    heard = [roots[:, c.root] + TONE_WEIGHT * classes[:, list(c.classes)].sum(1) for c in CHORDS]
    hints = LISTENER_WEIGHT * np.stack(heard, 1)
    bars = _chords(notes, edges * TOKEN_RATE, beats, tonic, CHANGE_COSTS, hints)
    return _key(tonic, notes, bars), bars


def plan_around(before: np.ndarray, after: np.ndarray, start: float, beat: Beat | None) -> Plan:
    """The key around a gap at `start`, and the chords before it, to the end of their bar."""
    notes = _notes(before)
    origin = start - len(before) / ANALYSIS_RATE
    return _plan(notes, np.concatenate([notes, _notes(after)]), beat, origin, whole_bars=True)


def _plan(
    notes: np.ndarray, for_key: np.ndarray, beat: Beat | None, origin: float, whole_bars: bool
) -> Plan:
    """`notes` begin at `origin`, in the time of `beat`."""
    tonic = _scale(for_key)
    if beat is None:
        return Plan(key=None if tonic is None else _key(tonic, for_key, []).name)
    beats, bar = beat.beats_per_bar, beat.beats_per_bar * 60 / beat.bpm
    first = origin + (beat.first_beat - origin + 0.1) % bar - 0.1
    first = origin if abs(first - origin) < 0.03 and not whole_bars else first
    first -= bar * (first - origin > 0.1)  # the recording starts within a bar
    length = min(MAX_BARS, (origin + len(notes) / TOKEN_RATE - first) / bar)
    length = max(1, math.ceil(length)) if whole_bars else max(0.01, round(length, 3))
    edges = (first - origin + np.arange(math.ceil(length) * beats + 1) * bar / beats) * TOKEN_RATE
    bars = []
    if tonic is not None and len(notes):
        bars = _chords(notes, edges, beats, tonic, CHANGE_COSTS)
    key = None if tonic is None else _key(tonic, for_key, bars)
    section = Section(None, length, format_chords(bars, key) if bars else None)
    bpm = beat.bpm if whole_bars else round(beat.bpm, 3)
    return Plan(bpm, key.name if key else None, f"{beats}/4", [section], first_beat=round(first, 4))


def _notes(mono: np.ndarray, tuning: float = 0.0) -> np.ndarray:
    """(frames, NOTES): the partials, less a share for the overtones of lower ones."""
    frames = len(mono) // TOKEN_HOP
    notes, gain = np.empty((frames, NOTES), np.float32), gain_to_working_level(mono)
    for read, kept, written in tiles(frames, MARGIN):
        audio = torch.from_numpy(gain * mono[None, read.start * TOKEN_HOP : read.stop * TOKEN_HOP])
        notes[written] = registers.partials(audio, tuning)[0, kept, :NOTES].numpy()
    # A note lasts; a drum's peaks do not.
    notes[1:] = np.minimum(notes[1:], 2 * notes[:-1])
    for interval, share in ((19, 0.35), (28, 0.2)):
        notes[:, interval:] = np.maximum(notes[:, interval:] - share * notes[:, :-interval], 0)
    return notes**1.5


def _classes(notes: np.ndarray) -> np.ndarray:
    """(..., notes from `LOWEST_NOTE`) -> (..., 12)."""
    return notes @ np.eye(12)[(LOWEST_NOTE + np.arange(notes.shape[-1])) % 12]


def _template(classes: tuple[int, ...]) -> np.ndarray:
    row = np.isin(range(12), classes) - len(classes) / 12
    return row / np.linalg.norm(row)


def _scale(notes: np.ndarray) -> int | None:
    """The tonic of the major scale that fits best."""
    if len(notes) < TOKEN_RATE:
        return None
    totals, of_noise = notes.sum(0), 0.7 / math.sqrt(len(notes) / TOKEN_RATE)
    smooth = np.convolve(np.pad(totals, 2, "edge"), np.ones(5) / 5, "valid")
    unevenness = np.abs(totals - smooth).sum()
    if unevenness <= (of_noise + LEAST_CLARITY) * totals.sum():
        return None
    profile = _classes(totals)
    # The pentatonic notes are the commonest in both modes.
    weights = np.array([1, 0, 0.9, 0, 1, 0.75, 0, 1, 0, 1, 0, 0.75])
    return int(np.argmax([np.roll(weights, tonic) @ np.sqrt(profile) for tonic in range(12)]))


def _key(major_tonic: int, notes: np.ndarray, bars: list[Bar]) -> Key:
    """Of the scale's two keys, the one whose tonic the bass and the chords dwell on."""
    bass, upper = _classes(notes[:, :BASS_NOTES]).sum(0), _classes(notes).sum(0)
    roots = [getattr(slot, "root", None) for bar in bars for slot in bar if slot != NO_CHORD]

    def weight(key: Key) -> float:
        triad = list(Chord(key.tonic, "m" * (key.mode == "minor")).classes)
        ends = 0.1 * [*roots[:1], *roots[-1:]].count(key.tonic)
        sounding = bass[key.tonic] / (bass.sum() + 1e-9) + upper[triad].sum() / upper.sum()
        return float(sounding + ends + roots.count(key.tonic) / max(1, len(roots)))

    return max((Key(major_tonic, "major"), Key((major_tonic + 9) % 12, "minor")), key=weight)


def _by_beat(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The mean of the rows between each two frames, or zeros where there are none."""
    totals = np.concatenate([np.zeros((1, *values.shape[1:])), values.cumsum(0, dtype=float)])
    frames = np.rint(edges).astype(int).clip(0, len(values))
    return (np.diff(totals[frames], axis=0).T / np.diff(frames).clip(1)).T


def _chords(
    notes: np.ndarray,
    edges: np.ndarray,
    beats: int,
    tonic: int,
    change_costs: tuple[float, ...],
    hints: np.ndarray | float = 0.0,
) -> list[Bar]:
    """The likeliest path through the chords, for beats between the frames `edges`."""
    by_beat = _by_beat(notes, edges)
    upper, bass = np.sqrt(_classes(by_beat)), _classes(by_beat[:, :BASS_NOTES])
    upper -= upper.mean(1, keepdims=True)
    strength = np.linalg.norm(upper, axis=1)
    usual = np.median(strength) + 1e-9
    scale = set(Key(tonic, "major").classes())
    priors = [IN_KEY * (set(c.classes) <= scale) - PENALTIES[c.quality] for c in CHORDS]
    templates = np.stack([_template(chord.classes) for chord in CHORDS], 1)
    fits = upper @ templates / (strength[:, None] + 0.2 * usual)
    shares = bass / (bass.sum(1, keepdims=True) + 0.1 * by_beat.sum(1, keepdims=True) + 1e-9)
    fits += BASS_WEIGHT * shares[:, [chord.root for chord in CHORDS]] + priors + hints
    places = np.arange(len(fits)) % beats
    costs = np.select([places == 0, 2 * places == beats], change_costs[:2], change_costs[2])
    slots: list[Slot] = [CHORDS[index] for index in best_path(fits, costs)]
    has_frames = np.diff(np.rint(edges).clip(0, len(notes))).reshape(-1, beats).any(1)
    is_toneless = (strength.reshape(-1, beats).max(1) < LEAST_TONE * usual) & has_frames
    return [
        (NO_CHORD,) if toneless else tuple(slots[bar * beats : (bar + 1) * beats])
        for bar, toneless in enumerate(is_toneless)
    ]
