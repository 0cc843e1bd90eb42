"""What the arranger is told before it writes one instrument's strain."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from melody_hf.models.arranger.strains import Strain, is_compound
from melody_hf.music.plan import ENDINGS, PARTS, SECTION_NAMES, Section
from melody_hf.music.score import Score, Staff
from melody_hf.music.swing import EARLY, TICKS, Swing, find_swing
from melody_hf.music.tracks import MAX_INSTRUMENTS

WRITING_ORDER = ("lead", "drums", "bass", "harmony")
TOGETHER = 0.045  # beats from one note of a chord to the next, at most
INTENSITIES = np.linspace(0, 1, 6)
TEMPI = np.log(np.geomspace(45, 220, 10))
BINS = 16  # the sixteenths of four beats; and registers, of five semitones each from C1
KICKS, SNARES = (35, 36), (37, 38, 39, 40)
GROUPS = ("kick", "snare", "drums", "bass", "harmony", "lead", "own")
_SECTION_SIZE = len(SECTION_NAMES) + len(INTENSITIES)
_PIECE_SIZE = len(TEMPI) + 8 + 2 + len(ENDINGS)
CONTEXT_SIZE = (
    2 * MAX_INSTRUMENTS + 2 * len(PARTS) + 2 * _SECTION_SIZE + _PIECE_SIZE + 2 * BINS * len(GROUPS)
)


class Chair(NamedTuple):
    """One staff's place in the band."""

    part: str
    instrument: str


# Notes are rows of a start and a length in beats from the strain's start, a pitch and a velocity.
Played = Mapping[Chair, np.ndarray]


def chairs_of(strain: Strain) -> list[Chair]:
    """Those who play in it, in the order in which they are written."""
    return [Chair(part, name) for part in WRITING_ORDER for name in strain.players.get(part, ())]


def context_of(
    strain: Strain, chair: Chair, others: Played, own: np.ndarray | None, known: Sequence[str]
) -> np.ndarray:
    """(CONTEXT_SIZE,), from 0 to 1.

    `others` are the staves of this strain that are already written, and `own` is the last strain
    that this one played. `known` are the instruments that the model knows.
    """
    plan = strain.plan
    band = {name for s in plan.sections for names in (s.parts or {}).values() for name in names}
    names = [*known, *[None] * (MAX_INSTRUMENTS - len(known))]
    facts: list[ArrayLike] = [
        [name == chair.instrument for name in names],
        [name in band for name in names],
        [part == chair.part for part in PARTS],
        [part in strain.players for part in PARTS],
        _of_section(strain.section),
        _of_section(strain.following),
        _between(np.log(plan.bpm or 120), TEMPI),
        np.arange(1, 9) == strain.bar_ticks // TICKS,
        [is_compound(plan), strain.key.quality == "minor"],
        [strain.following is None and plan.ending == ending for ending in ENDINGS],
        *(_habits(notes, strain.bar_ticks // TICKS) for notes in _grouped(others, own)),
    ]
    return np.concatenate(facts, dtype=np.float32)


def notes_in_beats(score: Score, staff: Staff) -> np.ndarray:
    """Counted from bar 1."""
    notes = np.array(staff.notes, float).reshape(-1, 4)
    starts, ends = score.beats_at(notes[:, 0]), score.beats_at(notes[:, 0] + notes[:, 1])
    return np.column_stack([starts, ends - starts, notes[:, 2:]])


def notes_by_strain(score: Score, strains: Sequence[Strain]) -> list[dict[Chair, np.ndarray]]:
    """For each strain, the notes of those who play there."""
    played: list[dict[Chair, np.ndarray]] = [{} for _ in strains]
    for staff in score.staves:
        notes, chair = notes_in_beats(score, staff), Chair(staff.part, staff.instrument)
        owners = strain_numbers(notes[:, 0], strains)
        for number in np.unique(owners).tolist():
            own = notes[owners == number] - [strains[number].first, 0, 0, 0]
            played[number][chair] = np.concatenate([played[number].get(chair, own[:0]), own])
    return played


def swing_of(score: Score) -> Swing:
    """A chord counts once, and by its first note, however it is strummed."""
    starts = [notes_in_beats(score, staff)[:, 0] for staff in score.staves]
    onsets = [each[np.diff(each, prepend=-np.inf) > TOGETHER] for each in starts]
    return find_swing(np.concatenate(onsets), is_compound(score.plan))


def strain_numbers(beats: np.ndarray, strains: Sequence[Strain]) -> np.ndarray:
    """A note that is a little early is the next strain's."""
    return np.searchsorted([strain.first for strain in strains[1:]], beats + EARLY, "right")


def _of_section(section: Section | None) -> np.ndarray:
    kind, intensity = (section.kind, section.intensity) if section else (None, None)
    level = 0 * INTENSITIES if intensity is None else _between(intensity, INTENSITIES)
    return np.concatenate([[kind == name for name in SECTION_NAMES], level])


def _between(value: float, marks: np.ndarray) -> np.ndarray:
    """Weights on the two evenly spaced marks that it lies between."""
    return (1 - abs(np.clip(value, marks[0], marks[-1]) - marks) / (marks[1] - marks[0])).clip(0)


def _grouped(others: Played, own: np.ndarray | None) -> list[np.ndarray]:
    """The notes of each of `GROUPS`."""
    none = np.zeros((0, 4))
    drums, bass, harmony, lead = (
        np.concatenate([none, *(notes for chair, notes in others.items() if chair.part == part)])
        for part in ("drums", "bass", "harmony", "lead")
    )
    is_kick, is_snare = np.isin(drums[:, 2], KICKS), np.isin(drums[:, 2], SNARES)
    kit = drums[is_kick], drums[is_snare], drums[~is_kick & ~is_snare]
    return [*kit, bass, harmony, lead, none if own is None else own]


def _habits(notes: np.ndarray, bar_beats: int) -> np.ndarray:
    """Where in the bar the notes start, and in which registers they lie."""
    sixteenths = (notes[:, 0] * 4).round().astype(int) % (4 * bar_beats)
    rhythm = np.bincount(sixteenths, minlength=BINS)[:BINS]
    registers = np.bincount(((notes[:, 2] - 24) // 5).clip(0, BINS - 1).astype(int), minlength=BINS)
    return np.concatenate([each / max(1, each.max()) for each in (rhythm, registers)])
