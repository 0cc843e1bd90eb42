"""What the listener learns from: spectrograms with their exact beats, sections, chords and tune.

They are a prepared corpus's clips, and scores that a soundfont plays. The corpus has little of
people's writing, no singer, and few takes of one player or with no drums; those scores add them.
"""

import math
import random
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.signal import lfilter

from melody_hf.analysis.spectrogram import spectrogram
from melody_hf.audio.loudness import rms
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.corpus.composer.compose import compose_piece
from melody_hf.corpus.sources.manifest import Library
from melody_hf.corpus.style import load_styles
from melody_hf.data.dataset import PreparedDataset
from melody_hf.data.stored_scores import StoredStaff
from melody_hf.music.chords import Chord
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.plan import PARTS, Plan, chords_in_beats, melody_in_beats, sections_in_beats
from melody_hf.music.score import Score
from melody_hf.music.score_beats import bar_lines, steady_beats
from melody_hf.music.staves import note_rows

FLOOR, STEP = 0.05, 0.28  # a magnitude is kept in a byte, as log(1 + magnitude / FLOOR) / STEP
SUNG = 0.2  # the share of tunes that a voice sings, alone or with the lead
# Who plays a score, with each one's share. With no parts, one player has only its tune.
LINEUPS = {PARTS: 4, PARTS[:3]: 3, PARTS[:2]: 2, (): 5, PARTS[1:]: 0.5, ("harmony",): 1}
SCORED_STYLES = ("violin-and-piano", "violin-and-piano", "string-quartet", "hymn")
EXCERPT = 60  # seconds of a score
WOODBLOCK = 76


class Clip(NamedTuple):
    """Its times are in seconds."""

    levels: np.ndarray  # (T, 2 BANDS + BINS) bytes
    beats: np.ndarray
    accents: np.ndarray  # of each: 1 on a bar line, and 2 at the start of a section
    has_form: bool  # whether its sections are known
    chords: np.ndarray  # a row for each: its start, its end, its root, and a bit for each class
    tune: np.ndarray  # a row for each note: its start, its end and its pitch


def from_corpus(data: PreparedDataset, index: int) -> Clip:
    rng = np.random.default_rng(index)
    plan, score, start = data.plan(index), data.stored_score(index), data.start(index)
    beats = np.array(score.beats) - start if score.beats else steady_beats(plan)
    staves = [staff._replace(notes=staff.notes - [start, 0, 0, 0]) for staff in score.staves]
    audio, tune = data.audio(index), tune_in(staves, plan, beats)
    if len(tune) and rng.random() < SUNG:
        audio = audio + sing(tune, len(audio), rng) * rms(audio) * rng.uniform(0.4, 1.3)
    return labelled(audio, plan, beats, tune)


def from_soundfont(score: Score, font: Path, rng: np.random.Generator) -> Clip | None:
    """An excerpt, with some of its parts and often with other instruments. None if it is silent."""
    start = rng.uniform(-10, max(0, score.duration - EXCERPT) + 10)
    start = np.clip(start, -0.5, max(-0.5, score.duration - EXCERPT))
    beats, looseness, staves = np.array(score.beats) - start, 0.025 * rng.random() ** 2, []
    for staff in score.staves:
        notes = note_rows(staff) - [start, 0, 0, 0]
        notes[:, 0] += rng.normal(0, looseness, len(notes))
        notes = notes[(notes[:, 0] > 0) & (notes[:, 0] < EXCERPT)]
        staves.append(StoredStaff(staff.instrument, staff.part, notes))
    shares = np.array(list(LINEUPS.values()))
    parts = list(LINEUPS)[rng.choice(len(shares), p=shares / shares.sum())]
    tune = tune_in(staves, score.plan, beats)
    is_sung, is_recast = len(tune) and rng.random() < SUNG * (1 if parts else 2), rng.random() < 0.6
    if not parts and len(tune):
        tune[:, 2] -= 12 * round((np.median(tune[:, 2]) - rng.uniform(54, 78)) / 12)
        lengths = (tune[:, 1] - tune[:, 0]) * rng.uniform(0.7, 1.05)
        notes = np.stack([tune[:, 0], lengths, tune[:, 2], rng.normal(90, 5, len(tune))], 1)
        staves, parts, is_recast = [StoredStaff("flute", "lead", notes)], ("lead",), True
    elif not parts:  # a metronome
        clicks = beats[(beats > 0) & (beats < EXCERPT), None] * [1, 0, 0, 0]
        clicks += [0, 0.05, rng.choice([WOODBLOCK, 37, 42, 56, 36]), 100]
        staves, parts = [StoredStaff("drums", "drums", clicks)], ("drums",)
    elif "lead" not in parts:
        tune, is_sung = tune[:0], False
    staves = [s for s in staves if s.part in parts and not (is_sung and s.part == "lead")]
    seconds = min(EXCERPT, score.duration - start) + 1
    audio = play(staves, font, round(seconds * ANALYSIS_RATE), is_recast, rng)
    if is_sung:
        audio += sing(tune, len(audio), rng) * (rms(audio) + 1e-3) * rng.uniform(0.7, 2)
    return labelled(audio, score.plan, beats, tune) if rms(audio) > 1e-4 else None


