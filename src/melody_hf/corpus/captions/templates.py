"""Captions of a piece, from one word to a paragraph, filled into tables/captions.toml.

A piece has many, since a model can learn only the wordings that it has seen several times.
"""

import random
import re
from collections.abc import Sequence

from melody_hf.corpus.captions.facts import Facts, facts_of, instruments_of
from melody_hf.corpus.captions.slips import misspell
from melody_hf.corpus.piece import Piece
from melody_hf.corpus.style import table

ROLE_WORDING = {"lead": "tune", "harmony": "chords", "bass": "bass", "drums": "beat"}
# A phrase takes at most one fact from each of these.
_SAME_THING = (
    {"drumless", "absent", "without", "stem"},
    {"key", "mode"},
    {"player", "players", "only", "stripped", "backing", "layer", "called"},
    {"guest", "lead"},
    {"pace", "unusual_pace"},
    {"metre", "unusual_metre"},
    {"era", "decade"},
    {"sparse", "fullness", "energy"},
    {"shape", "turn"},
)
_FIELD = re.compile(r"\{(\w+)\}")


def write_texts(piece: Piece, rng: random.Random) -> dict[str, list[str]]:
    """Its captions and tags, and `held_out`: texts in wordings that no caption has."""
    facts, wording = facts_of(piece), table("captions")
    templates = wording["templates"]

    def some(templates: Sequence[str], count: int) -> list[str]:
        return [_fill(template, facts, rng) for template in _draw(templates, count, facts, rng)]

    # A bare name asks for a typical piece, so a piece that departs from it says how.
    departures = templates["departures"] if _departs(piece, facts) else []
    titles = _usable(departures, facts) or ["{name}"]
    facts["phrase"] = [_phrase(rng.choice([*titles, "{name}"]), facts, rng) for _ in range(16)]
    captions = [
        *some(titles, 6),
        *(misspell(text, rng) for text in some(titles, 4) + some(templates["slips"], 4)),
        *facts["phrase"][:8],
        *some(templates["words"], 4),
        *some(templates["lists"], 2),
        *some(templates["likenesses"], 20),
        *some(templates["portraits"], 4),
        *map(_capitalised, some(templates["sentences"], 5)),
        *(_paragraph(piece, facts, rng) for _ in range(5)),
    ]
    tags = [facts["name"][0], *instruments_of(piece), facts["mood"][0], facts["pace"][0]]
    return {
        "captions": list(dict.fromkeys(captions)),
        "tags": list(dict.fromkeys(tags + facts.get("mode", []))),
        "held_out": some(wording["held_out"]["templates"], 3),
    }


def _departs(piece: Piece, facts: Facts) -> bool:
    kinds = {"guest", "backing", "layer", "groove", "unusual_pace", "unusual_metre", "length"}
    kinds.add("sparse")
    usual = {"guest"} if piece.style.duet else set()
    return bool(piece.left_out or (kinds & facts.keys()) - usual)


def _usable(templates: Sequence[str], facts: Facts) -> list[str]:
    return [text for text in templates if facts.keys() >= set(_FIELD.findall(text))]


def _draw(templates: Sequence[str], count: int, facts: Facts, rng: random.Random) -> list[str]:
    """None comes twice until all have come."""
    usable = _usable(templates, facts)
    return (rng.sample(usable, len(usable)) * count)[:count]


def _phrase(title: str, facts: Facts, rng: random.Random) -> str:
    """`title`, with a few other facts round it, none of them twice."""
    modifiers, said = table("captions")["modifiers"], _subjects(title)
    for side in ("before", "after"):
        for template in _draw(modifiers[side], rng.randrange(3), facts, rng):
            if not _subjects(template) & said:
                said |= _subjects(template)
                title = f"{template} {title}" if side == "before" else title + template
    return _fill(title, facts, rng)


def _subjects(template: str) -> set[str]:
    fields = set(_FIELD.findall(template))
    return fields.union(*(group for group in _SAME_THING if fields & group))


def _paragraph(piece: Piece, facts: Facts, rng: random.Random) -> str:
    own = table("captions")
    templates, details = own["templates"], []
    for role, name in dict.fromkeys((track.role, track.instrument.name) for track in piece.tracks):
        wordings = table("wording")["roles"][ROLE_WORDING[role]] + own["roles"][role]
        called = rng.choice([name, *table("called").get(name, ())])
        details.append(rng.choice(wordings).replace("{player}", called))
    details = rng.sample(details, min(len(details), rng.randint(0, 4)))
    details += _draw(templates["details"], rng.randint(1, 4), facts, rng)
    asides = table("wording")["templates"]["asides"] + templates["asides"]
    details += _draw(asides, rng.randrange(3), facts, rng)
    rng.shuffle(details)
    # What the piece is may come first, or later.
    details.insert(rng.choice((0, 0, 0, 1)), *_draw(templates["openings"], 1, facts, rng))
    return " ".join(_capitalised(_fill(sentence, facts, rng)) for sentence in details)


def _fill(template: str, facts: Facts, rng: random.Random) -> str:
    said: set[str] = set()

    def choose(field: re.Match[str]) -> str:
        words = facts[field[1]]
        words = words[:2] if field[1] == "name" and rng.random() < 0.5 else words
        word = rng.choice([word for word in words if word not in said] or words)
        said.add(word)
        return word

    text = _FIELD.sub(choose, template)
    return re.sub(r"(^A|\ba) (?=[aeio8]|u(?!k))", r"\1n ", text)


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]
