"""What the planner makes of a prompt: the band, the header and the form."""

import re
from collections.abc import Callable, Container, Mapping
from typing import NamedTuple

from melody_hf.models.clock import tempo_of
from melody_hf.models.planner import notation
from melody_hf.models.planner.notation import VALUES, Token, known
from melody_hf.music.keys import Key
from melody_hf.music.plan import PARTS, SECTION_NAMES, Section
from melody_hf.planning.decoding import PlannerDecoder

Band = dict[str, tuple[str, ...]]  # the instruments of each part that plays
Chances = dict[str | None, float]

CAPACITY = 128
MOST_PLAYERS = {"lead": 1, "harmony": 3, "bass": 1, "drums": 2}
MOST_SECTIONS = 12
# A choice must be this likely, beside the likeliest: a bare name asks for a typical piece.
USUAL, TYPICAL, VARIED = 0.7, 0.35, 0.15
# A part is left out if the chance that the prompt's band lacks it is above its limit.
INSISTED, EXPECTED, EXCLUDED = 1.0, 0.8, -1.0
FREE_LIMITS = (0.3, 0.7)
# The planner is sure where words or style rule drums out. Where it is in doubt, they mostly belong.
DRUMS_LIMIT = 0.7
# An ending was asked for if it is this likely, and the words make the others this much less so.
ASKED_CHANCE, ASKED_RATIO = 0.6, 0.4
PART_WORDS = {
    "lead": "lead|melody|tune",
    "harmony": "harmony|chords",
    "bass": "bass|bassline",
    "drums": "drums?|beats?|percussion",
}


class Header(NamedTuple):
    size: str = "piece"
    ending: str | None = None  # only if it was asked for
    mode: str | None = None
    signature: str | None = None
    bpm: float | None = None


def write_band(decoder: PlannerDecoder, limits: Mapping[str, float], unwanted: str) -> Band:
    """`unwanted` is the negative prompt: the parts and instruments that it names stay out."""
    band, absences = _draw_band(decoder, limits, unwanted)
    if not band:  # each part may be in doubt, but someone must play
        decoder.rewind(0)
        band, _ = _draw_band(decoder, {min(absences, key=absences.__getitem__): INSISTED}, unwanted)
    return band


def _draw_band(
    decoder: PlannerDecoder, limits: Mapping[str, float], unwanted: str
) -> tuple[Band, dict[str, float]]:
    """The band, and each part's chance of being left out."""
    names = decoder.planner.config.instruments or []
    words = set(re.findall(r"\w+", unwanted.lower()))
    words |= {word.removesuffix("s") for word in words}
    usable = [i for i, name in enumerate(names) if name.rpartition(" ")[2] not in words]
    band: Band = {}
    absences: dict[str, float] = {}
    decoder.append(Token("start", "outline"))
    # Each part has its own draws, so that insisting on one changes no other.
    draws = decoder.rng.spawn(len(PARTS))
    for part, following, rng in zip(PARTS, VALUES["part"][1:], draws, strict=True):
        decoder.append(Token("part", part))
        decoder.rng, free = rng, rng.uniform(*FREE_LIMITS, MOST_PLAYERS[part])
        is_unwanted = any(re.fullmatch(PART_WORDS[part], word) for word in words)
        first = limits.get(part, DRUMS_LIMIT if part == "drums" else free[0])
        first = EXCLUDED if is_unwanted and first < INSISTED else first
        chosen: list[int | None] = []
        for limit in (first, *free[1:]):
            allowed: list[int | None] = [index for index in usable if index not in chosen]
            allowed = allowed or [None]
            options = [("part", following), *(("instrument", index) for index in allowed)]
            absence, *others = decoder.chances(options)
            # Many unlikely instruments do not add up to a typical accompanist.
            if chosen or (part == "harmony" and part not in limits):
                absence /= absence + max(others)
            absences.setdefault(part, absence + is_unwanted)
            if absence > limit:
                break
            chosen.append(decoder.choose("instrument", TYPICAL, allowed))
        if chosen:
            band[part] = tuple(names[index] for index in chosen if index is not None)
    decoder.append(Token("part", None))
    return band, absences


def around_lead(band: Band, named: Container[str]) -> Band:
    """A lead that the prompt names gets room: of the other harmony, only the first plays."""
    if "harmony" not in band or not any(name in named for name in band.get("lead", ())):
        return band
    harmony = band["harmony"]
    return band | {"harmony": (*harmony[:1], *(name for name in harmony[1:] if name in named))}


def ending_chances(decoder: PlannerDecoder) -> Chances:
    """After the band, for a whole piece."""
    decoder.append(Token("size", "piece"))
    chances = decoder.chances(("ending", ending) for ending in VALUES["ending"])
    decoder.rewind(len(decoder.tokens) - 1)
    return dict(zip(VALUES["ending"], chances, strict=True))


def _asked_ending(decoder: PlannerDecoder, usual: Callable[[], Chances]) -> str | None:
    own = ending_chances(decoder)
    ending = max(("final", "fade"), key=own.__getitem__)
    is_asked = own[ending] > ASKED_CHANCE and 1 - own[ending] < ASKED_RATIO * (1 - usual()[ending])
    return ending if is_asked else None


def write_header(decoder: PlannerDecoder, given: Header, usual: Callable[[], Chances]) -> Header:
    """After the band. What is `given` stays. `usual` gives the `ending_chances` with no words."""
    sizes = decoder.chances(("size", size) for size in VALUES["size"])
    size = "piece" if sizes[-1] > 0.5 else VALUES["size"][int(sizes[:-1].argmax())]
    ending = given.ending or ("final" if size != "piece" else _asked_ending(decoder, usual))
    decoder.append(Token("size", size), Token("ending", ending or "final"))
    mode = given.mode or decoder.draw("mode", TYPICAL, ("major", "minor"))
    decoder.append(Token("mode", Key(0, mode).quality))
    signature = given.signature or decoder.draw("metre", USUAL, notation.SIGNATURES)
    decoder.append(known("metre", signature))
    bpm = given.bpm or tempo_of(decoder.draw("tempo", TYPICAL))
    decoder.append(notation.tempo_token(bpm))
    return Header(size, ending, mode, signature, bpm)


def write_form(decoder: PlannerDecoder, seconds: float, names: list[str] | None) -> list[Section]:
    """After the header: sections for about `seconds`. One that returns is as it was."""
    start = len(decoder.tokens)
    decoder.append(notation.length_token(seconds))
    sections: list[Section] = []
    first_times: dict[str, Section] = {}
    while len(sections) < (len(names) if names else MOST_SECTIONS):
        if len(decoder.tokens) + 3 > CAPACITY:
            decoder.rewind(start + 1)
        allowed = (*SECTION_NAMES, "end") if len(sections) > 2 else SECTION_NAMES
        name = names[len(sections)] if names else decoder.draw("name", VARIED, allowed)
        if name == "end":
            break
        earlier = first_times.get(name)
        decoder.append(Token("name", Section(name, 1).kind))
        bars = decoder.choose("bars", VARIED, [earlier.bars] if earlier else None)
        playing = [tuple(earlier.parts or ())] if earlier else VALUES["playing"][1:]
        parts = dict.fromkeys(decoder.choose("playing", VARIED, playing), ())
        sections.append(first_times.setdefault(name, Section(name, bars, parts=parts)))
    decoder.rewind(start)
    return sections
