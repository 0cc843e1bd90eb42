"""Slips of the finger and of the ear, which captions have so that a model learns to read them."""

import random
import re
from collections.abc import Sequence

KEYBOARD = ("qwertyuiop", "asdfghjkl", "zxcvbnm")
# Letters that can sound the same, each with what might be written for them.
BY_EAR = {
    "ph": ["f"],
    "f": ["ph", "ff"],
    "c(?=[eiy])": ["s", "ch", "ss"],
    "ck|c(?![ehiyk])|que$": ["k", "c", "ck"],
    "k": ["c", "ck"],
    "ch": ["k", "sh", "tch"],
    "s": ["z", "ss"],
    "z+": ["s", "z"],
    "x": ["ks", "z", "cks"],
    r"([b-df-hj-np-tv-z])\1": [r"\1"],
    "(?<=[aeiou])([bdglmnprt])(?=[aeiouy])": [r"\1\1"],
    "(?<=[a-z])(y|ie|ee|ea|ae|i)": ["i", "y", "ee", "ie", "ay", "e"],
    "oo|ou|ue|ui|u": ["oo", "u", "ew", "i"],
    "[aeo]r": ["er", "ar", "or", "a"],
    "[aeio](?=[lmn])": ["a", "e", "i", "o", "u"],
    "([aiou])([b-df-hj-np-tv-z])e$": [r"\1\2", r"\1\1\2", r"\1a\2"],
    "(?<=[lnprt])$": ["e"],
    "ing$": ["in"],
}
SHORT_TEXT = 4  # words
_LONG_WORD = re.compile("[a-z]{4,}")


def mistype(text: str, rng: random.Random) -> str:
    """A letter dropped, doubled, swapped, or replaced by another vowel or a key beside it."""
    i = rng.randrange(1, len(text))
    before, letter, after = text[:i], text[i], text[i + 1 :]
    row = next((row for row in KEYBOARD if letter in row), None)
    slips = ["", letter * 2]
    if row:
        neighbours = "aeiou" if letter in "aeiou" else row[max(0, row.index(letter) - 1) :][:3]
        slips.append(rng.choice(neighbours))
    swapped = before + after[:1] + letter + after[1:]
    return rng.choice([*(before + slip + after for slip in slips), swapped])


def misspell(text: str, rng: random.Random) -> str:
    """With a slip or two of either kind in most of its longer words."""

    def spoil(found: re.Match[str]) -> str:
        word = found[0]
        for _ in range(rng.choice((0, 1, 1, 1, 1, 2) if len(word) < 7 else (1, 1, 2))):
            word = rng.choice((mistype, _by_ear, _by_ear))(word, rng)
        return word

    return _LONG_WORD.sub(spoil, text)


def misspelt_copies(texts: Sequence[str], count: int, rng: random.Random) -> list[str]:
    """Of the short texts, or else the shortest: in a long one, other words make up for a slip."""
    short = [text for text in texts if len(text.split()) <= SHORT_TEXT] or [min(texts, key=len)]
    return [misspell(text.lower(), rng) for text in rng.choices(short, k=count)]


def _by_ear(word: str, rng: random.Random) -> str:
    spellings = [
        word[: found.start()] + found.expand(letters) + word[found.end() :]
        for pattern, others in BY_EAR.items()
        for found in re.finditer(pattern, word)
        for letters in others
    ]
    return rng.choice([each for each in spellings if each != word and len(each) > 2] or [word])
