"""Which instruments a prompt or `band=` asks for, and which it rules out."""

import difflib
import functools
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from melody_hf.music.plan import PARTS
from melody_hf.prompts.denial import denial_span, is_denied, spaced
from melody_hf.prompts.facts import without_spans
from melody_hf.prompts.forms import Blend
from melody_hf.prompts.vocabulary import Meaning, Mention, all_phrases, find_mentions

GivenBand = list[str] | dict[str, list[str]]  # `band=`, in the user's words

MOST_INSTRUMENTS = 16  # as many as a MIDI file has channels
_SOME = r"(?:(?:a|an|the|some|one|two) )?(?:(?!(?:of|in|on|to|with|and|as|by|like)\b)\w+ ){0,2}"
_PLAYS = r"(?: (?:is |are )?(?:plays?|playing|takes?|carr(?:y|ies|ying)|has|on|doing|as))"
_LEAD = r"(?:lead|melody|melodies|tune|solos?|theme)"
# The words before a name, and those after it, that give it a part.
_PART_CUES = {
    "lead": (
        rf"\b(?:(?:lead|solo) |led by {_SOME}"
        rf"|{_LEAD} (?:is )?(?:being )?(?:played )?(?:on|by) {_SOME})$",
        rf"(?:{_PLAYS} {_SOME}| ){_LEAD}\b| (?:led|leads|concerto|sonata|on top|up front)\b",
    ),
    "harmony": (
        rf"\b(?:rhythm |(?:backed|accompanied) by {_SOME}|chords (?:on|by) {_SOME})$",
        rf"(?:{_PLAYS} {_SOME}| )(?:chords|accompaniment|backing|comping|in the background)\b",
    ),
    "bass": (
        rf"\bbass ?(?:line )?(?:played )?on {_SOME}$",
        rf"(?:{_PLAYS} {_SOME}| )bass ?(?:line)?\b",
    ),
}
_ONLY_BEFORE = (
    rf"(?<!not )\b(?:only|just|nothing but|solely|unaccompanied|stripped down to) {_SOME}$"
)
_ONLY_AFTER = r" (?:only|alone|by itself|on its own|unaccompanied)(?: [,.;!)]|$)"
_NOBODY_ELSE = (
    r"\b(?:no|without(?: any)?) "
    r"(?:other instrument|accompaniment|instruments? (?:but|except|other))"
    r"|\band nothing else\b|\bthe only instruments?\b"
)
_FEATURED = r"\b(?:band|with|featuring|and)(?: \w+){0,2} solo\b"  # "jazz with solo trumpet"
_BACKED = r"\b(?:band|backing|backed|accompani\w+|over|beat)\b"
_SETTING = r"((?:\w+ ){0,5}?\w+) (?:[,:;] |with |without |featuring |plus |no )+(?:\w+ ){0,3}$"
_SIZES = {"duet": 2, "duo": 2, "trio": 3, "quartet": 4, "quintet": 5, "sextet": 6}
_GLUE = r"(?:\b(?:and|with|plus|for|a|an|the|one|two|three|four|\d)\b|[\s,.;/])*"


class Wish(NamedTuple):
    """An instrument that is to play."""

    words: str  # that asked for it
    names: tuple[str, ...]  # any of these will do; with none, any that plays `part`
    part: str | None = None
    favours_first: bool = False
    is_lacking: bool = False  # `names` stand in for what was asked for


class Wishes(NamedTuple):
    wanted: tuple[Wish, ...] = ()
    banned: frozenset[str] = frozenset()  # instruments
    silenced: frozenset[str] = frozenset()  # parts, but for the instruments that are wanted
    is_whole: bool = False  # nobody else plays
    overruled: tuple[str, ...] = ()  # the words for what one text asks for and another rules out
    parts: frozenset[str] = frozenset()  # those named as such, as in "trap beat"
    setting: str | None = None  # "country" in "country with fiddle and banjo"
    undenied: str | None = None  # "metal" in "metal without guitars"
    size: int | None = None  # the players of "a jazz trio"

    def unmet(self, playing: Container[str]) -> str:
        """The words for the wanted instruments that are not `playing`."""
        absent = (w for w in self.wanted if w.names and not any(n in playing for n in w.names))
        return ", ".join(dict.fromkeys(wish.words for wish in absent))


