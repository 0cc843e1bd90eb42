"""Captions of a whole piece, from one word to a paragraph, filled into tables/captions.toml."""

import random
import re
from collections.abc import Sequence

from melody_hf.corpus.pieces.facts import Facts, facts_of, instruments_of
from melody_hf.corpus.pieces.piece import Piece
from melody_hf.corpus.style import table

ROLE_WORDING = {"lead": "tune", "harmony": "chords", "bass": "bass", "drums": "beat"}
# A phrase takes at most one fact from each of these.
_SAME_THING = ({"drumless", "absent", "without"}, {"key", "mode"}, {"player", "players", "only"})
_FIELD = re.compile(r"\{(\w+)\}")


def write_texts(piece: Piece, rng: random.Random) -> dict[str, list[str]]:
    """Its captions and tags, and `held_out`: texts in wordings that no caption has."""
    facts, wording = facts_of(piece), table("captions")
    facts["phrase"] = [_phrase(facts, rng) for _ in range(8)]

    def some(templates: Sequence[str], count: int) -> list[str]:
        return [_fill(template, facts, rng) for template in _draw(templates, count, facts, rng)]

    templates = wording["templates"]
    departures = some(templates["departures"] if _departs(piece, facts) else [], 4)
    captions = [
        # A bare name asks for a typical piece, so a piece that departs from it says how.
        *(departures or [rng.choice(facts["name"][:2]), rng.choice(facts["name"])]),
        *(_phrase(facts, rng) for _ in range(6)),
        *some(templates["words"], 2),
        *some(templates["likenesses"], 3),
        *map(_capitalised, some(templates["sentences"], 3)),
        *(_paragraph(piece, facts, rng) for _ in range(2)),
    ]
    tags = [facts["name"][0], *instruments_of(piece), facts["mood"][0], facts["pace"][0]]
    return {
        "captions": list(dict.fromkeys(captions)),
        "tags": list(dict.fromkeys(tags + facts.get("mode", []))),
        "held_out": some(wording["held_out"]["templates"], 3),
    }


def _departs(piece: Piece, facts: Facts) -> bool:
    unusual = {"guest", "groove", "unusual_pace", "unusual_metre", "length"} & facts.keys()
    return bool(piece.left_out or unusual - ({"guest"} if piece.style.duet else set()))


def _draw(templates: Sequence[str], count: int, facts: Facts, rng: random.Random) -> list[str]:
    usable = [text for text in templates if facts.keys() >= set(_FIELD.findall(text))]
    return rng.sample(usable, min(count, len(usable)))


def _phrase(facts: Facts, rng: random.Random) -> str:
    """The name, with a few other facts round it, none of them twice."""
    modifiers = table("captions")["modifiers"]
    said: set[str] = set()
    before, after = "", ""
    for side, count in (("before", rng.randrange(3)), ("after", rng.randrange(3))):
        for template in _draw(modifiers[side], count, facts, rng):
            fields = set(_FIELD.findall(template))
            if not fields & said:
                said |= fields.union(*(group for group in _SAME_THING if fields & group))
                if side == "before":
                    before += f"{template} "
                else:
                    after += template
    return _fill(f"{before}{{name}}{after}", facts, rng)


def _paragraph(piece: Piece, facts: Facts, rng: random.Random) -> str:
    templates, roles = table("captions")["templates"], table("wording")["roles"]
    players = dict.fromkeys((track.role, track.instrument.name) for track in piece.tracks)
    details = [rng.choice(roles[ROLE_WORDING[role]]).format(player=name) for role, name in players]
    details = rng.sample(details, min(len(details), rng.randint(1, 4)))
    details += _draw(templates["details"], rng.randint(2, 7), facts, rng)
    rng.shuffle(details)
    sentences = [*_draw(templates["openings"], 1, facts, rng), *details]
    return " ".join(_capitalised(_fill(sentence, facts, rng)) for sentence in sentences)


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
