"""Families of harmony, read from tables/harmony.toml."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

from melody_hf.corpus.style import table
from melody_hf.music.keys import SCALES, Key

POP_CADENCES = {
    "major": ("IV V I", "IV V I", "ii V I", "IV IV I"),
    "minor": ("VI VII i", "VI VII i", "VI V i", "VI iv i"),
}


@dataclass(frozen=True)
class HarmonyFamily:
    progressions: Mapping[str, Sequence[str]]  # by mode, like the cadences
    cadences: Mapping[str, Sequence[str]] = field(default_factory=POP_CADENCES.copy)  # of 3 chords
    borrows: Sequence[str] = ()  # the families that some pieces take instead
    songs: Sequence[str] = ()  # the sources of people's chords that suit it
    moves_on_to: str = ""  # the family of most sections other than the verse
    invents: float = 0.3  # the share of progressions that are a walk from chord to chord
    sevenths: float = 0.0  # the least share of that walk's triads that get an added note
    colours: bool = True  # whether a genre may add or suspend notes
    inversions: float = 0.0  # the share of pieces whose bass takes a third to move by step
    turnarounds: float = 0.7  # the share of sections that end on the dominant


@cache
def load_family(name: str) -> HarmonyFamily:
    fields = dict(table("harmony")[name])
    progressions = {mode: fields.pop(mode) for mode in SCALES if mode in fields}
    return HarmonyFamily(progressions, **fields)


def in_mode(by_mode: Mapping[str, Sequence[str]], key: Key) -> Sequence[str]:
    """A mode with no entry has that of major or minor."""
    return by_mode.get(key.mode) or by_mode[key.quality]