def read_wishes(texts: Blend, unwanted: str = "", known: Sequence[str] = ()) -> Wishes:
    """`unwanted` is the negative prompt. It outranks `texts`, as do those of negative weight."""
    heaviest = sorted((text for text in texts if texts[text] > 0), key=lambda text: -texts[text])
    stated = [_wishes_of(text, tuple(known)) for text in heaviest]
    avoided = " ; ".join([unwanted, *(text for text in texts if texts[text] < 0)])
    denied = [each for mention in find_mentions(avoided, known) for each in _deniable(mention)]
    refused = {name for meaning in denied for name in meaning.names}
    wishes = [wish for own in stated for wish in own.wanted]
    overruled = [wish for wish in wishes if wish.names and refused.issuperset(wish.names)]
    banned, silenced = _ruled_out(denied)
    banned = banned.union(*(own.banned for own in stated))
    silenced = silenced.union(*(own.silenced for own in stated))
    wanted = [_narrowed(wish, banned) for wish in wishes if wish not in overruled]
    return Wishes(
        tuple(dict.fromkeys(wanted)),
        banned.difference(*(wish.names for wish in wanted)),
        silenced,
        is_whole=bool(wanted) and all(own.is_whole for own in stated),
        overruled=tuple(wish.words for wish in overruled),
        parts=frozenset().union(*(own.parts for own in stated)),
        setting=stated[0].setting if len(stated) == 1 else None,
        undenied=stated[0].undenied if len(stated) == 1 else None,
        size=stated[0].size if len(stated) == 1 else None,
    )


def check_band(band: Any) -> GivenBand:
    """Of a list, a dict by part, or a text such as "flute, drums" or "lead: flute; bass: tuba"."""
    if isinstance(band, str) and re.search("[:=]", band):
        first, *rest = re.split(r"(\w+)\s*[:=]", band)
        if re.search(r"\w", first):
            raise ValueError(f'band is {band!r:.80}. Give each a part: "lead: flute; bass: tuba".')
        band = {
            part: ",".join(rest[i + 1] for i in range(0, len(rest), 2) if rest[i] == part)
            for part in rest[::2]
        }
    if not isinstance(band, Mapping):
        names = _listed("band", band)
        _check_size(len(names))
        return names
    by_part: dict[str, list[str]] = {}
    for key, names in band.items():
        if (part := str(key).strip().lower().replace("melody", "lead")) not in PARTS:
            raise ValueError(f"band has no part {key!r}. Choose from {', '.join(PARTS)}.")
        by_part[part] = [*by_part.get(part, ()), *_listed(f"The {part} of band", names)]
    _check_size(sum(map(len, by_part.values())))
    return {part: by_part[part] for part in PARTS if by_part.get(part)}


def wishes_of_band(band: GivenBand, known: Sequence[str], source: str = "band") -> list[Wish]:
    """An instrument's own name means that one alone. `source` names the list in an error."""
    by_part = band.items() if isinstance(band, dict) else [(None, band)]
    wishes = []
    for part, entries in by_part:
        for entry in entries:
            for mention in _mentions_in_entry(entry, known, source):
                for meaning in mention.meanings:
                    names = meaning.names[:1] if meaning.is_own_name else meaning.names
                    wish = _wish(mention, meaning)._replace(names=names)
                    wishes.append(wish._replace(part=part or wish.part))
    return wishes


def _listed(name: str, value: Any) -> list[str]:
    entries = sorted(value, key=str) if isinstance(value, set | frozenset) else value
    entries = [entries] if isinstance(entries, str) else entries
    is_list = isinstance(entries, Iterable) and not isinstance(entries, bytes | Mapping)
    entries = list(entries) if is_list else [None]
    if not all(isinstance(entry, str) for entry in entries):
        raise ValueError(f'{name} is {value!r:.80}. Give names, such as ["flute", "drums"].')
    names = (name for entry in entries for name in re.split(r"[,;+&/|\n]|\band\b", entry))
    return [name.strip(" \t\r\"'[]{}") for name in names if re.search(r"\w", name)]


def _check_size(count: int) -> None:
    if not 0 < count <= MOST_INSTRUMENTS:
        raise ValueError(
            f'band names {count} instruments. Give 1 to {MOST_INSTRUMENTS}, as in "flute, drums".'
        )


def _mentions_in_entry(entry: str, known: Sequence[str], source: str) -> list[Mention]:
    mentions = find_mentions(entry, known)
    if any(is_denied(mention.before, mention.after) for mention in mentions):
        raise ValueError(f"{source} lists who plays, so put {entry!r} in the prompt instead.")
    instruments = [mention for mention in mentions if any(each.names for each in mention.meanings)]
    if not instruments:
        near = difflib.get_close_matches(spaced(entry), all_phrases(known), 1, 0.75)
        advice = f"Did you mean {near[0]!r}?" if near else f"Choose from {', '.join(known)}."
        raise ValueError(f"{source} names {entry!r:.80}, which is no known instrument. {advice}")
    return instruments


