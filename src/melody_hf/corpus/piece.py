"""A whole piece, ready to be played."""

from collections.abc import Sequence
from dataclasses import dataclass

from melody_hf.corpus.genre import Era, Genre
from melody_hf.corpus.style import Instrument, Part, Style, load_instruments
from melody_hf.corpus.theory import Note
from melody_hf.music.plan import Plan


@dataclass(frozen=True)
class Track:
    role: str  # one of a plan's parts: lead, harmony, bass or drums
    part: Part
    player: str  # its name in tables/instruments.toml
    notes: Sequence[Note]  # in seconds
    pan: float = 0.0  # from -1, left, to 1

    @property
    def instrument(self) -> Instrument:
        return load_instruments()[self.player]


@dataclass(frozen=True)
class Piece:
    style: Style
    genre: Genre
    era: Era
    plan: Plan
    tracks: Sequence[Track]
    room: float  # seconds of decay
    reverb: float
    swing: float = 0.5
    guest: str | None = None  # the instrument that took the lead
    left_out: Sequence[str] = ()  # roles that the style has and this piece does not
    groove_of: Style | None = None  # the style whose drum part it borrows
    layers: Sequence[str] = ()  # instruments that joined the style's own band
    sources: Sequence[str] = ()  # that its notes come from

    @property
    def seconds(self) -> float:
        return self.plan.duration or 0.0

    @property
    def beat_seconds(self) -> float:
        return 60 / (self.plan.bpm or 60)
