"""Styles and instruments, read from TOML files. styles/README.md explains each field."""

import tomllib
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from melody_hf.corpus.notation import ARPEGGIO, CHORD_STROKES, DRUM_SYMBOLS, PITCHED_SYMBOLS, fits
from melody_hf.music.keys import parse_key
from melody_hf.music.metre import parse_time_signature

SYNTHESIZED = "synthesized"  # stands for every style that needs no soundfont
HOME = Path(__file__).parent


@dataclass(frozen=True)
class Instrument:
    name: str  # as captions call it
    release: float = 0.08
    swell: float = 0.0
    vibrato: float = 0.0
    scoop: float = 0.0
    # Played from a soundfont:
    program: int | None = None
    bank: int = 0
    prefer: str = ""
    course: float = 0.0
    # A synthesized drum kit:
    machine: str = ""
    # A synthesized patch:
    wave: str = "saw"
    detune: float = 0.0
    sub: float = 0.0
    cutoff: float = 10_000.0
    resonance: float = 0.7
    envelope: float = 0.0
    envelope_time: float = 0.15
    attack: float = 0.003
    decay: float = 100.0
    drop: float = 0.0

    @property
    def is_kit(self) -> bool:
        return bool(self.machine) or self.bank == 128


@dataclass(frozen=True)
class Part:
    play: Sequence[str]
    tune: str = ""
    patterns: Sequence[str] = ()
    grooves: Sequence[dict[str, str]] = ()
    chance: float = 1.0
    low: int = 55
    high: int = 84
    scale: str = "diatonic"
    chromatic: float = 0.0
    double_stops: float = 0.0
    tremolo: int = 0
    voicing: str = "close"
    ring: float = 0.0
    change: float = 0.25
    fills: str = ""
    gate: float = 0.95
    touch: float = 1.0
    level: float = 0.0
    drive: float = 0.0
    highpass: float = 0.0
    lowpass: float = 0.0
    sweep: float = 0.0
    wobble: float = 0.0
    pump: float = 0.0
    echo: float = 0.0
    send: float = 1.0

    @property
    def plays_chords(self) -> bool:
        return bool(set("".join(self.patterns)) & set(ARPEGGIO + CHORD_STROKES))


@dataclass(frozen=True)
class Style:
    name: str
    kind: str  # the file that it comes from
    names: Sequence[str]
    bpm: tuple[float, float]
    parts: Sequence[Part]
    harmony: str = "pop"
    weight: int = 1
    minor: float = 0.4
    waltz: float = 0.0
    metres: Sequence[str] = ()
    modes: Sequence[str] = ()
    keys: Sequence[str] = ()
    form: str = ""
    swing: float = 0.5
    swing_unit: float = 1.0
    looseness: float = 4.0
    felt: float = 1.0
    energy: str = ""
    words: Sequence[str] = ()
    scenes: Sequence[str] = ()
    reverb: float = 0.15
    room: float = 1.1
    guests: float = 0.0
    duet: bool = False
    recast: float = 0.0

    @property
    def is_genre(self) -> bool:
        """The other styles are named after their instruments, and so keep them."""
        return self.kind in ("bands", "electronic")

    @property
    def needs_soundfont(self) -> bool:
        players = (name for part in self.parts for name in part.play)
        return any(load_instruments()[name].program is not None for name in players)


@cache
def table(name: str) -> dict[str, Any]:
    return tomllib.loads((HOME / "tables" / f"{name}.toml").read_text(encoding="utf-8"))


@cache
def load_instruments() -> dict[str, Instrument]:
    return {key: Instrument(**fields) for key, fields in table("instruments").items()}


@cache
def load_styles() -> dict[str, Style]:
    return {
        name: read_style(name, path.stem, fields)
        for path in sorted((HOME / "styles").glob("*.toml"))
        for name, fields in tomllib.loads(path.read_text(encoding="utf-8")).items()
    }


