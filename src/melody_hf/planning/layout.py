"""Fitting sections to a length: arithmetic on bars, with no model."""

import dataclasses
import math
from collections.abc import Sequence

from melody_hf.music.plan import Section

RING = 2.4  # seconds from a closing chord to the end
SHORTEST_RING = 1.5
NUDGE = 0.08  # how far a free tempo may move so that the closing chord falls on a bar line
LENGTHS = {1: 0.3, 2: 0, 3: 0.5, 4: 0, 6: 0.25, 8: 0, 12: 0.1, 16: 0, 24: 0.1, 32: 0}  # with costs
ODD_LENGTH = 0.6
PASSING = ("intro", "build", "break", "outro")  # these are no themes


def tempo_for_ending(bpm: float, beats: int, seconds: float) -> float:
    if seconds <= RING:
        return bpm
    bars = max(1, round((seconds - RING) * bpm / 60 / beats))
    fitted = bars * beats * 60 / (seconds - RING)
    return round(fitted, 1) if abs(math.log(fitted / bpm)) < NUDGE else bpm


def closing_beat(bpm: float, beats: int, seconds: float) -> int:
    """The beat of the closing chord of a piece of `seconds`, on a bar line if one is near."""

    def cost(beat: int) -> float:
        ring = seconds - beat * 60 / bpm
        weakness = 0 if beat % beats == 0 else 1.0 if 2 * beat % beats == 0 else 1.5
        return abs(ring - min(RING, 0.6 * seconds)) + weakness + 3 * (beat == 0)

    last = math.floor((seconds - min(SHORTEST_RING, seconds / 2)) * bpm / 60)
    return min(range(max(0, last - 2 * beats), last + 1), key=cost)


def has_return(sections: Sequence[Section]) -> bool:
    """Whether a theme comes back after something else."""
    names = [section.name for section in sections]
    return any(
        name not in PASSING and name != names[i + 1] and name in names[i + 2 :]
        for i, name in enumerate(names[:-2])
    )


def with_return(sections: list[Section]) -> list[Section]:
    """If no theme comes back, the first does so after the last."""
    themes = [section for section in sections if section.name not in PASSING]
    if has_return(sections) or not themes:
        return sections
    rest = [section for section in sections if section.name != "outro"]
    return rest if rest[-1].name == themes[0].name else [*rest, themes[0]]


def shortened(sections: list[Section], bars: int) -> list[Section]:
    """Without the sections that `bars` have no room for, from the end, but with its return."""
    while len(sections) > bars / 2 or sum(s.bars for s in sections) > 1.3 * bars:
        order = [*range(len(sections) - 2, 0, -1), len(sections) - 1, 0]
        fewer = [sections[:i] + sections[i + 1 :] for i in order]
        kept = next(filter(has_return, fewer), None)
        if kept is None:
            break
        sections = kept
    return sections[:bars]


def fitted(sections: list[Section], bars: int, cycle: int = 1) -> tuple[list[Section], float]:
    """The sections in `bars` altogether, and the cost of changing their lengths.

    Sections of one name keep one length, except that the last takes what is left over. Lengths
    that hold whole rounds of `cycle` bars are preferred.
    """
    *others, last = sections

    def lengths_of(choice: dict[str | None, int]) -> list[int]:
        lengths = [choice[section.name] for section in others]
        return [*lengths, bars - sum(lengths)]

    def cost(choice: dict[str | None, int]) -> float:
        *lengths, rest = lengths_of(choice)
        if rest < 1:
            return 1e6 - rest
        changes = [
            math.log(length / section.bars) ** 2
            + LENGTHS.get(length, ODD_LENGTH * (length % 4 > 0))
            + 0.5 * (length % cycle > 0)
            for length, section in zip([*lengths, rest], sections, strict=True)
        ]
        return sum(changes) + 2 * math.log(rest / choice.get(last.name, rest)) ** 2

    scale = bars / sum(section.bars for section in sections)
    choice = {section.name: max(1, round(section.bars * scale)) for section in others}
    options = [*LENGTHS, *range(40, bars, 8)]
    while True:
        changed = [choice | {name: length} for name in choice for length in options]
        if cost(best := min([choice, *changed], key=cost)) == cost(choice):
            break
        choice = best
    pairs = zip(sections, lengths_of(choice), strict=True)
    return [dataclasses.replace(section, bars=length) for section, length in pairs], cost(choice)
