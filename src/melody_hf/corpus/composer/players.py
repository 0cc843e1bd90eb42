"""A player, and the parts that suit an instrument which joins a band or stands in for another."""

import dataclasses
import random
from collections.abc import Collection, Sequence
from functools import cache

from melody_hf.corpus.composer.playable import suited
from melody_hf.corpus.style import Part, load_instruments, read_part, table
from melody_hf.music.instruments import INSTRUMENTS, InstrumentKind

COMMON, UNUSUAL_PART, OTHER_WORLD = (
    3,
    0.5,
    0.15,
)  # factors on the chance that an instrument is drawn
IN_THE_STYLES_RHYTHM = 0.6  # the share of stand-ins that play the style's patterns, not their own


@dataclasses.dataclass(frozen=True)
class Player:
    role: str
    part: Part
    name: str  # in tables/instruments.toml
    joins_at: float = 0.0  # the intensity that a section must have
    is_extra: bool = False  # not of the style's own band

    @property
    def instrument(self) -> str:
        """As a plan names it."""
        return load_instruments()[self.name].name

    @property
    def kind(self) -> InstrumentKind:
        return INSTRUMENTS[self.instrument]


def player_of(part: Part, name: str, is_extra: bool = False) -> Player:
    kind = _kind(name)
    if part.tune:
        role = "lead"
    elif "drums" in kind.parts:
        role = "drums"
    else:
        is_bass = part.low < 46 and not part.plays_chords and "bass" in kind.parts
        role = "bass" if is_bass else "harmony"
    return Player(role, suited(part, kind), name, is_extra=is_extra)


def draw_instrument(
    role: str, taken: Collection[str], is_electronic: bool, rng: random.Random
) -> str:
    """Any that suits the role and is not `taken`. A synthesizer seldom joins an acoustic band."""
    instruments = load_instruments()
    names = [name for name in _candidates(role) if instruments[name].name not in taken]
    chances = [
        (1 if _kind(name).parts[0] == role else UNUSUAL_PART)
        * (COMMON if name in table("arranging")["common"] else 1)
        * (OTHER_WORLD if instruments[name].program is None and not is_electronic else 1)
        for name in names
    ]
    return rng.choices(names, chances)[0]


def soloist(name: str, usual: Part, level: float) -> Player:
    """In its own register, and without the usual lead's effects."""
    low, high = table("arranging")["guests"][name]
    own = {"low": low, "high": high, "level": level, "drive": 0, "lowpass": 0, "tremolo": 0}
    return player_of(dataclasses.replace(usual, play=[name], **own), name)


def sideman(name: str, rng: random.Random) -> Player:
    """With a part in the harmony that is natural to the instrument."""
    part = rng.choice([part for part in _sidemen() if name in part.play])
    if _kind(name).voices <= 2 and name in table("arranging")["guests"]:  # just under its tunes
        part = dataclasses.replace(part, low=table("arranging")["guests"][name][0] - 4)
    return player_of(part, name, is_extra=True)


def stand_in(name: str, usual: Player, rng: random.Random) -> Player:
    part = usual.part
    if usual.role == "harmony":
        own = sideman(name, rng).part
        keeps_rhythm = part.plays_chords and rng.random() < IN_THE_STYLES_RHYTHM
        rhythm = {"patterns": part.patterns, "gate": part.gate} if keeps_rhythm else {}
        voicing = (
            "rootless" if (part.voicing, own.voicing) == ("rootless", "close") else own.voicing
        )
        part = dataclasses.replace(own, level=part.level, voicing=voicing, **rhythm)  # type: ignore[arg-type]
    elif usual.role == "drums" and name == "hand_drums":
        part = dataclasses.replace(part, grooves=table("grooves")["hands"], fills="hands")
    plain = dataclasses.replace(part, play=[name], drive=0, wobble=0, lowpass=0)
    return player_of(plain, name, is_extra=True)


def _kind(name: str) -> InstrumentKind:
    return INSTRUMENTS[load_instruments()[name].name]


@cache
def _sidemen() -> list[Part]:
    return [read_part(fields) for fields in table("arranging")["sidemen"]["parts"]]


@cache
def _candidates(role: str) -> Sequence[str]:
    if role == "lead":
        return list(table("arranging")["guests"])
    if role == "harmony":
        return list(dict.fromkeys(name for part in _sidemen() for name in part.play))
    return table("arranging")["stand_ins"][role]
