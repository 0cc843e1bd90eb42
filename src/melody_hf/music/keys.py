"""Note names and keys, read as people write them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

NOTE_NAMES = ("C", "Db", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")
SCALES = {"major": (0, 2, 4, 5, 7, 9, 11), "minor": (0, 2, 3, 5, 7, 8, 10)}
PENTATONICS = {"major": (0, 2, 4, 7, 9), "minor": (0, 3, 5, 7, 10)}
NOTE = r"[A-Ga-g](?:##|bb|#|b)?"

_LETTERS = {"C": 0, "D": 2, "E": 4, "F": 5, "G": 7, "A": 9, "B": 11}
_SHARP_NAMES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")
_FLAT_NAMES = ("C", "Db", "D", "Eb", "E", "F", "Gb", "G", "Ab", "A", "Bb", "B")
_SIGNS = str.maketrans({"♭": "b", "♯": "#", "♮": "", "–": "-", "—": "-", "−": "-"})
# How well listeners found each degree to fit a key (Krumhansl and Kessler, 1982).
_PROFILES = {
    "major": (6.35, 2.23, 3.48, 2.33, 4.38, 4.09, 2.52, 5.19, 2.39, 3.66, 2.29, 2.88),
    "minor": (6.33, 2.68, 3.52, 5.38, 2.60, 3.53, 2.54, 4.75, 3.98, 2.69, 3.34, 3.17),
}


@dataclass(frozen=True)
class Key:
    tonic: int
    mode: str

    def __str__(self) -> str:
        return f"{NOTE_NAMES[self.tonic]} {self.mode}"

    @property
    def major_tonic(self) -> int:
        """The tonic of the major key that has the same scale."""
        return (self.tonic + 3 * (self.mode == "minor")) % 12

    @property
    def name(self) -> str:
        """As a score has it: C# minor, and not Db minor."""
        return f"{self.spell(self.tonic)} {self.mode}"

    def spell(self, pitch_class: int) -> str:
        """The note's name, with sharps or flats as this key has them."""
        if self.major_tonic == 0:
            return NOTE_NAMES[pitch_class % 12]
        has_sharps = self.major_tonic in (7, 2, 9, 4, 11) or self == Key(6, "major")
        return (_SHARP_NAMES if has_sharps else _FLAT_NAMES)[pitch_class % 12]

    def classes(self, scale: str = "diatonic") -> tuple[int, ...]:
        steps = {
            "diatonic": SCALES[self.mode],
            "pentatonic": PENTATONICS[self.mode],
            "blues": PENTATONICS["minor"],
        }
        return tuple((self.tonic + step) % 12 for step in steps[scale])


def plain_signs(text: str) -> str:
    """With ♭, ♯, dashes and superscripts in ASCII."""
    return unicodedata.normalize("NFKC", text.replace("º", "°")).translate(_SIGNS).strip()


def semitones_above_c(note: str) -> int:
    """Not wrapped around: Cb is -1."""
    return _LETTERS[note[0].upper()] + note[1:].count("#") - note[1:].count("b")


def parse_key(text: str) -> Key:
    """Such as "Eb minor", "F#m", "B♭", "C sharp minor", "A:min", or a DJ's Camelot code, "8A"."""
    plain = re.sub(r"[\s-]*sharp", "#", plain_signs(text), flags=re.I)
    plain = re.sub(r"[\s-]*flat", "b", plain, flags=re.I)
    if code := re.fullmatch(r"(0?[1-9]|1[0-2])([ABab])", plain):
        major_tonic = 7 * (int(code[1]) - 8)
        is_minor = code[2] in "Aa"
        return Key((major_tonic - 3 * is_minor) % 12, "minor" if is_minor else "major")
    match = re.fullmatch(
        r"([A-G])([#B]?)[\s:_-]*(|m|min\.?|minor|maj\.?|major)", plain, re.I | re.A
    )
    if not match:
        raise ValueError(f'Cannot read the key {text!r}. Write it as "Eb minor", "F#m" or "C".')
    letter, sign, mode = match.groups()
    is_minor = mode == "m" or mode.lower().startswith("min") or (not mode and letter.islower())
    return Key(semitones_above_c(letter + sign.lower()) % 12, "minor" if is_minor else "major")


def estimate_key(weights: Sequence[float] | np.ndarray) -> Key | None:
    """From how long each of the 12 pitch classes sounds. None if they are too few to tell."""
    if np.count_nonzero(weights) < 4 or np.ptp(weights) == 0:
        return None
    return max(
        (Key(tonic, mode) for tonic in range(12) for mode in SCALES),
        key=lambda key: np.corrcoef(np.roll(_PROFILES[key.mode], key.tonic), weights)[0, 1],
    )
