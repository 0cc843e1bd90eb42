"""Captions and tags, filled into the templates of tables/wording.toml from what a piece really
plays.
"""

import random
import re
from collections.abc import Sequence

from melody_hf.corpus.compose import Piece, Track
from melody_hf.corpus.slips import mistype
from melody_hf.corpus.style import table

PACES = ((78, "slow"), (100, "relaxed"), (122, "medium"), (148, "quick"), (float("inf"), "fast"))
ENERGY_OF_PACE = {
    "slow": "calm",
    "relaxed": "calm",
    "medium": "easy",
    "quick": "lively",
    "fast": "lively",
}
LONG_WORDS = range(25, 71)
TONAL, DRUMLESS = (
    re.compile("{mode}|melody|tune"),
    re.compile(r"\b(no|without)( any)? (drum|percussion|beat)", re.I),
)


def write_captions(piece: Piece, rng: random.Random) -> list[str]:
    """Two bare names, eight phrases, two mistyped texts, two sentences, and descriptions with and
    without a name.
    """
    templates, names = _templates(piece), _names(piece)
    texture = "solo" if len(_instruments(piece)) == 1 else "band"
    phrases = rng.sample(templates["phrases"] + templates[f"{texture}_phrases"], 3)
    phrases += [
        rng.choice(templates["loose_phrases"]),
        rng.choice(templates["nameless_phrases"] + ["{kin}"] * 6),
    ]
    phrases += [rng.choice(templates["sketch_phrases"]), *rng.sample(templates["cue_phrases"], 2)]
    sentences = [rng.choice(templates["sentences"] + templates[f"{texture}_sentences"])]
    sentences += [rng.choice(templates["loose_sentences"])]
    usual = rng.choice(names[:2])
    captions = [usual, rng.choice([name for name in names if name != usual] or names)]
    captions += [_fill(template, piece, rng) for template in phrases]
    captions += [
        mistype(usual, rng),
        mistype(_fill(rng.choice(["{name}", "{mood} {name}"]), piece, rng), rng),
    ]
    captions += [_sentence(template, piece, rng) for template in sentences]
    nameless = {
        kind: [text for text in texts if "{name}" not in text] for kind, texts in templates.items()
    }
    return [
        *captions,
        *(_description(piece, texture, choices, rng) for choices in (nameless, templates)),
    ]


def write_tags(piece: Piece) -> list[str]:
    tags = [piece.style.names[0], *_instruments(piece), *_moods(piece)[:2], _pace(piece)]
    if piece.pitched:
        tags.append(piece.harmony.key.mode)
    if piece.harmony.beats_per_bar == 3:
        tags.append("waltz")
    return list(dict.fromkeys(tags))


def _names(piece: Piece) -> list[str]:
    """What the piece is called, the most usual names first.

    Each has the guest in it, if there is one.
    """
    if piece.guest is None:
        return list(piece.style.names)
    wording = table("wording")
    return [
        pair.format(name=name, guest=guest)
        for guest in (piece.guest.name, *wording["nicknames"].get(piece.guest.name, ()))
        for name in piece.style.names[:3]
        for pair in wording["pairs"]["duet" if piece.style.duet else "guest"]
    ]


def _templates(piece: Piece) -> dict[str, list[str]]:
    """Those that can be true of the piece: percussion alone has neither key nor tune, and drums are
    not denied.
    """
    has_drums = any(
        track.part.grooves or track.instrument.name == "timpani" for track in piece.tracks
    )

    def is_true(text: str) -> bool:
        return not (
            (TONAL.search(text) and not piece.pitched) or (DRUMLESS.search(text) and has_drums)
        )

    return {
        kind: list(filter(is_true, texts)) for kind, texts in table("wording")["templates"].items()
    }


def _description(
    piece: Piece, texture: str, templates: dict[str, list[str]], rng: random.Random
) -> str:
    while True:
        roles = [_role(track, rng) for track in rng.sample(piece.tracks, len(piece.tracks))]
        details = [
            *roles[:4],
            *rng.sample(templates["details"] + templates[f"{texture}_details"], 4),
        ]
        for aside in rng.sample(templates["asides"], rng.randrange(3)):
            details.insert(rng.randrange(len(details)), aside)
        text = _sentence(rng.choice(templates[f"{texture}_openings"]), piece, rng)
        enough = LONG_WORDS.start + rng.randrange(35)
        for detail in dict.fromkeys(details):
            text += " " + _sentence(detail, piece, rng)
            if len(text.split()) >= enough:
                break
        if len(text.split()) in LONG_WORDS:
            return text


def _role(track: Track, rng: random.Random) -> str:
    part = track.part
    chordal = any(symbol in pattern for pattern in part.patterns for symbol in "xXDUm")
    low = part.low < 40
    role = (
        "tune"
        if part.tune
        else "beat"
        if part.grooves
        else "chords"
        if chordal
        else "bass"
        if low
        else "figure"
    )
    return rng.choice(table("wording")["roles"][role]).replace("{player}", track.instrument.name)


def _sentence(template: str, piece: Piece, rng: random.Random) -> str:
    text = _fill(template, piece, rng)
    return text[0].upper() + text[1:]


def _fill(template: str, piece: Piece, rng: random.Random) -> str:
    wording, style, players = table("wording"), piece.style, _instruments(piece)
    mood, other_mood = rng.sample(_moods(piece), 2)
    # A name that already says "solo" or "music" would stutter in a template that adds the word.
    repeats = {"solo", "music"} & set(re.findall(r"\w+", template))
    names = [name for name in _names(piece) if not repeats & set(name.split())] or _names(piece)
    kin, sketches, cues = (
        names if piece.guest else table(kind).get(style.name, names)
        for kind in ("kin", "sketches", "cues")
    )
    space = "dry" if style.reverb < 0.13 else "room" if style.room < 1.6 else "hall"
    text = template.format(
        name=rng.choice(names[:2] if rng.random() < 0.4 else kin if rng.random() < 0.25 else names),
        kin=rng.choice(kin),
        sketch=rng.choice(sketches),
        cue=rng.choice(cues),
        other_cue=rng.choice(cues),
        mood=mood,
        other_mood=other_mood,
        word=rng.choice(style.words or [other_mood]),
        pace=rng.choice(wording["paces"][_pace(piece)]),
        scene=rng.choice([*style.scenes, *style.scenes, *_feeling(piece)["scenes"]]),
        player=rng.choice(players),
        players=_listed(rng.sample(players, min(len(players), rng.choice((2, 3))))),
        mode=piece.harmony.key.mode,
        metre=rng.choice(
            wording["metres"]["swung" if style.swing > 0.6 else str(piece.harmony.beats_per_bar)]
        ),
        space=rng.choice(wording["spaces"][space]),
        **{kind: rng.choice(words) for kind, words in wording["fillers"].items()},
    )
    return re.sub(r"\b([Aa]) (?=[aeio8]|u(?!k))", r"\1n ", text)


def _pace(piece: Piece) -> str:
    return next(name for limit, name in PACES if piece.bpm * piece.style.felt < limit)


def _feeling(piece: Piece) -> dict[str, list[str]]:
    return table("wording")["feelings"][piece.style.energy or ENERGY_OF_PACE[_pace(piece)]][
        piece.harmony.key.mode
    ]


def _moods(piece: Piece) -> list[str]:
    return _feeling(piece)["moods"]


def _instruments(piece: Piece) -> list[str]:
    return list(dict.fromkeys(track.instrument.name for track in piece.tracks))


def _listed(words: Sequence[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else words[0]
