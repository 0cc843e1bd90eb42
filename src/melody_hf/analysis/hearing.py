"""`hear`: a recording's beats, tuning, key, chords, sections and tune."""

import dataclasses
import itertools
import math

import numpy as np

from melody_hf.analysis.harmony import key_and_chords, plan_without_beat
from melody_hf.analysis.listener import Logits, listen
from melody_hf.analysis.sections import find_sections
from melody_hf.analysis.spectrogram import Spectrogram, find_tuning, spectrogram
from melody_hf.analysis.tracking import Pulse, find_bars, track
from melody_hf.analysis.tune import Played, on_grid, tempo_of, tune_of
from melody_hf.audio.channels import to_mono
from melody_hf.audio.loudness import SILENCE, rms
from melody_hf.audio.rates import ANALYSIS_RATE, TOKEN_RATE
from melody_hf.audio.read import Audio
from melody_hf.checks import MAX_BARS
from melody_hf.music.chords import Bar, Chord, format_chords
from melody_hf.music.keys import parse_key
from melody_hf.music.midi_export import VELOCITY, block_chord
from melody_hf.music.notes import class_weights, estimate_key
from melody_hf.music.plan import Plan, Section, chords_in_beats
from melody_hf.music.score import Score, ScoreNote, Staff
from melody_hf.music.tempo_map import interpolate
from melody_hf.music.tunes import Tune, TuneNote, excerpt, format_tune, parse_tune
from melody_hf.notices import warn

STEADY = 0.012  # seconds by which the beats of one tempo stray from it, as a root mean square
AT_THE_START = 0.03  # seconds within which a beat is taken to start the recording
QUIET = 0.02  # of the mean level; beats start with the first louder frame, and end with the last
LONGEST_MELODY = 600  # seconds
LEAST_TUNE = 0.15  # of a melody's recording must have a tune
REGISTER = (55, 86)  # a melody whose middle lies outside is moved by octaves
RELEASE = 0.05  # seconds by which a note is let go before its written end


@dataclasses.dataclass(frozen=True)
class Heard:
    """What a recording plays. With no beat, it has no `beats`, no `downbeats` and no `score`.

    beats, downbeats: in seconds, from the first sound to the last.
    tuning: cents above A = 440 Hz, from -50 to 50.
    plan: the key, chords, sections and tune, in beats, at the mean tempo. A bar with fewer beats
        than the others ends a section.
    score: that plan on the beats as they were played, from bar 1, which may start before the
        recording does. Its one staff is the tune, as it was played.
    tune: that tune's notes, also where there is no beat.
    is_alone: whether it is one voice or instrument that plays one note at a time. Then the
        plan has no chords.
    """

    beats: np.ndarray
    downbeats: np.ndarray
    beats_per_bar: int
    tuning: float
    plan: Plan
    score: Score | None
    tune: Played = dataclasses.field(default_factory=list, repr=False)
    is_alone: bool = False


def hear(mono: np.ndarray) -> Heard:
    """Of (N,) samples at `ANALYSIS_RATE`."""
    none = np.zeros(0)
    if rms(mono) < SILENCE:
        return Heard(none, none, 4, 0.0, Plan(), None)
    tuning = find_tuning(mono)
    heard = spectrogram(mono, tuning)
    logits = listen(heard)
    tune, is_alone = tune_of(mono, heard, logits.tune)
    if (pulse := track(logits.beats)) is None:
        return Heard(none, none, 4, tuning, plan_without_beat(mono, tuning), None, tune, is_alone)
    metre, downbeats = find_bars(pulse.accents)
    beats, lines = _grid(pulse, downbeats, metre, len(mono) / ANALYSIS_RATE)
    plan = _plan(mono, heard, logits, beats, lines, metre, tuning, tune, is_alone)
    notes = [ScoreNote(start, end - start, pitch, VELOCITY) for start, end, pitch in tune]
    score = Score([Staff("piano", "lead", notes)], plan, beats.tolist())
    sounding = _sounding(heard, beats)
    downbeats = np.intersect1d(sounding, beats[lines[:-1].astype(int)])
    return Heard(sounding, downbeats, metre, tuning, plan, score, tune, is_alone)


def transcribe(audio: Audio, bpm: float | None = None) -> Tune:
    """A recording's tune, from the bar in which it starts.

    A lone voice states no metre, so its bar 1 starts with its first note, and `bpm` says near which
    tempo to look for its beat.
    """
    if audio.seconds > LONGEST_MELODY:
        raise ValueError(f"The melody lasts {audio.seconds:.0f} s. Cut it to {LONGEST_MELODY} s.")
    heard = hear(to_mono(audio))
    starts, ends, pitches = np.reshape(heard.tune, (-1, 3)).T
    if (ends - starts).sum() <= (0 if heard.is_alone else LEAST_TUNE * audio.seconds):
        raise ValueError(
            "The melody's recording has no clear tune. Give a passage in which the tune stands "
            "out, hum or play it alone, or give a MIDI file."
        )
    middle = np.median(pitches)
    too_low, too_high = max(0, REGISTER[0] - middle), max(0, middle - REGISTER[1])
    shift = 12 * (math.ceil(too_low / 12) - math.ceil(too_high / 12))
    if heard.score and not heard.is_alone:
        plan, notes = heard.plan, _in_whole_bars(heard.plan)
        notes = [note._replace(pitch=note.pitch + shift) for note in notes]
        key = parse_key(plan.key) if plan.key else None
        return Tune(notes, round(plan.bpm or 0, 2), key, plan.time_signature)
    tempo, origin = tempo_of(starts, bpm)
    firsts, lasts = ((times - origin).clip(0) * tempo / 60 for times in (starts, ends + RELEASE))
    notes = on_grid(firsts, lasts, pitches + shift)
    return Tune(notes, round(tempo, 2), estimate_key(class_weights(notes)), None)