def read_style(name: str, kind: str, fields: dict[str, Any]) -> Style:
    try:
        parts = [read_part(part) for part in fields.get("parts", ())]
        style = Style(name, kind, **{**fields, "parts": parts})
        if not parts or style.harmony not in table("harmony"):
            raise ValueError(f"it needs parts, and a harmony out of {', '.join(table('harmony'))}")
        if style.form and style.form not in table("arranging")["forms"]:
            raise ValueError(f"arranging.toml has no form {style.form!r}")
        for key in (*style.keys, *(f"C {mode}" for mode in style.modes)):
            parse_key(key)
        listed = [parse_time_signature(metre).beats for metre in style.metres]
        usual = [3] * (style.waltz > 0) + [4] * (style.waltz < 1)
        for metre in [3 if beats == 3 else 4 for beats in listed] or usual:
            if stuck := [part for part in parts if not _can_play(part, metre)]:
                raise ValueError(
                    f"the part for {stuck[0].play[0]} has nothing that fits a bar of {metre} beats"
                )
    except (TypeError, ValueError) as error:
        raise ValueError(f"Correct the style {name!r} in {kind}.toml: {error}.") from error
    return style


def read_part(fields: dict[str, Any]) -> Part:
    fields = dict(fields)
    for field in ("patterns", "grooves"):
        if isinstance(shared := fields.get(field), str):
            if shared not in table(field):
                raise ValueError(f"{field}.toml has no {shared!r}")
            fields[field] = table(field)[shared]
    part = Part(**fields)
    if sum(map(bool, (part.tune, part.patterns, part.grooves))) != 1:
        raise ValueError("a part needs exactly one of tune, patterns and grooves")
    if part.tune and part.tune not in table("rhythms"):
        raise ValueError(f"rhythms.toml has no {part.tune!r}")
    if unknown := sorted(set(part.play) - set(load_instruments())):
        raise ValueError(f"instruments.toml has no {unknown[0]!r}")
    if unknown := sorted(
        {drum for groove in part.grooves for drum in groove} - set(table("drums")["keys"])
    ):
        raise ValueError(f"drums.toml has no {unknown[0]!r}")
    hits = "".join(line for groove in part.grooves for line in groove.values())
    if unknown := sorted(set("".join(part.patterns)) - PITCHED_SYMBOLS | set(hits) - DRUM_SYMBOLS):
        raise ValueError(f"the symbol {unknown[0]!r} means nothing in this kind of part")
    return part


def _can_play(part: Part, metre: int) -> bool:
    if part.tune:
        return any(len(cell.split()) == metre for cell in table("rhythms")[part.tune]["cells"])
    choices = [[pattern] for pattern in part.patterns] + [
        list(groove.values()) for groove in part.grooves
    ]
    return any(all(fits(line, metre) for line in lines) for lines in choices)


def select_styles(names: str | Sequence[str] | None = None) -> list[Style]:
    """The named styles (a list, or one string with commas), or all of them."""
    styles = load_styles()
    names = names.split(",") if isinstance(names, str) else names
    wanted = set(styles) if names is None else {name.strip() for name in names}
    if SYNTHESIZED in wanted:
        wanted.remove(SYNTHESIZED)
        wanted |= {name for name, style in styles.items() if not style.needs_soundfont}
    if not wanted or not wanted <= set(styles):
        problem = (
            f"There is no style {min(wanted - set(styles))!r}" if wanted else "No style was named"
        )
        raise ValueError(f"{problem}. Choose from: {SYNTHESIZED}, {', '.join(sorted(styles))}.")
    return [styles[name] for name in sorted(wanted)]


def rotation(styles: Sequence[Style]) -> list[Style]:
    """One round, in which each style comes `weight` times and every prefix is balanced."""
    turns = [
        ((turn + zlib.crc32(s.name.encode()) / 2**32) / s.weight, s)
        for s in styles
        for turn in range(s.weight)
    ]
    return [style for _, style in sorted(turns, key=lambda turn: turn[0])]
