"""Chord symbols and progressions, read as people write them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from melody_hf.music.keys import NOTE, Key, plain_signs, semitones_above_c

NO_CHORD: Literal["N.C."] = "N.C."
UNKNOWN: Literal["?"] = "?"
MAX_BARS = 4096

# The semitones above the root, under the spelling that we write.
QUALITIES = {
    "": (0, 4, 7),
    "m": (0, 3, 7),
    "dim": (0, 3, 6),
    "aug": (0, 4, 8),
    "5": (0, 7),
    "sus4": (0, 5, 7),
    "sus2": (0, 2, 7),
    "7": (0, 4, 7, 10),
    "maj7": (0, 4, 7, 11),
    "m7": (0, 3, 7, 10),
    "m7b5": (0, 3, 6, 10),
    "dim7": (0, 3, 6, 9),
    "mmaj7": (0, 3, 7, 11),
    "6": (0, 4, 7, 9),
    "m6": (0, 3, 7, 9),
    "7sus4": (0, 5, 7, 10),
    "7b5": (0, 4, 6, 10),
    "7#5": (0, 4, 8, 10),
    "add9": (0, 2, 4, 7),
    "madd9": (0, 2, 3, 7),
    "add11": (0, 4, 5, 7),
    "69": (0, 2, 4, 7, 9),
    "m69": (0, 2, 3, 7, 9),
    "9": (0, 2, 4, 7, 10),
    "maj9": (0, 2, 4, 7, 11),
    "m9": (0, 2, 3, 7, 10),
    "9sus4": (0, 2, 5, 7, 10),
    "7b9": (0, 1, 4, 7, 10),
    "7#9": (0, 3, 4, 7, 10),
    "7#11": (0, 4, 6, 7, 10),
    "7b13": (0, 4, 7, 8, 10),
    "maj7#11": (0, 4, 6, 7, 11),
    "11": (0, 2, 4, 5, 7, 10),
    "m11": (0, 2, 3, 5, 7, 10),
    "13": (0, 2, 4, 7, 9, 10),
    "maj13": (0, 2, 4, 7, 9, 11),
    "m13": (0, 2, 3, 7, 9, 10),
}
QUALITY_OF = {intervals: name for name, intervals in QUALITIES.items()}
# Other spellings, each rewritten in turn.
_SPELLINGS = (
    (r"[(),:]", ""),
    (r"[Δ△∆^](?=\d)|(?i:major|maj|ma(?!dd))|M(?!(?i:in))", "maj"),
    (r"[Δ△∆^]", "maj7"),
    (r"^((?i:minor|min|mi)|-)", "m"),
    (r"^maj(?=$|6|add)", ""),
    (r"^[øØ]7?$", "m7b5"),
    (r"^[°o]", "dim"),
    (r"^(\+7|7\+|aug7)$", "7#5"),
    (r"^\+$", "aug"),
    (r"(?<=7)-(?=\d)", "b"),
    (r"(?<=7)\+(?=\d)", "#"),
    (r"sus$", "sus4"),
    (r"add2$|^2$", "add9"),
    (r"add4$", "add11"),
    (r"6/9|6add9", "69"),
)
_COMMON = ("", "m", "7", "m7", "maj7", "dim", "m7b5", "dim7", "aug", "sus4")


@dataclass(frozen=True)
class Chord:
    root: int
    quality: str = ""
    bass: int | None = None  # when it is not the root

    @property
    def classes(self) -> tuple[int, ...]:
        return tuple((self.root + interval) % 12 for interval in QUALITIES[self.quality])

    def name(self, key: Key | None = None) -> str:
        spell = (key or Key(0, "major")).spell
        return (
            spell(self.root) + self.quality + ("" if self.bass is None else f"/{spell(self.bass)}")
        )


Slot = Chord | Literal["N.C.", "?"]
Bar = tuple[Slot, ...]  # its slots share the bar evenly


def parse_chord(symbol: str) -> Slot:
    text = plain_signs(symbol)
    if text.upper().replace(".", "") == "NC":
        return NO_CHORD
    if text == UNKNOWN:
        return UNKNOWN
    if match := re.fullmatch(rf"({NOTE})(.*?)(?:/({NOTE}))?", text):
        quality = match[2]
        for pattern, spelling in _SPELLINGS:
            quality = re.sub(pattern, spelling, quality)
        # A lone small letter is a minor chord to some and a major one to others.
        if quality in QUALITIES and (match[1][0].isupper() or quality.startswith("m")):
            root, bass = (semitones_above_c(note) % 12 for note in (match[1], match[3] or match[1]))
            return Chord(root, quality, None if bass == root else bass)
    raise ValueError(
        f"Cannot read the chord {symbol!r}. Write it as C, Am7, Bbmaj7, F#m7b5 or C/E."
    )


def parse_chords(text: str) -> list[Bar]:
    """`|` ends a bar. With no `|` at all, each chord is a bar: "Am F C G", "Am - F - C - G".

    `%` repeats the bar before, and `/` or `.` the chord before.
    """
    plain = re.sub(r"[,;→>]+(?![^()]*\))", " ", plain_signs(text).replace("->", " "))
    # A hyphen between two chords, unless it means minor, as in "C-7" and "C- F".
    plain = re.sub(r"-(?=[A-G])", " ", plain)
    if re.search(r":\s*\||\|\s*:", plain):
        raise ValueError("Repeat signs are not read. Write the repeated bars out.")
    cells = re.split(r"[|\n]", plain) if "|" in plain else plain.split()
    words_of_bars = [[word for word in cell.split() if word != "-"] for cell in cells]
    bars: list[Bar] = []
    for number, words in enumerate(filter(None, words_of_bars), 1):
        try:
            bars.append(_read_bar(words, bars[-1] if bars else ()))
        except ValueError as error:
            raise ValueError(f"Bar {number} of the chords: {error}") from None
    if not 0 < len(bars) <= MAX_BARS:
        raise ValueError(f'Give 1 to {MAX_BARS} bars of chords, such as "Am | F | C G".')
    return bars


def _read_bar(words: list[str], previous: Bar) -> Bar:
    if words == ["%"] and previous:
        return previous
    slots = list(previous[-1:])
    for word in words:
        slots.append(slots[-1] if word in ("/", ".") and slots else parse_chord(word))
    return tuple(slots[-len(words) :])


def format_chords(bars: Sequence[Bar], key: Key | None = None) -> str:
    text = " | ".join(
        " ".join(slot if isinstance(slot, str) else slot.name(key) for slot in _fewest_slots(bar))
        for bar in bars
    )
    return f"{text} |" if len(bars) == 1 and " " in text else text


def _fewest_slots(bar: Bar) -> Bar:
    """C C G G as C G."""
    for size in range(len(bar), 1, -1):
        if not len(bar) % size and all(slot == bar[i - i % size] for i, slot in enumerate(bar)):
            return bar[::size]
    return bar


_CANDIDATES = [Chord(root, quality) for root in range(12) for quality in _COMMON]
_MEMBERS = np.array([np.isin(range(12), chord.classes) for chord in _CANDIDATES], float)


def name_notes(weights: np.ndarray, bass: int) -> Slot:
    """The chord of some notes, given how long each pitch class sounds and which is the lowest."""
    if not weights.any():
        return NO_CHORD
    shares = weights / weights.sum()
    sounding = shares[shares > 0]
    exact = tuple(np.flatnonzero(np.roll(shares, -bass)).tolist())
    if exact in QUALITY_OF and sounding.min() > 0.45 * sounding.max() and len(exact) > 2:
        return Chord(bass, QUALITY_OF[exact])
    # A chord gains by the notes that it explains, and loses by its size and by notes not heard.
    fits = _MEMBERS @ (shares - 0.25 * (shares < 0.04) - 0.12)
    fits[bass * len(_COMMON) : (bass + 1) * len(_COMMON)] += 0.06
    best = _CANDIDATES[fits.argmax()]
    inside = shares[list(best.classes)]
    return best if inside.sum() >= 0.8 and inside.min() >= 0.04 else UNKNOWN


def key_of_chords(bars: Sequence[Bar]) -> Key | None:
    """The key whose scale holds most of their notes, and whose own chord is most prominent."""
    chords = [slot for bar in bars for slot in bar if isinstance(slot, Chord)]

    def fit(key: Key) -> float:
        scale = {*key.classes(), (key.tonic + 11) % 12} if key.mode == "minor" else key.classes()
        inside = np.mean([note in key.classes() for chord in chords for note in chord.classes])
        leading = np.mean([note in scale for chord in chords for note in chord.classes])
        foreign_third = (key.tonic + (4 if key.mode == "minor" else 3)) % 12
        is_home = [c.root == key.tonic and foreign_third not in c.classes for c in chords]
        return float(
            2 * inside + 3 * leading + np.mean(is_home) + 0.3 * is_home[0] + 0.2 * is_home[-1]
        )

    keys = (Key(tonic, mode) for mode in ("major", "minor") for tonic in range(12))
    return max(keys, key=fit) if chords else None
