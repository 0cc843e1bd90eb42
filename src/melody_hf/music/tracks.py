"""A plan as tracks: a row of numbers for each moment, which the LM and DPD read.

A track that is all zeros is unknown, so any part of a plan may be missing.
"""

import bisect
import copy
import functools
import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from melody_hf.music.chords import UNKNOWN, Chord, Slot
from melody_hf.music.keys import parse_key
from melody_hf.music.metre import parse_time_signature
from melody_hf.music.note_tracks import NoteTable
from melody_hf.music.plan import (
    PARTS,
    SECTION_NAMES,
    Plan,
    Section,
    chords_in_beats,
    melody_in_beats,
    sections_in_beats,
)
from melody_hf.music.score import Score
from melody_hf.music.staves import note_rows

Players = Mapping[str, Sequence[str]]  # the instruments of each part
Lineup = frozenset[tuple[str, str]]  # each part and instrument that plays

MAX_INSTRUMENTS = 96
LOWEST_PITCH, PITCHES = 36, 72  # a tune's other notes are moved by octaves
LOOK_AHEAD = 0.08  # seconds; a spectrum shows a note this long before it is struck
LONGEST_CLOSE = 6.0  # seconds for which a closing chord may ring
DYING_SECONDS, LAST_STRIKE_SECONDS = 0.9, 1.7  # before the end: it is let go, and is last struck
PHRASE_BARS = 4
_SIZES = {
    "chords": 1 + 4 * 12 + 5,
    "tune": 1 + 2 * PITCHES + 12 + 4,
    "key": 2 * 12 + 1,
    "parts": 1 + len(PARTS),
    "form": len(SECTION_NAMES) + 5 + 4,
    "opening": 1,
    "ending": 10,
    "instruments": len(PARTS) * MAX_INSTRUMENTS,
}
_EDGES = itertools.pairwise(itertools.accumulate(_SIZES.values(), initial=0))
COLUMNS = {name: slice(*edges) for name, edges in zip(_SIZES, _EDGES, strict=True)}
TRACKS_SIZE = sum(_SIZES.values())
PITCH_TRACKS = ("chords", "tune", "key")
CHORD_NOTES = slice(1, 13)  # within the track of chords


