"""A recording's notes and drifting beats, from the MIDI file beside it."""

import logging
import math
from pathlib import Path

import numpy as np

from melody_hf.analysis.beats import Beat
from melody_hf.music.midi_file import read_content
from melody_hf.music.plan import Plan
from melody_hf.music.score import Score, ScoreNote, is_saved_score, score_from_midi
from melody_hf.music.score_beats import bar_lines, beat_numbers, steady_beats

logger = logging.getLogger(__name__)

TOGETHER = 0.05  # seconds within which notes are struck as one chord
MOST_CHORDS = 2.2  # a bar, in a lead sheet; any played accompaniment strikes more often
LONGEST_SILENCE = 15  # seconds that a recording may have before or after its notes
SUBDIVISIONS = (1, 2, 3, 4, 6)  # of a beat
LEAST_ON_GRID = 0.3  # where 1 is quantised, and 0 is unrelated to the beats
STEADY = 0.02  # seconds by which beats may stray from one tempo
LARGEST_RUBATO = 1.4  # the ratio to a plan's tempo, past which a file counts other beats


def read_played_score(file: Path, seconds: float) -> Score | None:
    """None unless the file holds all that sounds in a recording of so many `seconds`.

    The models learn that what a score lacks is silent. So in doubt, a file is not a score.
    """
    try:
        content = read_content(file)
        score = score_from_midi(content, name=file.name)
    except (ValueError, OSError) as error:
        logger.warning("The recording is used without its notes, %s. %s", file.name, error)
        return None
    if is_saved_score(content):
        return score
    notes = sorted(note for staff in score.staves for note in staff.notes)
    end = max(note.start + note.length for note in notes)
    if _is_lead_sheet(score):
        doubt = "has no more than a tune and chords"
    elif max(notes[0].start, seconds - end) > LONGEST_SILENCE:
        doubt = "covers only a part of its recording"
    else:
        return score
    logger.warning(
        "%s %s, so it gives only a plan. If it holds every note that sounds, load it with "
        "Score.load and save it again.",
        *(file.name, doubt),
    )
    return None


def _is_lead_sheet(score: Score) -> bool:
    """Whether it has no drums, and under its tune only chords that are held."""
    if any(staff.part == "drums" for staff in score.staves):
        return False
    backing: list[ScoreNote] = []
    for staff in score.staves:
        is_tune = staff.part == "lead" or len(score.staves) == 1
        backing += _under_the_top(list(staff.notes)) if is_tune else staff.notes
    beats = score.beats_at(_strikes(sorted(backing)))
    bars = np.unique((beats + 0.1) // (score.plan.beats_per_bar or 4))
    return len(beats) <= MOST_CHORDS * len(bars)


def _under_the_top(notes: list[ScoreNote]) -> list[ScoreNote]:
    """Those that start while a higher one sounds."""
    under = []
    held_until = np.zeros(129)  # of each pitch
    notes.sort(key=lambda note: (round(note.start / TOGETHER), -note.pitch))
    for note in notes:
        if held_until[note.pitch + 1 :].max() > note.start + min(2 * TOGETHER, note.length / 2):
            under.append(note)
        held_until[note.pitch] = note.start + note.length
    return under


def _strikes(notes: list[ScoreNote]) -> np.ndarray:
    """The starts of `notes`, which are in order, with each chord counted once."""
    starts = np.array([note.start for note in notes])
    return starts[np.diff(starts, prepend=-np.inf) > TOGETHER]


def keeps_time(score: Score) -> bool:
    """Whether its notes follow its beats. A file that was played with no click has a tempo too."""
    notes = sorted(note for staff in score.staves for note in staff.notes)
    if not (notes and _is_steady(score)):
        return True
    beats = score.beats_at(_strikes(notes))
    nearness = np.cos(2 * np.pi * np.outer(SUBDIVISIONS, beats)).mean(1)
    return bool(nearness.max() > LEAST_ON_GRID)


def _is_steady(score: Score) -> bool:
    steady = steady_beats(score.plan)
    pairs = zip(score.beats, steady, strict=False)
    return all(abs(played - written) < STEADY for played, written in pairs)


def drifting_beats(score: Score, plan: Plan | None) -> list[float]:
    """When the beats of `plan` are played, by the score's. None of them if they are steady.

    The score may be an excerpt: its bar 1 is the beat that is nearest at the plan's tempo.
    """
    if not (plan and plan.bpm and plan.duration is not None):
        return []
    beats = np.array(score.beats)
    ratio = np.median(np.diff(beats)) * plan.bpm / 60
    if _is_steady(score) or abs(math.log(ratio)) > math.log(LARGEST_RUBATO):
        return []
    first = round((beats[0] - plan.first_beat) * plan.bpm / 60)
    return score.seconds_at(beat_numbers(plan) - first).tolist()


def steady_beat(plan: Plan, beats: list[float], start: float, end: float) -> Beat | None:
    """The one tempo of drifting `beats` in the clip from `start` to `end`, if they keep one."""
    times = np.array(beats)
    inside = np.flatnonzero((start <= times) & (times <= end))
    if len(inside) < 2 * (beats_per_bar := plan.beats_per_bar or 4):
        return None
    seconds, first = np.polyfit(inside, times[inside], 1)
    if np.abs(first + seconds * inside - times[inside]).max() > STEADY:
        return None
    lines = bar_lines(plan)
    downbeat = lines[lines <= inside[0]][-1]
    return Beat(float(60 / seconds), beats_per_bar, float(first + seconds * downbeat - start))
