"""What the planner makes of a prompt after its band: the header and the form."""

from collections.abc import Callable
from typing import NamedTuple

from melody_hf.models.clock import tempo_of
from melody_hf.models.planner import notation
from melody_hf.models.planner.notation import VALUES, Token, known
from melody_hf.music.keys import Key
from melody_hf.music.plan import SECTION_NAMES, Section
from melody_hf.planning.decoding import PlannerDecoder

Band = dict[str, tuple[str, ...]]  # the instruments of each part that plays
Chances = dict[str | None, float]

CAPACITY = 128
MOST_SECTIONS = 12
# A choice must be this likely, beside the likeliest: a bare name asks for a typical piece.
USUAL, TYPICAL, VARIED = 0.7, 0.35, 0.15
# An ending was asked for if it is this likely, and the words make the others this much less so.
ASKED_CHANCE, ASKED_RATIO = 0.6, 0.4


class Header(NamedTuple):
    size: str = "piece"
    ending: str | None = None  # only if it was asked for
    mode: str | None = None
    signature: str | None = None
    bpm: float | None = None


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