def with_chords(score: Score) -> Score:
    """With a second staff that holds each of its plan's chords."""
    notes = []
    for first, last, chord in chords_in_beats(score.plan):
        start, end = score.seconds_at([first, last]).tolist()
        pitches = block_chord(chord) if isinstance(chord, Chord) else []
        notes += [ScoreNote(start, end - start, pitch, VELOCITY) for pitch in pitches]
    return dataclasses.replace(score, staves=[*score.staves, Staff("piano", "harmony", notes)])


def _in_whole_bars(plan: Plan) -> list[TuneNote]:
    """Its tune from the first bar that has any, with a short bar filled up."""
    metre, bar = plan.beats_per_bar or 4, 0
    notes = []
    for section in plan.sections:
        own = parse_tune(section.melody or "", metre)
        notes += [note._replace(start=note.start + bar * metre) for note in own]
        bar += math.ceil(section.bars)
    return excerpt(notes, notes[0].start // metre * metre, bar * metre)


def _grid(
    pulse: Pulse, downbeats: np.ndarray, metre: int, seconds: float
) -> tuple[np.ndarray, np.ndarray]:
    """The time of each beat from bar 1 to past the end; and in beats, the bar lines and the end."""
    times, numbers = pulse.beats, np.arange(len(pulse.beats))
    straight = np.polyval(np.polyfit(numbers, times, 1, w=pulse.strengths), numbers)
    if np.average(np.square(times - straight), weights=pulse.strengths) < STEADY**2:
        times = straight
    start, end = interpolate([0.1, seconds - 0.02], times, numbers)
    anchors = downbeats.tolist() or [0]
    first = anchors[0] - metre * max(0, math.ceil((anchors[0] - start) / metre))
    spans = itertools.pairwise([first, *anchors, math.ceil(end)])
    lines = np.array([line for span in spans for line in range(*span, metre) if line < end]) - first
    beats = interpolate(np.arange(first, math.ceil(end) + 2), numbers, times)
    if abs(beats[0]) < AT_THE_START:
        beats[0] = 0
    length = round(float(interpolate(seconds, beats, np.arange(len(beats)))), 2)
    length = min(length, lines[-1] + metre)
    if len(lines) > MAX_BARS:
        warn(f"A plan has at most {MAX_BARS} bars, so it stops at {beats[lines[MAX_BARS]]:.0f} s.")
        lines, length = lines[:MAX_BARS], lines[MAX_BARS]
    return beats[: math.ceil(length) + 1], np.append(lines, length)


def _plan(
    mono: np.ndarray,
    heard: Spectrogram,
    logits: Logits[np.ndarray],
    beats: np.ndarray,
    lines: np.ndarray,
    metre: int,
    tuning: float,
    tune: Played,
    is_alone: bool,
) -> Plan:
    numbers = np.arange(len(beats))
    # In a short bar, the beats that are missing last no time.
    slots = np.minimum(lines[:-1, None] + np.arange(metre), lines[1:, None])
    edges = interpolate(np.append(slots, lines[-1]), numbers, beats)
    starts, ends, pitches = np.reshape(tune, (-1, 3)).T
    firsts, lasts = (interpolate(times, beats, numbers) for times in (starts, ends + RELEASE))
    notes = on_grid(firsts.clip(0), lasts, pitches)
    if is_alone:
        key, chords = estimate_key(class_weights(notes)), list[Bar]()
    else:
        key, chords = key_and_chords(mono, logits.chords, edges, metre, tuning)
    names = dict(find_sections(heard, logits.beats[:, 2], edges[::metre]))
    after_short_bars = np.flatnonzero(np.diff(lines[:-1]) < metre) + 1
    sections, name = [], None
    cuts = sorted({*names, *after_short_bars.tolist(), len(lines) - 1})
    for first, end in itertools.pairwise(cuts):
        name, bars = names.get(first, name), (lines[end] - lines[first]) / metre
        melody = format_tune(excerpt(notes, lines[first], lines[end]), metre, key)
        written = format_chords(chords[first:end], key) if chords else None
        sections.append(Section(name, bars, written, melody))
    bpm = round(60 * lines[-1] / (edges[-1] - edges[0]), 3)
    return Plan(bpm, key.name if key else None, f"{metre}/4", sections, None, round(beats[0], 4))


def _sounding(heard: Spectrogram, beats: np.ndarray) -> np.ndarray:
    """The beats from the first sound to the last."""
    levels = heard.bands.norm(dim=1).numpy()
    loud = np.flatnonzero(levels > QUIET * levels.mean()) / TOKEN_RATE
    return beats[(beats >= max(0, loud[0] - 0.07)) & (beats < loud[-1])]
