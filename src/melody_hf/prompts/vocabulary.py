"""Finding the names of instruments in a text. instruments.toml has the words."""

import functools
import itertools
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.prompts.denial import spaced

LONGEST_PHRASE = 6  # words
_LIST_OPENERS = ("", ",", ":", "(", "and", "with", "on", "featuring", "no", "without", "or")
_LIST_CLOSERS = ("", ",", ".", ";", ")", "and", "with", "or", "solo")


class Meaning(NamedTuple):
    """What a phrase stands for. With no names, it is a word for a part."""

    names: tuple[str, ...] = ()  # any of these instruments
    part: str | None = None
    also: tuple[str, ...] = ()  # what denying it rules out besides
    silences: str | None = None  # the part that denying it rules out
    is_piece: bool = False  # of a drum kit
    is_own_name: bool = False  # of the first of `names`
    is_lacking: bool = False  # no model has it, and `names` has the nearest
    needs_list: bool = False  # it has another sense, except in a list of instruments


class Mention(NamedTuple):
    before: str  # the `spaced` text up to it
    words: str
    after: str
    meanings: tuple[Meaning, ...]  # several for an ensemble


def find_mentions(text: str, known: Sequence[str] = ()) -> list[Mention]:
    """In their order. A checkpoint may have `known` instruments that the table lacks."""
    words, phrases = spaced(text).split(), _phrases(tuple(known))
    found = []
    for start in range(len(words)):
        for end in range(start + 1, min(len(words), start + LONGEST_PHRASE) + 1):
            if (meanings := _look_up(" ".join(words[start:end]), phrases)) is not None:
                found.append((start, end, meanings))
    taken: set[int] = set()
    mentions = {}
    # Of two phrases of one length, the later has the noun: a "synth bass drum" is a drum.
    for start, end, meanings in sorted(found, key=lambda each: (each[0] - each[1], -each[0])):
        if taken.isdisjoint(range(start, end)):
            taken.update(range(start, end))
            if meanings and (not meanings[0].needs_list or _is_listed(words, start, end)):
                before, after = " ".join([*words[:start], ""]), " ".join(["", *words[end:]])
                mentions[start] = Mention(before, " ".join(words[start:end]), after, meanings)
    return [mentions[start] for start in sorted(mentions)]


def variants(name: str) -> set[str]:
    """The instruments that one name may mean as well as this: the organs, or the drum kits."""
    families = (family for key, family in _table()["families"].items() if key in INSTRUMENTS)
    groups = ([*family["names"], *family.get("variants", ())] for family in families)
    return {each for group in groups if name in group for each in group}


def all_phrases(known: Sequence[str]) -> list[str]:
    return [phrase for phrase, meanings in _phrases(tuple(known)).items() if meanings]


def _is_listed(words: list[str], start: int, end: int) -> bool:
    before, after = words[start - 1] if start else "", "".join(words[end : end + 1])
    return before in _LIST_OPENERS and after in _LIST_CLOSERS


def _look_up(phrase: str, phrases: Mapping[str, tuple[Meaning, ...]]) -> tuple[Meaning, ...] | None:
    forms = phrase, phrase.removesuffix("'s"), phrase.removesuffix("s"), phrase.removesuffix("es")
    return next((phrases[form] for form in forms if form in phrases), None)


@functools.cache
def _table() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("instruments.toml").read_text(encoding="utf-8"))


@functools.lru_cache(maxsize=4)
def _phrases(known: tuple[str, ...]) -> dict[str, tuple[Meaning, ...]]:
    """A later entry outranks an earlier one."""
    table = _table()
    exact = {name: Meaning((name,), is_own_name=True) for name in INSTRUMENTS}
    parts = {part: Meaning(part=part, silences=part) for part in table["parts"]}
    families = {key: _family(key, row) for key, row in table["families"].items()}
    members = parts | exact | families
    entries: list[tuple[Sequence[str], tuple[Meaning, ...]]] = [(table["false_friends"], ())]
    for name, patterns in table["lacking"].items():
        entries.append((patterns, (Meaning((name,), is_lacking=True),)))
    for name, patterns in table["in_lists"].items():
        entries.append((patterns, (exact[name]._replace(needs_list=True),)))
    entries += [(patterns, (parts[part],)) for part, patterns in table["parts"].items()]
    entries += [(patterns, (exact[name],)) for name, patterns in table["synonyms"].items()]
    entries += [([name], (members[name],)) for name in INSTRUMENTS]
    entries += [(row.get("words", ()), (families[key],)) for key, row in table["families"].items()]
    for pattern, names in table["ensembles"].items():
        entries.append(([pattern], tuple(members[name] for name in names)))
    phrases = {
        phrase: meanings
        for patterns, meanings in entries
        for pattern in patterns
        for phrase in _expanded(pattern)
    }
    own = (name for name in known if name not in INSTRUMENTS)
    return phrases | {spaced(name): (Meaning((name,), is_own_name=True),) for name in own}


def _family(key: str, row: Mapping[str, Any]) -> Meaning:
    names, also = tuple(row["names"]), tuple(row.get("also", ()))
    is_piece = row.get("is_piece", False)
    return Meaning(names, row.get("part"), also, row.get("silences"), is_piece, key == names[0])


def _expanded(pattern: str) -> Iterator[str]:
    choices = [word.replace("?", "|").split("|") for word in pattern.split()]
    return (" ".join(filter(None, words)) for words in itertools.product(*choices))
