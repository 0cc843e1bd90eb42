"""What can truthfully be said of a piece: for each kind of fact, the ways to say it."""

import itertools
import re
from collections.abc import Sequence

from melody_hf.corpus.composer.form import tempo_factor
from melody_hf.corpus.piece import Piece
from melody_hf.corpus.style import load_instruments, table
from melody_hf.music.keys import parse_key
from melody_hf.music.metre import parse_time_signature

Facts = dict[str, list[str]]
PACES = ((78, "slow"), (100, "relaxed"), (122, "medium"), (148, "quick"), (float("inf"), "fast"))
ENERGY_OF_PACE = {"slow": "calm", "relaxed": "calm", "quick": "lively", "fast": "lively"}
ENERGIES = ("calm", "easy", "lively", "intense")
STINGER_SECONDS, JINGLE_SECONDS = 7, 22
SPARSE, DENSE = 0.35, 0.75  # every section's intensity is under the one, or over the other
LIFT, STEADY = 0.25, 0.12  # a change of intensity that is heard as one, and one that is not
RUBATO = 1.03  # the ratio of a long beat to a short one
_FILLERS = ("origin", "praise", "moment", "place", "person", "recording", "medium")
_PLAIN_INSTRUMENTS = re.findall(
    r"\w+",
    "piano guitar trumpet flute organ banjo cello harp accordion harmonica clarinet celesta "
    "glockenspiel choir bells",
)


def facts_of(piece: Piece) -> Facts:
    """A fact that the piece lacks has no entry."""
    facts = _pace_and_mood(piece) | _players(piece) | _harmony_and_metre(piece)
    facts |= _shape(piece) | _intensity(piece) | _production(piece)
    facts["name"] = _names(piece, facts)
    facts |= {kind: table("wording")["fillers"][kind] for kind in _FILLERS}
    if not (facts["guest"] or facts["groove"] or piece.left_out):
        facts |= _likenesses(piece)
    return {kind: words for kind, words in facts.items() if words}


def pace_of(piece: Piece) -> str:
    """Slow and fast are for the style: slow techno is quicker than a fast ballad."""
    bpm, (low, high) = piece.plan.bpm or 0, piece.style.bpm
    bpm /= tempo_factor(piece.style, parse_time_signature(piece.plan.time_signature or "4/4"))
    if not low * 0.92 <= bpm <= high * 1.06:
        return "slower" if bpm < low else "faster"
    return next(name for limit, name in PACES if bpm * piece.style.felt < limit)


def _intensities(piece: Piece) -> list[float]:
    """Of each section. One that states none is neither sparse nor dense."""
    return [0.5 if each.intensity is None else each.intensity for each in piece.plan.sections]


def _fullness(piece: Piece) -> int:
    """-1 if it is sparse throughout, 1 if it is dense throughout, and else 0."""
    return (min(_intensities(piece)) > DENSE) - (max(_intensities(piece)) < SPARSE)


def _pace_and_mood(piece: Piece) -> Facts:
    wording, own = table("wording"), table("captions")
    pace, mode = pace_of(piece), parse_key(piece.plan.key or "C").quality
    is_slow, is_fast = pace in ("slower", "slow", "relaxed"), pace in ("faster", "quick", "fast")
    usual = piece.style.energy or ENERGY_OF_PACE.get(pace, "easy")
    step = (pace == "faster") - (pace == "slower") - ("drums" in piece.left_out)
    step += _fullness(piece)
    highest = ENERGIES.index("easy" if _fullness(piece) < 0 else "intense")
    energy = ENERGIES[min(highest, max(0, ENERGIES.index(usual) + step))]
    feeling = wording["feelings"][energy][mode]
    # A minor key is heard as sad unless it is hurried, and a major key as happy unless it drags.
    plain = {"minor": "sad" * (pace != "faster"), "major": "happy" * (pace != "slower")}[mode]
    paces = own["words"].get(pace) or wording["paces"][pace]
    return {
        "pace": paces,
        "unusual_pace": paces if pace in ("slower", "faster") else [],
        "bpm": [str(round(piece.plan.bpm or 0))],
        "energy": own["words"][energy],
        "mood": feeling["moods"] + (own["words"].get(plain, []) if piece.plan.key else []),
        "scene": [*feeling["scenes"], *(() if step else piece.style.scenes)],
        "request": own["words"]["request"],
        "piece": own["words"]["piece"],
        "singer": own["words"]["singer"],
        "held_pace": own["held_out"].get("slow" if is_slow else "fast" if is_fast else "", []),
        "held_mood": own["held_out"][mode] if plain and piece.plan.key else [],
    }


def instruments_of(piece: Piece) -> list[str]:
    return list(dict.fromkeys(track.instrument.name for track in piece.tracks))


