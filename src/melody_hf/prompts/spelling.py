"""Slips in a prompt back to the words of the captions: a frozen text encoder sees only pieces of a
misspelt word.
"""

import functools
import re
from collections import Counter
from collections.abc import Iterable
from difflib import SequenceMatcher
from typing import Any

WORD = re.compile(r"\b[A-Za-z]{3,24}\b")
NAME = re.compile(r"(?<=[a-z] )[A-Z][a-z]+")  # a capital inside a sentence
LEXICON_SIZE, LEAST_COUNT = 3000, 3
SLIP_ODDS = 8  # a word of the captions is a slip if a like one is this many times as common
LIKENESS = 0.76  # the mean of two ratios: of the letters, and of the sounds
CLOSE_LIKENESS = 0.87  # asked of a name, and of a known word with an ending
RARITY = 0.08  # what the rarest word of a lexicon loses to the commonest
MOST_WORDS = 32  # looked up for one text, which bounds the time that nonsense takes
SOUNDS = (
    ("ph", "f"),
    ("c(?=[eiy])|z|^x", "s"),
    ("ck|ch|c|que$|q", "k"),
    ("y|ee", "i"),
    ("oo|w", "u"),
    (r"(.)\1+", r"\1"),
    ("(?<=...)e$", ""),
)
ENDINGS = (  # from an English word back to its stem
    ("(s|es|ed|er|ing|ist|less|ly|y)$", ""),
    ("(ed|er|ing|y)$", "e"),
    (r"(.)\1(ed|er|ing|y)$", r"\1"),
    ("ie[sd]$", "y"),
)


def collect_lexicon(texts: Iterable[str], tokenizer: Any) -> str:
    """The words that recur in `texts`, the commonest first, with spaces between.

    Their own slips are left out.
    """
    counts = Counter(word for text in texts for word in WORD.findall(text.lower()))
    frequent = [word for word, count in counts.most_common(LEXICON_SIZE) if count >= LEAST_COUNT]
    sounds = {word: _sound(word) for word in frequent}

    def is_slip(word: str) -> bool:
        commoner = {
            other: sounds[other] for other in frequent if counts[other] >= SLIP_ODDS * counts[word]
        }
        return _is_split(word, tokenizer) and _nearest(word, commoner) is not None

    return " ".join(word for word in frequent if not is_slip(word))


def respell(text: str, lexicon: str, tokenizer: Any) -> str:
    """Replace each word that neither `lexicon` nor `tokenizer` knows with a like one of `lexicon`,
    if there is one.
    """
    known, names = _sounds_of(lexicon), {name.lower() for name in NAME.findall(text)}

    def is_known(word: str) -> bool:
        return word in known or not _is_split(word, tokenizer)

    def mend(word: str) -> str | None:
        may_be_right = word in names or any(map(is_known, _stems(word)))
        return _nearest(word, known, CLOSE_LIKENESS if may_be_right else LIKENESS)

    words = dict.fromkeys(word.lower() for word in WORD.findall(text))
    mended = {
        word: mend(word) for word in [word for word in words if not is_known(word)][:MOST_WORDS]
    }
    return WORD.sub(lambda found: mended.get(found[0].lower()) or found[0], text)


def _is_split(word: str, tokenizer: Any) -> bool:
    return len(tokenizer.tokenize(word)) > 1


def _stems(word: str) -> set[str]:
    """The tokenizer knows nearly any two letters, so those do not count."""
    return {stem for ending, rest in ENDINGS if len(stem := re.sub(ending, rest, word)) > 2}


def _sound(word: str) -> str:
    for letters, sound in SOUNDS:
        word = re.sub(letters, sound, word)
    return word


@functools.lru_cache(maxsize=4)
def _sounds_of(lexicon: str) -> dict[str, str]:
    return {word: _sound(word) for word in lexicon.split()}


def _nearest(word: str, known: dict[str, str], least: float = LIKENESS) -> str | None:
    heard = _sound(word)
    by_letter, by_sound = SequenceMatcher(b=word), SequenceMatcher(b=heard)
    best, best_score = None, 0.0
    for rank, (candidate, sound) in enumerate(known.items()):
        if word[0] != candidate[0] and heard[0] != sound[0]:  # "oud" is no slip for "loud"
            continue
        by_letter.set_seq1(candidate)
        by_sound.set_seq1(sound)
        if (
            abs(len(heard) - len(sound)) > 1
            or (by_letter.quick_ratio() + by_sound.quick_ratio()) / 2 < least
        ):
            continue
        likeness = (by_letter.ratio() + by_sound.ratio()) / 2
        if likeness >= least and (score := likeness - RARITY * rank / len(known)) > best_score:
            best, best_score = candidate, score
    return best
