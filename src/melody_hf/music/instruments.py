"""The instruments that a plan or a score may name, and what each can play."""

import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_TABLE = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


@dataclass(frozen=True)
class InstrumentKind:
    """A row of instruments.toml, which explains the fields."""

    program: int
    parts: tuple[str, ...]
    low: int
    high: int
    voices: int
    like: tuple[str, ...]
    is_kit: bool = False
    keys: tuple[str, ...] = ()


def _kind(row: Mapping[str, Any]) -> InstrumentKind:
    lists = {field: tuple(value) for field, value in row.items() if isinstance(value, list)}
    return InstrumentKind(**{**row, **lists})


INSTRUMENTS: Mapping[str, InstrumentKind] = {
    name: _kind(row) for name, row in _TABLE["instruments"].items()
}


def instrument_of_program(program: int, is_kit: bool = False) -> str | None:
    """The nearest to a General MIDI program, counted from 0. None for a sound effect."""
    if not is_kit:
        return _TABLE["general_midi"]["programs"][program] or None
    kits = _TABLE["general_midi"]["kits"]
    return kits[max((first for first in kits if int(first) <= program), key=int)] or None


def nearest_instrument(name: str, known: Collection[str]) -> str:
    """`name` if it is `known`, and else the known instrument that is most like it."""
    relatives = [name]
    for relative in relatives:  # grows as it goes, so that closer relatives come first
        if relative in known:
            return relative
        like = INSTRUMENTS[relative].like if relative in INSTRUMENTS else ()
        relatives += [other for other in like if other not in relatives]
    if not known:
        raise ValueError(f"There is no instrument to stand in for {name!r}.")
    return min(known, key=lambda other: (_difference(name, other), other))


def _difference(name: str, other: str) -> tuple[int, ...]:
    """Drums stand in for drums. Then the usual part counts, then chords, and then the range."""
    if name not in INSTRUMENTS or other not in INSTRUMENTS:
        return (2,)
    wanted, found = INSTRUMENTS[name], INSTRUMENTS[other]
    return (
        ("drums" in wanted.parts) != ("drums" in found.parts),
        wanted.is_kit != found.is_kit,
        wanted.parts[0] not in found.parts,
        (wanted.voices > 2) != (found.voices > 2),
        abs(wanted.low - found.low) + abs(wanted.high - found.high),
    )