@functools.lru_cache(maxsize=64)
def _wishes_of(text: str, known: tuple[str, ...]) -> Wishes:
    named: list[Mention] = []
    denied: list[Meaning] = []
    denials = []
    parts: set[str] = set()
    mentions = find_mentions(text, known)
    for mention in mentions:
        if is_denied(mention.before, mention.after):
            denied += _deniable(mention)
            denials.append(denial_span(mention.before, mention.words, mention.after))
        elif not any(each.names for each in mention.meanings):
            parts.update(each.part for each in mention.meanings if each.part)
        elif not _is_comparison(mention):
            named.append(mention)
    banned, silenced = _ruled_out(denied)
    wishes = [
        _wish(mention, meaning)
        for mention in named
        for meaning in mention.meanings
        if not _gives_way(meaning, len(mention.meanings) > 1, banned, silenced)
    ]
    is_whole = bool(wishes) and _is_whole(named, wishes)
    setting = re.match(_SETTING, mentions[0].before) if mentions else None
    bans_a_player = any(not meaning.silences for meaning in denied)
    return Wishes(
        tuple(wishes),
        banned,
        silenced,
        is_whole,
        parts=frozenset(parts),
        setting=setting[1] if setting else None,
        undenied=without_spans(spaced(text), denials) if bans_a_player else None,
        size=_size(spaced(text)),
    )


def _size(text: str) -> int | None:
    """Of a group that plays alone. A duet or a duo is as often singers or producers."""
    found = re.search(rf"(?<!vocal )\b({'|'.join(_SIZES)})\b", text)
    if not found or _SIZES[found[1]] < 3 or re.search(rf"{_BACKED}|\borchestra", text):
        return None
    is_guest = re.search(r"\b(?:with|featuring|plus|and|no|not|without)\b", text[: found.start()])
    return None if is_guest else _SIZES[found[1]]


def _gives_way(
    meaning: Meaning, is_member: bool, banned: frozenset[str], silenced: frozenset[str]
) -> bool:
    """A "band with no percussion" has no kit, and "no drums, just claps" must not bring one."""
    if is_member and meaning.is_piece and "drums" in silenced:
        return True
    return bool(meaning.names) and (is_member or meaning.is_piece) and banned >= set(meaning.names)


def _is_comparison(mention: Mention) -> bool:
    return bool(re.match(r" like\b(?! (?:a|an|the|in)\b)", mention.after))


def _wish(mention: Mention, meaning: Meaning) -> Wish:
    cued = (
        part
        for part, (before, after) in _PART_CUES.items()
        if re.search(before, mention.before[-80:]) or re.match(after, mention.after)
    )
    part = (next(cued, None) if len(mention.meanings) == 1 else None) or meaning.part
    return Wish(mention.words, meaning.names, part, meaning.is_own_name, meaning.is_lacking)


def _deniable(mention: Mention) -> list[Meaning]:
    """Without an oud, a snare or a string quartet, their like may still play."""
    meaning, *others = mention.meanings
    return [] if others or meaning.is_lacking or meaning.is_piece else [meaning]


def _ruled_out(denied: Sequence[Meaning]) -> tuple[frozenset[str], frozenset[str]]:
    """The instruments, and the parts."""
    banned = frozenset(name for meaning in denied for name in (*meaning.names, *meaning.also))
    return banned, frozenset(meaning.silences for meaning in denied if meaning.silences)


def _narrowed(wish: Wish, banned: frozenset[str]) -> Wish:
    """ "Guitar, but no electric guitar" leaves the others. What is both named and denied plays."""
    names = tuple(name for name in wish.names if name not in banned) or wish.names
    return (
        wish._replace(names=names, favours_first=wish.favours_first and names[0] == wish.names[0])
        if names
        else wish
    )


def _is_whole(named: Sequence[Mention], wishes: Sequence[Wish]) -> bool:
    """Whether the text says that only these play, or is nothing but a list of them."""
    first = named[0]
    text = first.before + first.words + first.after
    if re.search(_NOBODY_ELSE, text) or any(map(_is_said_to_be_alone, named)):
        return True
    if re.search(r"\b(?:orchestra|ensemble)\b", text):
        return False
    count = len({wish.names for wish in wishes})
    sentence = first.before.rpartition(".")[2] + first.words + first.after.partition(".")[0]
    sizes = [
        size for word, size in _SIZES.items() if re.search(rf"(?<!vocal )\b{word}\b", sentence)
    ]
    if count in sizes or (count == 1 and re.match(r" du(?:et|o)\b", first.after)):
        return not re.search(r"\b(?:band|backing|backed)\b", text)
    if count == 1:
        is_solo = any(re.search(r"\bsolo (?:\w+ )?$", mention.before) for mention in named)
        company = re.search(_FEATURED, first.before) or re.search(_BACKED, first.after)
        return is_solo and not company
    ends = [len(mention.before + mention.words) for mention in named]
    gaps = [m.before[end:] for m, end in zip(named, [0, *ends], strict=False)] + [text[ends[-1] :]]
    return all(re.fullmatch(_GLUE, gap) for gap in gaps)


def _is_said_to_be_alone(mention: Mention) -> bool:
    return bool(
        re.search(_ONLY_BEFORE, mention.before[-80:]) or re.match(_ONLY_AFTER, mention.after)
    )
