"""A whole piece, ready to be played."""

from collections.abc import Sequence
from dataclasses import dataclass

from melody_hf.corpus.genre import Era, Genre
from melody_hf.corpus.style import Instrument, Part, Style, load_instruments
from melody_hf.corpus.theory import Note
from melody_hf.music.plan import PARTS, Plan
from melody_hf.music.score import Score, ScoreNote, Staff

SHORTEST = 0.01  # seconds between two strokes of one note
MUTED_SECONDS = 0.06  # how long a muted string sounds
UNISON_SECONDS = 0.07  # two players who strike one pitch within this time play one note


@dataclass(frozen=True)
class Track:
    role: str  # one of a plan's parts: lead, harmony, bass or drums
    part: Part
    player: str  # its name in tables/instruments.toml
    notes: Sequence[Note]  # in seconds
    pan: float = 0.0  # from -1, left, to 1
    is_second_take: bool = False  # of a guitar that is recorded twice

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
    ring_beats: float = 0.0  # from its final chord to its end
    beats: Sequence[float] = ()  # as in a `Score`. They end where the plan does.

    @property
    def seconds(self) -> float:
        return self.plan.duration or 0.0

    @property
    def beat_seconds(self) -> float:
        return 60 / (self.plan.bpm or 60)

    @property
    def intensity(self) -> float:
        """The mean over its bars."""
        sections = self.plan.sections
        return sum(s.bars * (s.intensity or 0) for s in sections) / sum(s.bars for s in sections)

    @property
    def score(self) -> Score:
        players: dict[tuple[str, str], list[Track]] = {}
        for track in sorted(self.tracks, key=lambda track: PARTS.index(track.role)):
            if not track.is_second_take:
                players.setdefault((track.instrument.name, track.role), []).append(track)
        staves = [Staff(*who, _merged(tracks, self.seconds)) for who, tracks in players.items()]
        return Score(staves, self.plan, self.beats)


def _merged(tracks: Sequence[Track], end: float) -> list[ScoreNote]:
    """Of a note that several of them play, only the first stays."""
    played = [(note, place) for place, track in enumerate(tracks) for note in track.notes]
    notes = []
    latest: dict[int, tuple[float, int]] = {}  # of each pitch: its start, and its track
    for note, place in sorted(each for each in played if each[0].start < end - SHORTEST):
        start, other = latest.get(note.pitch, (-1.0, place))
        if note.start - start >= (SHORTEST if other == place else UNISON_SECONDS):
            length = min(note.length, end - note.start, MUTED_SECONDS if note.muted else end)
            velocity = min(127, max(1, round(127 * note.velocity)))
            notes.append(ScoreNote(note.start, length, note.pitch, velocity))
            latest[note.pitch] = note.start, place
    return notes
