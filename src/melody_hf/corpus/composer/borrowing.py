"""Chords, and sometimes a form, out of people's songs."""

import math
import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from melody_hf.corpus.composer.songs import Bars, Song, load_songs
from melody_hf.corpus.harmony import load_family
from melody_hf.corpus.sources.manifest import Library
from melody_hf.corpus.style import Style
from melody_hf.music.metre import TimeSignature, parse_time_signature

FROM_SONGS = 0.5  # of the pieces whose harmony has any
MOST_BARS = 16  # of a section
TEMPO_SPREAD = 0.3  # as a logarithm. Further from a song's own tempo, its chords hurry or drag.


@dataclass(frozen=True)
class Borrowed:
    source: str
    chords: Mapping[str, Bars]  # by the name of a section, on the tonic C
    form: Sequence[str] = ()


def borrow_song(
    style: Style,
    mode: str,
    signature: TimeSignature,
    bpm: float,
    library: Library,
    rng: random.Random,
) -> Borrowed | None:
    sources = load_family(style.harmony).songs
    if not sources or rng.random() >= FROM_SONGS:
        return None
    source = rng.choice(sources)
    songs = [song for song in load_songs(library, source) if _fits(song, mode, signature, bpm)]
    if not songs:
        return None
    chords: dict[str, Bars] = {}
    song = rng.choice(songs)
    for name, bars in song.sections:
        if name and len(bars) >= (4 if name in ("verse", "chorus") else 2):
            chords.setdefault(name, bars[: min(MOST_BARS, len(bars) - len(bars) % 2)])
    if chords:
        return Borrowed(source, chords, [name for name, _ in song.sections if name in chords])
    # With no form, each section takes the next stretch of this song, and then of another.
    bars = song.sections[0][1]
    for name in ("verse", "chorus", "bridge"):
        count = MOST_BARS if len(bars) >= MOST_BARS else min(len(bars), MOST_BARS // 2)
        chords[name], bars = bars[:count], bars[count:]
        if len(bars) < MOST_BARS // 2:
            bars = rng.choice(songs).sections[0][1]
    return Borrowed(source, chords)


def _fits(song: Song, mode: str, signature: TimeSignature, bpm: float) -> bool:
    if song.time_signature and parse_time_signature(song.time_signature).beats != signature.beats:
        return False
    return song.mode == mode and abs(math.log((song.bpm or bpm) / bpm)) < TEMPO_SPREAD
