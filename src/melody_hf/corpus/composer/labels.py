"""A section of the plan, written down from what the band plays."""

from collections.abc import Mapping, Sequence

from melody_hf.corpus.composer.players import Player
from melody_hf.corpus.theory import Note, ScaleChord
from melody_hf.music.chords import NO_CHORD, QUALITY_OF, Bar, Chord, format_chords
from melody_hf.music.keys import Key
from melody_hf.music.plan import Section
from melody_hf.music.tunes import TuneNote, format_tune

Played = Sequence[tuple[Player, Sequence[Note]]]


def describe_section(
    name: str,
    chords: Sequence[ScaleChord],
    played: Played,
    band: Sequence[Player],
    beats: int,
    key: Key,
) -> Section:
    """`chords` has one for each beat. They are named for the whole `band`, whoever rests."""
    voicings = {player.part.voicing for player in band if player.role == "harmony"}
    is_silent = all(player.role == "drums" for player, _ in played)
    slots = [NO_CHORD if is_silent else _as_voiced(chord, voicings) for chord in chords]
    bars: list[Bar] = [tuple(slots[i : i + beats]) for i in range(0, len(slots), beats)]
    lead = next((notes for player, notes in played if player.role == "lead"), ())
    tune = format_tune([TuneNote(*note[:3]) for note in lead], beats, key)
    symbols = format_chords(bars, key)
    return Section(name, len(bars), symbols, tune, parts_of(played))


def parts_of(played: Played) -> Mapping[str, list[str]]:
    parts: dict[str, list[str]] = {}
    for player, notes in played:
        name = player.instrument
        if notes and name not in parts.get(player.role, ()):
            parts.setdefault(player.role, []).append(name)
    return parts


def _as_voiced(chord: ScaleChord, voicings: set[str]) -> Chord:
    """With the ninth that a voicing adds, or as a power chord where the backing has no third."""
    if chord.is_drone or (voicings == {"power"} and chord.intervals[2] == 7):
        return Chord(chord.root, "5")
    written = tuple(sorted(chord.intervals))
    quality = QUALITY_OF[written]
    if "rootless" in voicings and chord.scale[1] == 2:
        quality = QUALITY_OF.get(tuple(sorted({*written, 2})), quality)
    return Chord(chord.root, quality, chord.bass_class if chord.bass else None)
