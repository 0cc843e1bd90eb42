"""Note names and keys, read as people write them."""

import re
import unicodedata
from dataclasses import dataclass

NOTE_NAMES = ("C", "Db", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")
NOTE = r"[A-Ga-g](?:##|bb|#|b)?"
_MAJOR = (0, 2, 4, 5, 7, 9, 11)
# The semitones from the tonic of a major scale up to that of each of its modes.
_MODE_STARTS = {"major": 0, "dorian": 2, "phrygian": 4, "lydian": 5, "mixolydian": 7}
_MODE_STARTS |= {"minor": 9, "locrian": 11}
SCALES = {
    mode: tuple(sorted((step - start) % 12 for step in _MAJOR))
    for mode, start in _MODE_STARTS.items()
}
PENTATONICS = {"major": (0, 2, 4, 7, 9), "minor": (0, 3, 5, 7, 10)}

_LETTERS = {"C": 0, "D": 2, "E": 4, "F": 5, "G": 7, "A": 9, "B": 11, "H": 11}
_SHARP_NAMES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")
_FLAT_NAMES = ("C", "Db", "D", "Eb", "E", "F", "Gb", "G", "Ab", "A", "Bb", "B")
_SIGNS = str.maketrans({"♭": "b", "♯": "#", "♮": "", "–": "-", "—": "-", "−": "-"})
_SYLLABLES = {"do": "C", "re": "D", "ré": "D", "mi": "E", "fa": "F", "sol": "G", "la": "A"}
_SYLLABLES |= {"si": "B"}
_SIGN_WORDS = {"#": "#|sharp|is|dièse|diesis|sostenido", "b": "b|flat|es|s|b[eé]mol|bemolle"}
_MODE_WORDS = {mode: mode for mode in SCALES} | {
    "major": r"major|maj\.?|(?-i:M)|ionian|dur|majeur|maggiore|mayor|maior",
    "minor": r"(?:natural |harmonic |melodic )?minor|min\.?|m|aeolian|moll|mineur|minore|menor",
}
_KEY = (
    rf"({'|'.join(_SYLLABLES)}|[A-H])(?:[\s-]*({'|'.join(_SIGN_WORDS.values())}))?"
    rf"[\s:_-]*({'|'.join(_MODE_WORDS.values())})?(?: mode| scale)?"
)


@dataclass(frozen=True)
class Key:
    tonic: int
    mode: str  # one of `SCALES`

    @property
    def quality(self) -> str:
        """Whether it is "major" or "minor", by its third: the dorian mode is a minor one."""
        return "major" if 4 in SCALES[self.mode] else "minor"

    @property
    def major_tonic(self) -> int:
        """The tonic of the major key that has the same scale."""
        return (self.tonic - _MODE_STARTS[self.mode]) % 12

    @property
    def name(self) -> str:
        """As a score has it: C# minor, and not Db minor."""
        return f"{self.spell(self.tonic)} {self.mode}"

    @property
    def symbol(self) -> str:
        """As the tags of audio and MIDI files have it, which know no modes: "F#m"."""
        return self.spell(self.tonic) + "m" * (self.quality == "minor")

    def spell(self, pitch_class: int) -> str:
        """The note's name, with sharps or flats as this key has them."""
        if self.major_tonic == 0:
            return NOTE_NAMES[pitch_class % 12]
        has_sharps = self.major_tonic in (7, 2, 9, 4, 11) or self == Key(6, "major")
        return (_SHARP_NAMES if has_sharps else _FLAT_NAMES)[pitch_class % 12]

    def classes(self, scale: str = "diatonic") -> tuple[int, ...]:
        """The pitch classes of its "diatonic", "pentatonic" or "blues" scale."""
        pentatonic = PENTATONICS["minor" if scale == "blues" else self.quality]
        steps = SCALES[self.mode] if scale == "diatonic" else pentatonic
        return tuple((self.tonic + step) % 12 for step in steps)

    def with_leading_note(self) -> set[int]:
        """The pitch classes of its scale, and in minor the raised seventh too."""
        return {*self.classes(), *[(self.tonic + 11) % 12] * (self.mode == "minor")}


def plain_signs(text: str) -> str:
    """With ♭, ♯, dashes and superscripts in ASCII."""
    return unicodedata.normalize("NFKC", text.replace("º", "°")).translate(_SIGNS).strip()


def semitones_above_c(note: str) -> int:
    """Not wrapped around: Cb is -1."""
    return _LETTERS[note[0].upper()] + note[1:].count("#") - note[1:].count("b")


def parse_key(text: str) -> Key:
    """Such as "Eb minor", "F#m", "B♭", "D dorian", "a-Moll", "la mineur" or Camelot's "8A"."""
    plain = plain_signs(text)
    if code := re.fullmatch(r"(0?[1-9]|1[0-2])([ABab])", plain):
        major_tonic = 7 * (int(code[1]) - 8)
        is_minor = code[2] in "Aa"
        return Key((major_tonic - 3 * is_minor) % 12, "minor" if is_minor else "major")
    match = re.fullmatch(_KEY, plain, re.I | re.A)
    # A bare "s" is a flat in the German As and Es alone. In "Cs" it could as well be a sharp.
    if not match or re.match(r"[BCDFGH][\s-]*s(?!harp)", plain, re.I):
        raise ValueError(f'Cannot read the key {text!r}. Write "Eb minor", "F#m" or "D dorian".')
    letter, sign, mode = match.groups("")
    note = _SYLLABLES.get(letter.lower(), letter) + _named(sign, _SIGN_WORDS)
    if note.upper() == "B" and mode.lower() in ("dur", "moll"):  # where our B is called H
        note = "Bb"
    is_small = len(letter) == 1 and letter.islower()
    mode = _named(mode, _MODE_WORDS) or ("minor" if is_small else "major")
    return Key(semitones_above_c(note) % 12, mode)


def _named(word: str, names: dict[str, str]) -> str:
    return next((name for name, words in names.items() if re.fullmatch(words, word, re.I)), "")
