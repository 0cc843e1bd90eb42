"""A section of the plan, written down from the notes that are really played."""

import itertools
from collections.abc import Mapping, Sequence

from melody_hf.corpus.composer.players import Player
from melody_hf.corpus.theory import Note, ScaleChord
from melody_hf.music.chords import NO_CHORD, QUALITY_OF, Bar, Chord, Slot, format_chords
from melody_hf.music.keys import Key
from melody_hf.music.plan import Section
from melody_hf.music.tunes import TuneNote, format_tune

Played = Sequence[tuple[Player, Sequence[Note]]]


def describe_section(
    name: str, chords: Sequence[ScaleChord], played: Played, beats: int, key: Key, intensity: float
) -> Section:
    """`chords` has one for each beat."""
    bars = [_bar(chords[i : i + beats], i, played) for i in range(0, len(chords), beats)]
    lead = next((notes for player, notes in played if player.role == "lead"), ())
    tune = format_tune([TuneNote(*note[:3]) for note in lead], beats, key)
    symbols = format_chords(bars, key)
    return Section(name, len(bars), symbols, tune, parts_of(played), intensity=intensity)


def parts_of(played: Played) -> Mapping[str, list[str]]:
    parts: dict[str, list[str]] = {}
    for player, notes in played:
        name = player.instrument
        if notes and name not in parts.get(player.role, ()):
            parts.setdefault(player.role, []).append(name)
    return parts


def _bar(chords: Sequence[ScaleChord], first: int, played: Played) -> Bar:
    slots: list[Slot] = []
    for chord, run in itertools.groupby(chords):
        start, count = first + len(slots), len(list(run))
        slots += [_as_played(chord, start, start + count, played)] * count
    return tuple(slots)


def _as_played(chord: ScaleChord, start: int, end: int, played: Played) -> Slot:
    """With the ninth that a voicing adds, or as a power chord where the backing has no third.

    A tune or a bass line alone keeps the chord that it was written over, as in a lead sheet.
    """
    if all(player.role == "drums" for player, _ in played):
        return NO_CHORD
    heard = {
        (note.pitch - chord.root) % 12
        for player, notes in played
        if player.role == "harmony"
        for note in notes
        if start <= note.start < end - 0.5
    }
    voicings = {player.part.voicing for player, _ in played}
    if chord.is_drone or (heard == {0, 7} and "power" in voicings):
        return Chord(chord.root, "5")
    written = set(chord.intervals)
    ninth = heard & {2} if "rootless" in voicings else set()
    with_ninth = QUALITY_OF.get(tuple(sorted(written | ninth)))
    quality = QUALITY_OF[tuple(sorted(written))] if with_ninth is None else with_ninth
    return Chord(chord.root, quality, chord.bass_class if chord.bass else None)