def draw_score(library: Library, rng: np.random.Generator) -> Score:
    """A third each are bands' MIDI files, scores of songs, hymns and quartets, and the corpus's."""
    kind, styles = rng.integers(3), load_styles()
    while kind == 0:
        files = [*library.files("freedoom"), *library.files("freedoom-attic")]
        if score := read_on_its_grid(files[rng.integers(len(files))]):
            return score
    while True:
        style = styles[rng.choice(SCORED_STYLES if kind == 1 else list(styles))]
        piece = compose_piece(style, library, random.Random(rng.random()))
        if piece.sources or kind == 2:
            return piece.score


@cache
def read_on_its_grid(path: Path) -> Score | None:
    """None if it was played with no regard to its beats."""
    try:
        score = Score.load(path)
    except ValueError:
        return None
    halves = 2 * score.beats_at([note.start for staff in score.staves for note in staff.notes])
    return score if np.mean(np.abs(halves - halves.round()) < 0.1) > 0.4 else None


def tune_in(staves: Sequence[StoredStaff], plan: Plan, beats: np.ndarray) -> np.ndarray:
    """The leads' notes that play the plan's tune."""
    notes = np.concatenate([np.zeros((0, 4)), *(s.notes for s in staves if s.part == "lead")])
    written = np.reshape(list(melody_in_beats(plan)), (-1, 3))
    if not (len(notes) and len(written)):
        return np.zeros((0, 3))
    late = np.abs(np.interp(notes[:, 0], beats, range(len(beats))) - written[:, :1])
    steps = np.abs(notes[:, 2] - written[:, 2:])
    misses = late + (steps % 12 > 0) + steps / 240
    tune = notes[np.unique(misses.argmin(1)[misses.min(1) < 0.35]), :3]
    tune = tune[tune[:, 0].argsort()]
    tune[:, 1] = np.minimum(tune[:, 0] + tune[:, 1].clip(0.1), [*tune[1:, 0], np.inf][: len(tune)])
    return tune[tune[:, 1] > tune[:, 0] + 0.02]


def labelled(audio: np.ndarray, plan: Plan, beats: np.ndarray, tune: np.ndarray) -> Clip:
    levels = (torch.cat(spectrogram(audio), 1) / FLOOR).log1p().div(STEP).round().byte().numpy()
    numbers, firsts = np.arange(len(beats)), [first for first, _ in sections_in_beats(plan)]
    accents = sum(np.isin(numbers, np.round(lines, 3)) for lines in (bar_lines(plan), firsts))
    chords = [
        (*np.interp([start, end], numbers, beats), chord.root, sum(2**c for c in chord.classes))
        for start, end, chord in chords_in_beats(plan)
        if isinstance(chord, Chord)
    ]
    has_form = all(section.kind for section in plan.sections)
    return Clip(levels, beats, accents, has_form, np.reshape(chords, (-1, 4)), tune)