class Spans:
    """Stretches of time in order, each with a row of numbers."""

    def __init__(self, spans: Iterable[tuple[float, float, ArrayLike]], size: int) -> None:
        starts, ends, rows = zip((-np.inf, -np.inf, np.zeros(size)), *spans, strict=True)
        self.starts, self.ends = np.array(starts), np.array(ends)
        self.rows = np.array(rows, bool)

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each time's row, and its distances from the span's two ends. Outside: 0, ∞ and ∞."""
        index = np.searchsorted(self.starts, times, "right") - 1
        inside = times < self.ends[index]
        since, until = times - self.starts[index], self.ends[index] - times
        since, until = np.where(inside, [since, until], np.inf)
        return self.rows[index * inside], since, until


class Tracks:
    """One plan, parsed once. Without a tempo it has only what holds for the whole piece.

    The models mark the end of a section with a break, and its start with a change of sound. Without
    `shows_form` they do not know where those are, and play on.
    """

    def __init__(self, plan: Plan, shows_form: bool = True) -> None:
        self.plan, self.shows_form = plan, shows_form
        self.beat_seconds = 60 / plan.bpm if plan.bpm and plan.time_signature else 0.0
        spans = [(s.start or 0.0, s.end or 0.0) for s in plan.sections]
        if not self.beat_seconds:
            spans = [(-np.inf, np.inf)] if len(spans) == 1 else []
        self.section_starts = np.array([start for start, _ in spans])
        rows = map(self._section_row, plan.sections)
        section_spans = [(*span, row) for span, row in zip(spans, rows, strict=False)]
        self.sections = Spans(section_spans, 1 + len(SECTION_NAMES))
        self.players = [section.parts for section in plan.sections]
        self.chords = Spans(self._chord_spans() if self.beat_seconds else (), 1 + 3 * 12)
        self.tune = Spans(self._note_spans() if self.beat_seconds else (), PITCHES)
        self.score: Score | None = None
        self.notes: NoteTable | None = None
        self.known_parts: Collection[str] = ()

    @classmethod
    def of_score(
        cls, score: Score, shows_form: bool = True, known_parts: Collection[str] = PARTS
    ) -> Self:
        """Its plan's tracks, which follow its beats, and its notes.

        Those of `known_parts` that have no notes are silent. The other parts are left open.
        """
        tracks = cls(score.plan, shows_form)
        tracks.score, tracks.known_parts = score, known_parts
        staves = [staff for staff in score.staves if staff.part in known_parts]
        tracks.notes = NoteTable((each.instrument, each.part, note_rows(each)) for each in staves)
        return tracks

    def played_at(self, seconds: float) -> float:
        """When a moment of the plan, which keeps one tempo, is really played."""
        if self.score is None:
            return seconds
        return float(self.score.seconds_at((seconds - self.plan.first_beat) / self.beat_seconds))

    def _in_plan(self, times: np.ndarray) -> np.ndarray:
        """The inverse of `played_at`."""
        if self.score is None:
            return times
        return self.plan.first_beat + self.score.beats_at(times) * self.beat_seconds

    def played_by(self, band: Players | None) -> "Tracks":
        """The band plays the parts that name no instrument, as far as it has those parts."""
        if band is None:
            return self
        cast = copy.copy(self)
        cast.players = [_cast(section, band) for section in self.plan.sections]
        # The models never heard a section of silence. They play on, and are muted.
        heard = next(filter(None, cast.players), band)
        cast.players = [players or heard for players in cast.players]
        return cast

    def at(self, times: np.ndarray, instruments: Sequence[str]) -> np.ndarray:
        """(T, TRACKS_SIZE) at `times`. `instruments` are the names that the model knows."""
        opening = _near(np.abs(times), 0.2) * (self.beat_seconds > 0)
        times = self._in_plan(times)
        section, since, until = self.sections.at(times)
        until = until + self._cut_off(times)
        parts, playing = self._players(times, instruments)
        tracks = {
            "chords": self._chords(times),
            "tune": [section[:, :1], *self._tune(times)],
            "key": [np.tile(_key_row(self.plan.key), (len(times), 1))],
            "parts": [parts],
            "form": [section[:, 1:], *self._form(len(times), since, until)],
            "opening": [opening],
            "ending": self._ending(times),
            "instruments": [playing],
        }
        rows = np.concatenate([x for name in COLUMNS for x in tracks[name]], 1, dtype=np.float32)
        rows[:, COLUMNS["form"]] *= self.shows_form
        if all(tuple(players or ()) == ("drums",) for players in self.players) and self.players:
            rows[:, COLUMNS["chords"]] = rows[:, COLUMNS["key"]] = 0
            rows[:, COLUMNS["chords"].start] = 1  # known, and no chord
        return rows

    def beats_at(self, times: np.ndarray) -> np.ndarray:
        """Counted from the start of each time's section, so that phrases begin at zero."""
        times = self._in_plan(times)
        starts = np.array(self.section_starts.tolist() or [self.plan.first_beat])
        index = (np.searchsorted(starts, times, "right") - 1).clip(0)
        return (times - starts[index]) / self.beat_seconds

    def speeds_at(self, times: np.ndarray) -> np.ndarray:
        """Beats a second. A score's are the mean over the beat around each time."""
        if self.score is None:
            return np.full(len(times), 1 / self.beat_seconds)
        beats = self.score.beats_at(times)
        return 1 / (self.score.seconds_at(beats + 0.5) - self.score.seconds_at(beats - 0.5))

    def lineup_at(self, seconds: float) -> Lineup:
        """Empty where nobody plays, or that is not known."""
        index = bisect.bisect(self.section_starts, self._in_plan(np.array(seconds))) - 1
        if index < 0 or self.plan.sections[index].parts == {}:
            return frozenset()
        players = self.players[index] or {}
        return frozenset((part, name) for part, names in players.items() for name in names)

    @property
    def closing_time(self) -> float | None:
        """Where the chord is struck that a "final" ending lets ring: the plan's last."""
        end = self.plan.duration
        if self.plan.ending != "final" or end is None:
            return None
        latest = max(self.chords.starts[-1], self.tune.starts[-1])
        return max(float(latest), end - LONGEST_CLOSE)

    def _seconds(self, beat: float) -> float:
        return self.plan.first_beat + beat * self.beat_seconds

    def _cut_off(self, times: np.ndarray) -> np.ndarray | float:
        """The seconds that a last section lacks, if it stops within a bar with no closing chord.

        The models must hear it go on to the end of its phrase, or they wind down too soon.
        """
        plan = self.plan
        if not self.beat_seconds or not plan.sections or plan.ending == "final":
            return 0.0
        bars = plan.sections[-1].bars
        lacking = -bars % PHRASE_BARS * (plan.beats_per_bar or 4) if bars % 1 else 0
        return lacking * self.beat_seconds * (times >= self.section_starts[-1])

    def _section_row(self, section: Section) -> list[bool]:
        """Whether its tune is known, and its kind."""
        has_tune = section.melody is not None and self.beat_seconds > 0
        return [has_tune, *(section.kind == name for name in SECTION_NAMES)]

    def _chord_spans(self) -> Iterable[tuple[float, float, np.ndarray]]:
        # A chord ends with its section, so that changing one section leaves the others' tracks.
        firsts = [first for first, _ in sections_in_beats(self.plan)]
        runs = itertools.groupby(
            chords_in_beats(self.plan), lambda span: (span[2], bisect.bisect(firsts, span[0]))
        )
        for (chord, _), run in runs:
            spans = list(run)
            yield self._seconds(spans[0][0]), self._seconds(spans[-1][1]), _chord_row(chord)

    def _note_spans(self) -> Iterable[tuple[float, float, np.ndarray]]:
        for start, length, pitch in melody_in_beats(self.plan):
            place = pitch - LOWEST_PITCH
            place = min(max(place, place % 12), PITCHES - 12 + place % 12)
            yield self._seconds(start), self._seconds(start + length), np.arange(PITCHES) == place

    def _chords(self, times: np.ndarray) -> list[np.ndarray]:
        chord, since, until = self.chords.at(times)
        coming = self.chords.at(times + LOOK_AHEAD)[0][:, CHORD_NOTES]
        nearness = [_near(since, 0.05, 0.3, 1.5), _near(until, 0.15, 0.6)]
        return [chord, coming, *(chord[:, :1] * each for each in nearness)]

    def _tune(self, times: np.ndarray) -> list[np.ndarray]:
        pitch, since, until = self.tune.at(times)
        classes = pitch.reshape(len(times), -1, 12).sum(1)
        coming = self.tune.at(times + LOOK_AHEAD)[0]
        return [pitch, coming, classes, _near(since, 0.04, 0.2, 1.0), _near(until, 0.08)]

    def _form(self, count: int, since: np.ndarray, until: np.ndarray) -> list[np.ndarray]:
        metre = np.zeros(5)
        if self.plan.time_signature:
            signature = parse_time_signature(self.plan.time_signature)
            metre[:-1] = [signature.beats == beats for beats in (2, 3, 4, 5)]
            metre[-1] = signature.is_compound
        beat = self.beat_seconds or 1.0
        return [np.tile(metre, (count, 1)), _near(since / beat, 2), _near(until / beat, 1, 4, 12)]

    def _ending(self, times: np.ndarray) -> list[np.ndarray]:
        never = np.full(len(times), np.inf)
        closing, end = self.closing_time, self.plan.duration
        left = never if end is None else (end - times).clip(0)
        since = -never if closing is None else times - closing
        return [
            _near(np.where(since < 0, -since, never), 0.1, 1.5),
            _near(np.where(since < 0, never, since), 0.2, 10),
            _near(np.where(since < 0, never, left), 0.3, 0.8, 2),
            _near(left if self.plan.ending == "fade" else never, 1, 3, 8),
        ]

    def _players(self, times: np.ndarray, known: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Which parts play, after whether that is known; and each part's instruments."""
        parts = np.zeros((len(times), 1 + len(PARTS)), bool)
        playing = np.zeros((len(times), len(PARTS), MAX_INSTRUMENTS), bool)
        index = np.searchsorted(self.section_starts, times, "right") - 1
        for number in np.unique(index[index >= 0]):
            players = self.players[number]
            parts[index == number] = [players is not None, *(p in (players or ()) for p in PARTS)]
            for part, names in (players or {}).items():
                for name in set(names).intersection(known):
                    playing[index == number, PARTS.index(part), known.index(name)] = True
        return parts, playing.reshape(len(times), -1)


def _cast(section: Section, band: Players) -> Players:
    parts = section.parts
    if parts is None:
        parts = {part: () for part in band if part != "lead" or section.melody != ""}
    cast = {part: names or band[part] for part, names in parts.items() if names or part in band}
    return cast if cast or not parts else band


@functools.cache
def _key_row(name: str | None) -> np.ndarray:
    row = np.zeros(_SIZES["key"])
    if name:
        key = parse_key(name)
        row[[key.tonic, *(12 + note for note in key.classes())]] = 1
        row[-1] = key.quality == "minor"
    return row


def _chord_row(chord: Slot) -> np.ndarray:
    """Whether it is known; then its notes, its root and its bass."""
    row = np.zeros(1 + 3 * 12)
    row[0] = chord != UNKNOWN
    if isinstance(chord, Chord):
        bass = chord.root if chord.bass is None else chord.bass
        row[[*(1 + note for note in chord.classes), 13 + chord.root, 25 + bass]] = 1
    return row


def _near(distances: np.ndarray, *scales: float) -> np.ndarray:
    """(T, scales): one at no distance, and falling to zero over each scale."""
    return np.exp(-np.minimum(distances[:, None] / scales, 40)) * (distances[:, None] < np.inf)