def _players(piece: Piece) -> Facts:
    own, names = table("captions"), instruments_of(piece)
    roles = {track.role for track in piece.tracks}
    missing = set(piece.left_out) | {"drums"} - roles
    absent = [word for role in sorted(missing) for word in own["absent"][role]]
    leads = [track.instrument.name for track in piece.tracks if track.role == "lead"]
    guest = [load_instruments()[piece.guest].name] if piece.guest else []
    groups = itertools.chain(*(itertools.permutations(names[:5], count) for count in (2, 3)))
    called = [word for name in names for word in (name, *table("called").get(name, ()))]
    layers = [load_instruments()[player].name for player in piece.layers]
    own_band = {track.instrument.name for track in piece.tracks if track.player not in piece.layers}
    is_lone_tune = [bool(part.tune) for part in piece.style.parts] == [True]
    return {
        "player": names,
        "called": called,
        "everyone": _everyone(names) if len(names) > 1 else [],
        "soloist": called if len(names) == 1 else [],
        "backing": [name for name in names if name not in leads] if is_lone_tune else [],
        "layer": [name for name in layers if name not in own_band],
        "players": list(map(listed, groups)),
        "only": [listed(names)] if len(names) <= 2 else [],
        "stripped": [listed(names)] if len(names) <= 3 and piece.left_out else [],
        "lead": leads,
        "guest": guest + table("wording")["nicknames"].get("".join(guest), []),
        "absent": [f"no {word}" for word in absent],
        "absent_plural": [f"no {word}" for word in absent if word in ("drums", "chords")],
        "without": [f"{how} {word}" for word in absent for how in ("without", "with no")],
        "held_absent": absent,
        "stem": own["stems"][min(roles)] if len(roles) == 1 and piece.left_out else [],
        "drumless": own["words"]["drumless"] if "drums" in piece.left_out else [],
        "groove": [f"a {piece.groove_of.names[0]} beat"] if piece.groove_of else [],
    }


def _everyone(names: list[str]) -> list[str]:
    """A few lists of the whole band, each in other words and another order."""
    choices = [[name, *table("called").get(name, ())] for name in names]
    lists = []
    for turn in range(8):
        words = [each[(turn + place) % len(each)] for place, each in enumerate(choices)]
        first = turn % len(words)
        lists.append(listed(list(dict.fromkeys(words[first:] + words[:first]))))
    return lists


def _harmony_and_metre(piece: Piece) -> Facts:
    plan = piece.plan
    metres = table("captions")["metres"][plan.time_signature]
    usual = piece.style.metres or ["3/4" if piece.style.waltz > 0.5 else "4/4"]
    is_usual = plan.time_signature in usual
    return {
        "key": [plan.key] if plan.key else [],
        "mode": plan.key.split()[1:] if plan.key else [],
        "metre": metres + (table("wording")["metres"]["swung"] if piece.swing > 0.6 else []),
        "unusual_metre": [] if is_usual else metres,
        "rubato": table("captions")["words"]["rubato"] if _bends_time(piece) else [],
    }