@cache
def synthesizer(font: Path) -> Any:
    import fluidsynth

    settings = {"synth.reverb.active": 0, "synth.chorus.active": 0, "synth.polyphony": 48}
    synth = fluidsynth.Synth(0.3, ANALYSIS_RATE, channels=32, **settings)
    synth.sfload(str(font), True)
    return synth


def play(
    staves: Sequence[StoredStaff],
    font: Path,
    length: int,
    is_recast: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    synth, events = synthesizer(font), []
    synth.system_reset()
    for channel, staff in enumerate(staves[:32]):
        kind = INSTRUMENTS[staff.instrument]
        if is_recast and staff.part != "drums":
            others = [each for each in INSTRUMENTS.values() if staff.part in each.parts]
            kind = others[rng.integers(len(others))]
        if synth.program_select(channel, 1, 128 * kind.is_kit, kind.program):
            synth.program_select(channel, 1, 128 * kind.is_kit, 0)
        synth.cc(channel, 7, int(rng.uniform(80, 110) + 15 * (staff.part == "lead")))
        for start, held, pitch, velocity in staff.notes.tolist():
            key = channel, int(pitch)
            events += [(start, int(velocity), *key), (start + 0.98 * held, 0, *key)]
    audio, filled = np.zeros(length, np.float32), 0
    for time, velocity, channel, pitch in [*sorted(events), (math.inf, 0, 0, 0)]:
        if (until := int(min(time * ANALYSIS_RATE, length))) > filled:
            audio[filled:until], filled = synth.get_samples(until - filled)[::2] / 32_768, until
        synth.noteon(channel, pitch, velocity)
    return audio


def sing(tune: np.ndarray, length: int, rng: np.random.Generator) -> np.ndarray:
    """An unsteady voice of level one, with slides, vibrato, breath and a new vowel on each note."""
    rate, hop = 200, ANALYSIS_RATE // 200
    times = np.arange(length // hop + 1) / rate
    note = (np.searchsorted(np.sort(tune[:, 0]), times, "right") - 1).clip(0)

    def eased(values: np.ndarray, seconds: float) -> np.ndarray:
        kept = math.exp(-1 / (seconds * rate))
        return values[0] + lfilter([1 - kept], [1, -kept], values - values[0])

    starts, ends, aims = (tune + rng.normal(0, [0.01, 0.02, 0.15], tune.shape))[note].T
    since, is_open = times - starts, (starts < times) & (times < ends - rng.uniform(0, 0.08))
    scoop = rng.exponential(0.6, len(tune))[note] * np.exp(-since.clip(0) / 0.05)
    vibrato = rng.uniform(0, 0.7) * np.sin(rng.uniform(28, 42) * times) * (3 * since).clip(0, 1)
    pitch = eased(aims - scoop, rng.uniform(0.005, 0.035)) + vibrato
    level = eased(is_open * rng.uniform(0.5, 1, len(tune))[note], rng.uniform(0.008, 0.04))
    hertz = 440 * 2 ** ((pitch - 69) / 12)
    harmonics = np.arange(1, max(2, min(24, int(11_000 / hertz.max()))))
    partials = 440 * 2 ** ((tune[:, 2:] - 69) / 12) * harmonics
    formants = rng.uniform([300, 900, 2300], [900, 2200, 3400], (len(tune), 1, 3))
    gains = 1 + rng.uniform(0, 5) * np.exp(-np.square((partials[..., None] - formants) / 200)).sum(
        2
    )
    cycle = np.sin(np.outer(harmonics, np.arange(1024) * np.pi / 512))
    vowels = gains / harmonics ** rng.uniform(0.8, 2.5) @ cycle
    vowels /= vowels.std(1, keepdims=True)
    phase = (np.cumsum(hertz.repeat(hop)) * (1024 / ANALYSIS_RATE)).astype(int) % 1024
    breath = rng.uniform(0, 0.1) * rng.standard_normal(len(phase), np.float32)
    voice = ((vowels[note.repeat(hop), phase] + breath) * level.repeat(hop))[:length]
    return (voice / (rms(voice) + 1e-6)).astype(np.float32)
