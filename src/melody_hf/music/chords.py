"""Chord symbols and progressions, read as people write them."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from melody_hf.checks import MAX_BARS
from melody_hf.music.charts import SLASHES, split_bars
from melody_hf.music.keys import SCALES, Key, plain_signs, semitones_above_c
from melody_hf.music.metre import TimeSignature

NO_CHORD: Literal["N.C."] = "N.C."
UNKNOWN: Literal["?"] = "?"

# The semitones above the root, under the spelling that we write. These are the planner's tokens, so
# none may be added or moved. Other chords are one of these with `_ALTERATIONS`.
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
# The semitones that each takes out, and those that it adds.
_ALTERATIONS = {
    "alt": ({2, 7, 9}, {3, 8}),
    "b5": ({7}, {6}),
    "#5": ({7}, {8}),
    "b9": ({2}, {1}),
    "#9": ({2}, {3}),
    "#11": ({5}, {6}),
    "b13": ({9}, {8}),
    "b6": (set(), {8}),
    "add9": (set(), {2}),
    "add11": (set(), {5}),
    "add13": (set(), {9}),
    "sus2": ({3, 4}, {2}),
    "sus4": ({3, 4}, {5}),
    "no3": ({3, 4}, set()),
    "no5": ({7}, set()),
}
# Other spellings, each rewritten in turn.
_SPELLINGS = (
    (r"(?<=7)\((?=9|1[13])", "add"),
    (r"[(),:]", ""),
    (r"[Δ△∆^](?=\d)|(?i:major|maj|ma(?!dd))|M(?!(?i:in))", "maj"),
    (r"[Δ△∆^]", "maj7"),
    (r"^((?i:minor|min|mi)|-)", "m"),
    (r"^maj(?=$|6|add)", ""),
    (r"^[øØ]7?$", "m7b5"),
    (r"^[°o]", "dim"),
    (r"^(\+7|7\+|aug7)$", "7#5"),
    (r"^\+$", "aug"),
    (r"(?<=\d)-(?=\d)", "b"),
    (r"(?<=\d)\+(?=\d)", "#"),
    (r"^alt", "7alt"),
    (r"omit", "no"),
    (r"sus(?![24])|^4$", "sus4"),
    (r"add2$|^2$", "add9"),
    (r"add4$", "add11"),
    (r"6/9|6add9", "69"),
)
_NOTE = r"(?:[AEae]s(?!us)|[A-Ha-h](?:##|bb|#|b|is|es)?)"  # with the German Es, H and Fis
_SYMBOL = rf"({_NOTE})(.*?)(?:/({_NOTE}))?"
_NUMERALS = ("i", "ii", "iii", "iv", "v", "vi", "vii")
_NUMERAL = r"([b#]?)(VII|VI|IV|V|I{1,3}|vii|vi|iv|v|i{1,3})(?![IViv])(.*)"


@dataclass(frozen=True)
class Chord:
    root: int
    quality: str = ""
    bass: int | None = None  # when it is not the root

    @property
    def intervals(self) -> tuple[int, ...]:
        return _intervals(self.quality)

    @property
    def classes(self) -> tuple[int, ...]:
        return tuple((self.root + interval) % 12 for interval in self.intervals)

    @property
    def nearest_quality(self) -> str:
        """Of `QUALITIES`, the one whose notes differ least from its own."""
        if self.quality in QUALITIES:
            return self.quality
        own = set(self.intervals)
        return min(QUALITIES, key=lambda name: len(own ^ set(QUALITIES[name])))

    def name(self, key: Key | None = None) -> str:
        spell = (key or Key(0, "major")).spell
        quality = f"({self.quality})" if self.quality.startswith(("b", "#")) else self.quality
        return spell(self.root) + quality + ("" if self.bass is None else f"/{spell(self.bass)}")


Slot = Chord | Literal["N.C.", "?"]
Bar = tuple[Slot, ...]  # its slots share the bar evenly


@functools.lru_cache(maxsize=4096)
def parse_chord(symbol: str, key: Key | None = None) -> Slot:
    """A Roman numeral needs the `key`."""
    text = plain_signs(symbol)
    if text.upper().replace(".", "") == "NC":
        return NO_CHORD
    if text == UNKNOWN:
        return UNKNOWN
    chord = None
    if numeral := re.fullmatch(_NUMERAL, text):
        if key is None:
            raise ValueError(f'The numeral {symbol!r} needs a key. Give one, such as "C major".')
        chord = _chord_on_degree(*numeral.groups(), key=key)
    elif match := re.fullmatch(_SYMBOL, text):
        root, bass = _pitch_class(match[1]), _pitch_class(match[3] or match[1])
        chord = Chord(root, _quality(match[2]), None if bass == root else bass)
    if chord is None or not chord.intervals:
        raise ValueError(
            f"Cannot read the chord {symbol!r}. Write it as C, Am7, Bbmaj7, F#m7b5 or C/E."
        )
    return chord


def parse_chords(
    text: str, key: Key | None = None, signature: TimeSignature | None = None
) -> list[Bar]:
    """`|` ends a bar, `%` repeats the bar before, and `/` or `.` the chord before.

    With no `|` at all, each chord is a bar, as in "Am F"; or a beat, as in "C / / / G / / /".
    """
    return list(_parsed(text, key, signature))


@functools.lru_cache(maxsize=256)  # each change to a plan reads all its sections again
def _parsed(text: str, key: Key | None, signature: TimeSignature | None) -> Sequence[Bar]:
    bars: list[Bar] = []
    for number, words in enumerate(_in_english(split_bars(text, signature)), 1):
        try:
            bars.append(_read_bar(words, bars[-1] if bars else (), key))
        except ValueError as error:
            raise ValueError(f"Bar {number} of the chords: {error}") from None
    if not 0 < len(bars) <= MAX_BARS:
        raise ValueError(f'Give 1 to {MAX_BARS} bars of chords, such as "Am | F | C G".')
    return bars


@functools.lru_cache(maxsize=256)
def mode_of_numerals(text: str) -> str | None:
    """Whether their tonic chord is "major" or "minor". None if `text` has no Roman numerals."""
    numerals = [re.fullmatch(_NUMERAL, word) for bar in split_bars(text) for word in bar]
    degrees = {numeral[2] for numeral in numerals if numeral}
    return None if not degrees else "minor" if "i" in degrees else "major"


def _pitch_class(note: str) -> int:
    return semitones_above_c(note[0] + re.sub("e?s", "b", note[1:].replace("is", "#"))) % 12


def _quality(text: str) -> str:
    """In the spelling that we write."""
    for pattern, spelling in _SPELLINGS:
        text = re.sub(pattern, spelling, text)
    return text if text in QUALITIES else QUALITY_OF.get(_intervals(text), text)


def _intervals(quality: str) -> tuple[int, ...]:
    """None at all, if it cannot be read."""
    if quality in QUALITIES:
        return QUALITIES[quality]
    for name, (removed, added) in _ALTERATIONS.items():
        if quality.endswith(name) and quality.count(name) == 1:
            rest = set(_intervals(quality.removesuffix(name)))
            return tuple(sorted(rest - removed | added)) if rest else ()
    return ()


def _chord_on_degree(sign: str, numeral: str, quality: str, *, key: Key) -> Chord:
    """Small letters are a minor chord. A sign counts from the major scale: bVII, in any mode."""
    quality = _quality(quality)
    if numeral.islower() and not re.match("dim|m(?!aj)|.*sus|5", quality):
        quality = _quality("m" + quality)
    # In a minor key, vi and vii° stand on the raised degrees, and VI and VII on the others.
    is_raised = key.mode == "minor" and numeral.islower()
    steps = SCALES["major" if sign or is_raised else key.mode]
    step = steps[_NUMERALS.index(numeral.lower())] + (sign == "#") - (sign == "b")
    return Chord((key.tonic + step) % 12, quality)


def _in_english(bars: list[list[str]]) -> list[list[str]]:
    """Two Central European habits, which only the whole chart shows.

    Beside an H, B is B flat. Among capitals, a small letter is a minor chord, unless the chart
    spells others out as "Am". A first capital says nothing, since phones add it.
    """
    symbols = [word for bar in bars for word in bar if re.match(_NOTE, word)]
    has_h = any(re.search(r"(?:^|/)[Hh]", word) for word in symbols)
    has_capitals = any(word[0].isupper() for word in symbols[1:])
    spells_minor = any(re.match(rf"{_NOTE}(?:m(?!aj)|-)", word) for word in symbols)

    def translated(word: str) -> str:
        if has_capitals and not spells_minor and word[0].islower():
            word = re.sub(rf"^({_NOTE})(?=[679]?(?:/|$))", r"\1m", word)
        return re.sub(r"(^|/)([Bb])(?![b#IViv])", r"\1\2b", word) if has_h else word

    return [list(map(translated, bar)) for bar in bars]


def _read_bar(words: list[str], previous: Bar, key: Key | None) -> Bar:
    if words == ["%"] and previous:
        return previous
    slots = list(previous[-1:])
    for word in words:
        slots.append(slots[-1] if word in SLASHES and slots else parse_chord(word, key))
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
