"""The chords of people's songs, each moved to the tonic C."""

import csv
import itertools
import math
import re
import statistics
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from melody_hf.corpus.sources.manifest import Library
from melody_hf.music.chords import QUALITIES, Chord, parse_chord
from melody_hf.music.keys import SCALES, Key, semitones_above_c
from melody_hf.music.metre import parse_time_signature

Bars = tuple[tuple[Chord, ...], ...]  # the chords of a bar share it evenly
FEWEST_BARS = 8  # of a Brazilian song's stretch in one key
# The words in the Billboard annotators' labels, the first that matches, and our name for each.
SECTION_LABELS = {
    "pre-? ?chorus": "build",
    "intro|fade in": "intro",
    "outro|fade|coda|ending": "outro",
    "chorus|refrain": "chorus",
    "trans|interlude|pre-verse": "break",
    "bridge": "bridge",
    "solo|instrumental": "solo",
    "": "verse",
}
HARTE_QUALITIES = {"1": "5", "hdim7": "m7b5"}  # those that `parse_chord` would not read


@dataclass(frozen=True)
class Song:
    mode: str  # "major" or "minor"
    sections: tuple[tuple[str | None, Bars], ...]  # each under a plan's name for it, if it has one
    time_signature: str | None = None
    bpm: float | None = None


@cache
def load_songs(library: Library, source: str) -> tuple[Song, ...]:
    """Of "billboard", "mpb" or "progressions". None at all, if it was not gathered."""
    read = {"billboard": _read_billboard, "mpb": _read_mpb, "progressions": _read_loops}[source]
    songs = (song for path in library.files(source) for song in read(path))
    return tuple(dict.fromkeys(songs))  # some are there twice


def _read_billboard(path: Path) -> Iterator[Song]:
    """Without the sections that have an odd bar or a pause, and all after a change of metre."""
    text = path.read_text(encoding="utf-8")
    metre, text = re.split(r"# metre: *(\S+)", text)[1:3]
    tonic, tempos = 0, []
    sections: list[tuple[str, list[tuple[Chord, ...]]]] = []
    lines = [line.partition("\t")[::2] for line in text.splitlines() if line.strip()]
    for (time, line), (next_time, _) in itertools.pairwise(lines):
        if time.startswith("# tonic:"):
            tonic = semitones_above_c(time.split()[-1])
        elif "|" in line:
            label, *written, after = line.split("|")
            repeats = re.match(r" *x(\d+)", after)
            bars = [_harte_bar(bar, tonic) for bar in written] * int(repeats[1] if repeats else 1)
            if label.strip() or not sections:
                name = next(name for key, name in SECTION_LABELS.items() if re.search(key, label))
                sections.append((name, []))
            sections[-1][1].extend(bars)
            if not next_time.startswith("#"):
                tempos.append(60 * len(bars) / (float(next_time) - float(time)))
    whole = tuple((name, tuple(bars)) for name, bars in sections if all(bars))
    if whole and metre != "7/4":
        bpm = round(statistics.median(tempos) * parse_time_signature(metre).beats, 1)
        yield Song(_mode([bar for _, bars in whole for bar in bars]), whole, metre, bpm)


def _harte_bar(text: str, tonic: int) -> tuple[Chord, ...]:
    """As in "A:min7 . D:sus4(b7)/5 ."; empty if it has a rest or a metre of its own."""
    chords: list[Chord] = []
    for word in text.split():
        if match := re.match(r"([A-G][b#]*):(\w+)(?:\((.*)\))?", word):
            notes = set(_intervals(HARTE_QUALITIES.get(match[2], match[2])))
            notes |= {_degree(each) for each in (match[3] or "").split(",") if each}
            chords.append(_nearest_chord(semitones_above_c(match[1]) - tonic, notes))
        elif word == "." and chords:
            chords.append(chords[-1])
        else:
            return ()
    return tuple(chords)


def _read_mpb(path: Path) -> Iterator[Song]:
    """A song for each stretch in one key. A chord's position is in bars, counted from 1."""
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    fields = ("corpus_id", "composition_id", "key", "mode")
    for (*_, tonic, mode), group in itertools.groupby(rows, lambda r: [r[f] for f in fields]):
        starts = {
            float(row["position"]): _mpb_chord(row["chord_symbol"], int(row["root"]) - int(tonic))
            for row in group
        }
        bars = tuple(
            tuple(starts[max(at for at in starts if at <= bar + half)] for half in (0, 0.5))
            for bar in range(math.ceil(min(starts)), int(max(starts)) + 1)
        )
        if len(bars) >= FEWEST_BARS:
            yield Song(mode, ((None, bars),))


def _mpb_chord(symbol: str, root: int) -> Chord:
    """As in "*m7.9" or "*4.7(b9)": a triad, and then the degrees that are added to it."""
    triads = {"m": {0, 3, 7}, "Ø": {0, 3, 6, 10}, "°7": {0, 3, 6, 9}, "4": {0, 5, 7}}
    start = next((each for each in triads if symbol.startswith(each, 1)), "")
    notes = triads.get(start, {0, 4, 7})
    for degree in re.findall(r"M7|[b#]?1?\d", symbol[1 + len(start) :]):
        notes -= {7} if degree in ("b5", "#5") else set()
        notes.add(_degree({"7": "b7", "M7": "7"}.get(degree, degree)))
    return _nearest_chord(root, notes)


def _read_loops(path: Path) -> Iterator[Song]:
    """From the lists in a Python file, which is only read as text. Each numeral is a bar."""
    lists = re.findall(r"^prog_(\w+) = \[(.*?)^\]", path.read_text(encoding="utf-8"), re.M | re.S)
    for kind, lines in lists:
        key = Key(0, "minor" if kind == "min" else "major")
        for numerals in re.findall(r'^ +"([^"=]+)=(?!Cadence)', lines, re.M):
            # The others mean something else in its notation: there, I7 has a major seventh.
            if re.fullmatch(r"(b?[IiVv]+([Mm][67]?|dom7|sus[24]|dim)? +)+", numerals):
                spelt = re.sub(r"dom|M\b|(?<=[iv])(?<!di)m", "", numerals).split()
                chords = [parse_chord(numeral, key) for numeral in spelt]
                bars = tuple((chord,) for chord in chords if isinstance(chord, Chord))
                yield Song(key.mode if kind != "modal" else _mode(bars), ((None, bars),))


def _mode(bars: Sequence[Sequence[Chord]]) -> str:
    """By the third of the tonic's chords, or else by the thirds above the tonic in all chords."""
    chords = list(itertools.chain(*bars))
    tonics = [chord for chord in chords if chord.root == 0 and {3, 4} & set(chord.classes)]
    major = sum(4 in chord.classes for chord in tonics or chords)
    minor = sum(3 in chord.classes for chord in tonics or chords)
    return "minor" if minor > major else "major"


@cache
def _intervals(quality: str) -> tuple[int, ...]:
    chord = parse_chord(f"C{quality}")
    assert isinstance(chord, Chord)
    return chord.intervals


def _degree(text: str) -> int:
    """The semitones above the root of "b7" or "#11"."""
    step = SCALES["major"][(int(text.lstrip("b#")) - 1) % 7]
    return (step + text.count("#") - text.count("b")) % 12


def _nearest_chord(root: int, notes: Collection[int]) -> Chord:
    return Chord(root % 12, _nearest_quality(frozenset(notes)))


@cache
def _nearest_quality(notes: frozenset[int]) -> str:
    return min(QUALITIES, key=lambda name: len(notes ^ set(QUALITIES[name])))
