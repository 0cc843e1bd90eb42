"""Giving each instrument that was asked for a part that it can play."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.prompts.instruments import Wish

ANY_PART = ("harmony", "lead", "bass", "drums")  # for an instrument that only its checkpoint knows


class Seat(NamedTuple):
    wish: Wish
    part: str


def parts_of(name: str) -> tuple[str, ...]:
    return INSTRUMENTS[name].parts if name in INSTRUMENTS else ANY_PART


def seated(
    wishes: Sequence[Wish], vacant: Collection[str], heard: Collection[str], is_whole: bool
) -> list[Seat]:
    """In a `vacant` part if they can, or else in one that is `heard`, or else in their usual one.

    One leads, and the others that would lead accompany it. In a band that `is_whole` and has no
    bass, a cello may play that.
    """
    parts: dict[Wish, str] = {}
    needs_bass = is_whole and not any(_choices(wish)[0] == "bass" for wish in wishes)
    for wish in sorted(wishes, key=_claim_to_lead):
        choices = _choices(wish)
        if choices[0] != "bass" and (not needs_bass or "bass" in parts.values()):
            choices = [part for part in choices if part != "bass"]
        if "lead" in parts.values():
            choices = [part for part in choices if part != "lead"] or choices
        parts[wish] = min(choices, key=lambda part: (part not in vacant, part not in heard))
    return [Seat(wish, parts[wish]) for wish in wishes]


def _choices(wish: Wish) -> list[str]:
    """The parts that it can play, the best first."""
    playable = list(dict.fromkeys(part for name in wish.names for part in parts_of(name)))
    if wish.part and (not playable or wish.part == playable[0] == "bass"):
        return [wish.part]
    if playable[0] == "bass" and wish.part not in playable:
        return ["bass"]
    # A rare instrument is the point of its piece.
    wanted = wish.part or ("lead" if wish.is_lacking and playable[0] == "harmony" else None)
    return sorted(playable, key=lambda part: part != wanted)


def _claim_to_lead(wish: Wish) -> tuple[bool, ...]:
    """Sorts the strongest first: one that the words make the lead, and a violin before a cello."""
    choices = _choices(wish)
    return wish.part != "lead", choices[0] != "lead", "bass" in choices
