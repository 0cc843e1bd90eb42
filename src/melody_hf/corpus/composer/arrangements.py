"""A steady passage of a band's MIDI file, with the players that the file names."""

import itertools
import random
from pathlib import Path

import numpy as np

from melody_hf.corpus.composer.lineup import Player
from melody_hf.corpus.composer.passages import (
    MIN_BARS,
    SIGNATURES,
    Passage,
    draw_bar_count,
    draw_tempo,
    in_sections,
)
from melody_hf.corpus.style import Part, load_instruments, table
from melody_hf.corpus.theory import Note
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.metre import TimeSignature
from melody_hf.music.score import Score, Staff
from melody_hf.music.score_beats import bar_lines, signature_of
from melody_hf.notices import collected

LEVELS = {"lead": 0, "harmony": -4, "bass": -3, "drums": 0}  # dB, shared by a part's players
# General MIDI's drums that our kits lack, each with the nearest that they have.
NEAREST_DRUMS = {35: 36, 40: 38, 43: 41, 47: 45, 50: 48, 52: 49, 53: 51, 55: 49, 57: 49, 59: 51}


def band_passage(path: Path, rng: random.Random) -> Passage | None:
    try:
        with collected():  # what a file loses, such as its pitch bends, is nothing to act on here
            score = Score.load(path)
    except ValueError:  # such as a game's silent placeholder
        return None
    written = signature_of(score.plan)
    runs = _steady_runs(score)
    if not runs or (written.count, written.unit) not in SIGNATURES:
        return None
    signature = TimeSignature(*SIGNATURES[written.count, written.unit])
    first, bars = rng.choices(runs, [bars for _, bars in runs])[0]
    bar_seconds = np.ptp(score.seconds_at([first, first + written.beats]))
    bpm = draw_tempo(60 * signature.beats / float(bar_seconds), rng)
    count = min(bars, draw_bar_count(bpm, signature, rng) // 4 * 4)
    first += 4 * rng.randint(0, (bars - count) // 4) * written.beats
    played = [
        (_player(staff, score), _notes(staff, score, first, signature.beats / written.beats))
        for staff in score.staves
    ]
    return Passage(played, bpm, signature, in_sections(count), closes=False)


def _steady_runs(score: Score) -> list[tuple[float, int]]:
    """Full bars in a row at one tempo, as the first beat and the number of bars."""
    lines = bar_lines(score.plan)
    is_full = np.isclose(np.diff(lines), score.plan.beats_per_bar or 4)
    tempo_steps = np.rint(10 * np.log(np.diff(score.seconds_at(lines))))
    bars = zip(is_full, tempo_steps, lines, strict=False)
    runs = [list(run) for (full, _), run in itertools.groupby(bars, lambda b: b[:2]) if full]
    return [(float(run[0][2]), len(run)) for run in runs if len(run) >= MIN_BARS]


def _player(staff: Staff, score: Score) -> Player:
    name = next(key for key, each in load_instruments().items() if each.name == staff.instrument)
    sharers = sum(other.part == staff.part for other in score.staves)
    level = LEVELS[staff.part] - 5 * float(np.log10(sharers))
    return Player(staff.part, Part([name], level=level, gate=1.0), name)


def _notes(staff: Staff, score: Score, first: float, scale: float) -> list[Note]:
    """In our beats from `first`. A kit keeps only the drums that ours have."""
    starts, lengths, pitches, velocities = np.array(staff.notes).T
    starts, ends = scale * (score.beats_at([starts, starts + lengths]) - first)
    rows = np.stack([starts, ends - starts, pitches, velocities / 127], axis=1).tolist()
    notes = [Note(start, length, int(key), force) for start, length, key, force in rows]
    if not INSTRUMENTS[staff.instrument].is_kit:
        return notes
    hits = [note._replace(pitch=NEAREST_DRUMS.get(note.pitch, note.pitch)) for note in notes]
    return [hit for hit in hits if hit.pitch in table("drums")["keys"].values()]
