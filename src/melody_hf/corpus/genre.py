"""Genres and eras: how a family of styles is arranged and produced."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from melody_hf.corpus.style import Part, Style, read_part, table


@dataclass(frozen=True)
class Genre:
    name: str
    styles: Sequence[str]
    eras: Sequence[str]
    spectrum: Sequence[float]  # dB in each octave from 31 Hz
    crest: float  # peak over RMS in dB, at most
    width: float  # side over mid, in dB
    weight: int = 1  # multiplies its styles' weights
    form: str = "song"
    longest: float = 220  # seconds that a form is cut down to, at most
    balance: float = 0.7  # how far mastering moves a mix towards `spectrum`
    colour: float = 0.0  # the share of triads that get an added or a suspended note
    ducking: float = 0.0  # how far the kick drum pushes the bass down
    loops: bool = False  # its progressions mostly go round, with no cadence
    double_tracks: bool = False  # its rhythm guitars are played twice, left and right
    layers: Sequence[Part] = ()  # parts that may join a style's own
    backing: Sequence[Part] = ()  # one of these may accompany a lone tune

    @property
    def is_loud(self) -> bool:
        """Whether its tracks are driven and compressed hard."""
        return self.crest < 14


@dataclass(frozen=True)
class Era:
    """tables/arranging.toml explains the fields."""

    name: str
    low: float
    high: float
    saturation: float
    hiss: float
    width: float = 0.0
    crest: float = 0.0
    dust: float | None = None
    wow: float = 0.0
    room: float = 1.0
    chorus: bool = False


@cache
def load_genres() -> dict[str, Genre]:
    def read(name: str, fields: dict[str, Any]) -> Genre:
        parts: dict[str, Any] = {
            kind: list(map(read_part, fields.get(kind, ()))) for kind in ("layers", "backing")
        }
        return Genre(name, **fields | parts)

    return {name: read(name, fields) for name, fields in table("genres").items()}


def genre_of(style: Style) -> Genre:
    genres = load_genres()
    return next((g for g in genres.values() if style.name in g.styles), genres["chamber"])


def load_era(name: str) -> Era:
    return Era(name, **table("arranging")["eras"][name])