def _bends_time(piece: Piece) -> bool:
    """A band that only drifts, or only slows down at its end, is not heard as playing rubato."""
    lengths = sorted(after - before for before, after in itertools.pairwise(piece.beats))
    return bool(lengths) and lengths[len(lengths) * 3 // 4] > RUBATO * lengths[len(lengths) // 10]


def _shape(piece: Piece) -> Facts:
    own, sections = table("captions"), piece.plan.sections
    names = [section.name for section in sections if section.name]
    levels = _intensities(piece)
    first, last, peak = levels[0], levels[-1], max(levels)
    holds = {
        "builds": first < 0.5 and peak - first >= LIFT,
        "big_finish": last == peak > DENSE and last - first >= LIFT,
        "winds_down": last < 0.5 and peak - last >= LIFT,
        "steady": len(levels) > 1 and peak - min(levels) <= STEADY,
        "drop": ("build", "drop") in itertools.pairwise(names),
        "break": any(
            name == "break" and min(levels[at - 1], levels[at + 1]) - levels[at] > STEADY
            for at, name in enumerate(names[1:-1], 1)
        ),
        "returns": len(set(names)) < len(names),
        "solo": "solo" in names and "lead" in (sections[names.index("solo")].parts or {}),
    }
    length = "stinger" if piece.seconds < STINGER_SECONDS else "jingle"
    is_short = piece.seconds < JINGLE_SECONDS and len(sections) == 1
    opening = list(dict.fromkeys(itertools.chain(*(sections[0].parts or {}).values())))
    has_chords = piece.plan.key or piece.plan.ending != "final"
    return {
        "shape": [word for shape, is_so in holds.items() if is_so for word in own["words"][shape]],
        "ending": own["words"].get(piece.plan.ending, []) if has_chords else [],
        "held_ending": own["held_out"].get(piece.plan.ending, []),
        "length": own["words"][length] if is_short and piece.plan.ending == "final" else [],
        "opening": [listed(opening)] if holds["builds"] and 0 < len(opening) < 4 else [],
        "form": [", ".join(names)] if len(names) > 2 else [],
    }


def _intensity(piece: Piece) -> Facts:
    words, fullness = table("captions")["words"], _fullness(piece)
    steps = [after - before for before, after in itertools.pairwise(_intensities(piece))]
    times = [divmod(round(section.start or 0), 60) for section in piece.plan.sections[1:]]
    return {
        "sparse": words["sparse"] if fullness < 0 else [],
        "bed": words["bed"] if fullness < 0 else [],
        "fullness": {-1: words["sparse"], 0: [], 1: words["dense"]}[fullness],
        "turn": [
            f"{verb} at {minutes}:{seconds:02d}"
            for step, (minutes, seconds) in zip(steps, times, strict=True)
            if abs(step) >= LIFT and not len(piece.beats)  # rubato moves the times
            for verb in words["lifts" if step > 0 else "falls"]
        ],
    }


def _production(piece: Piece) -> Facts:
    own, era, genre = table("captions"), piece.era, piece.genre
    holds = {
        "saturated": era.saturation >= 0.35,
        "dusty": era.dust is not None,
        "clean": era.hiss <= -60,
        "loud": genre.crest + era.crest < 13,
        "deep": genre.spectrum[1] > -4 and "bass" not in piece.left_out,
    }
    space = "dry" if piece.reverb < 0.13 else "room" if piece.room < 1.6 else "hall"
    return {
        "era": own["eras"][era.name],
        "sound": [word for sound, is_so in holds.items() if is_so for word in own["words"][sound]],
        "space": table("wording")["spaces"][space],
    }


def _names(piece: Piece, facts: Facts) -> list[str]:
    """The style's names that fit this piece, the most usual first."""
    names = [name for name in piece.style.names if _is_true(name, piece)] or [piece.style.names[0]]
    if piece.style.duet and facts["guest"]:
        pairs = table("wording")["pairs"]["duet"]
        return [pair.format(name=name, guest=facts["guest"][0]) for name in names for pair in pairs]
    return names


def _likenesses(piece: Piece) -> Facts:
    """What may be said of a piece that has its style's own band."""
    own, style = table("captions"), piece.style
    sources = {"kin": "kin", "cue": "cues", "sketch": "sketches", "use": "uses"}
    if pace_of(piece) not in ("slower", "faster"):
        sources["portrait"] = "portraits"
    found = {fact: table(source).get(style.name, []) for fact, source in sources.items()}
    decades = [decade for decade, styles in own["heydays"].items() if style.name in styles]
    found |= {
        "use": [*found["use"], *style.scenes],
        "word": style.words,
        "family": own["families"].get(piece.genre.name, []),
        "decade": [word for decade in decades for word in own["decades"][decade]],
    }
    return {
        fact: [text for text in texts if _is_true(text, piece)] for fact, texts in found.items()
    }


def _is_true(text: str, piece: Piece) -> bool:
    """Whether a stock phrase avoids claiming an instrument, a pace or a metre that is not there."""
    playing, pace = " ".join(instruments_of(piece)), pace_of(piece)
    bars = {section.bars for section in piece.plan.sections}
    roles = {track.role for track in piece.tracks}
    claims = {
        "waltz|minuet": piece.plan.time_signature == "3/4",
        "slow|ballad": pace not in ("faster", "quick", "fast"),
        "fast|quick|rapid": pace not in ("slower", "slow", "relaxed"),
        "jigs?": (piece.plan.time_signature or "").endswith("/8"),
        "sparse|minimal|delicate|hushed": _fullness(piece) <= 0,
        "dense|huge|massive|pounding|thunderous|wall of": _fullness(piece) >= 0,
        "twelve-bar": 12 in bars,
        "jingle": piece.seconds < JINGLE_SECONDS,
        "solo": len(instruments_of(piece)) == 1 or "solo" not in text.split()[:1],
        "trio": len(instruments_of(piece)) == 3,
        "(?<!string )quartet": len(instruments_of(piece)) == 4,
        "drums?|snare|cymbal|kick|hi-hats?": "drums" in roles,
        "no (beat|pulse|rhythm)": "drums" not in roles,
        "without melody": "lead" not in roles,
        "sax|saxophone": "saxophone" in playing,
        "violin|fiddle": bool(re.search("violin|fiddle|strings", playing)),
        **{name: name in playing for name in _PLAIN_INSTRUMENTS},
    }
    own_name = piece.style.names[0]
    return all(
        is_so or re.search(rf"\b({words})\b", own_name)
        for words, is_so in claims.items()
        if re.search(rf"\b({words})\b", text.lower())
    )


def listed(words: Sequence[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else words[0]
