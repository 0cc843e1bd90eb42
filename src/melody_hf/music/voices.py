"""Telling the tune from its accompaniment, among the voices of a MIDI file."""

import itertools
import re
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from melody_hf.music.tunes import TuneNote

TOGETHER = 0.05  # beats within which notes count as struck at once
LOWEST_TUNE = 52  # a line whose mean pitch is lower is a bass
HIGHEST_BASS = 60
LEAST_SHARE = 1 / 3  # of the bars with notes; a voice that plays in fewer is an ornament
_BACKING_NAME = r"back|\bbg?\.? ?v(?:ox|s)?\b|harmon(?:y|ies)|counter|choir|chords|accomp|\bbass\b"
# From the weakest hint to the surest: a "Lead Guitar" may well have only a few fills.
_TUNE_NAMES = (r"lead|solo", r"vocal|voice|vox|gesang|ボーカル", r"melod|\btune|メロ|旋律")


class Voice(NamedTuple):
    """One channel of one track."""

    name: str
    notes: list[TuneNote]


def without_keyswitches(notes: list[TuneNote]) -> list[TuneNote]:
    """Keys below C2, far from all others, make no sound: they tell a sampler how to play."""
    pitches = sorted({note.pitch for note in notes})
    gaps = [high for low, high in itertools.pairwise(pitches) if low < 36 and high - low >= 18]
    return [note for note in notes if not gaps or note.pitch >= gaps[-1]]


def split_tune(voices: Sequence[Voice], beats: int) -> tuple[list[TuneNote], list[TuneNote]]:
    """The tune, which is empty if the file has only accompaniment, and the accompaniment."""
    least_bars = _least_bars(voices, beats)

    def is_a_fill(voice: Voice) -> bool:
        is_high = _height(voice.notes) >= LOWEST_TUNE
        return is_high and _is_a_line(voice.notes) and _bars_played(voice.notes, beats) < least_bars

    chosen = tune_voice(voices, beats, however_low=len(voices) == 1)
    if chosen is None:
        return [], sorted(note for voice in voices for note in voice.notes)
    tune = top_line(chosen.notes)
    others = [voice for voice in voices if voice is not chosen and not is_a_fill(voice)]
    backing = [note for voice in others for note in voice.notes]
    if not _is_a_line(chosen.notes):
        # The top of a block chord is the chord's as well.
        backing += set(chosen.notes) - set(_independent(tune, chosen.notes))
    return tune, sorted(backing)


def tune_voice(voices: Sequence[Voice], beats: int, however_low: bool = False) -> Voice | None:
    """The one that is named as the tune or sounds like one, if there is any."""
    least_bars = _least_bars(voices, beats)

    def is_candidate(voice: Voice) -> bool:
        if not 0 <= _naming(voice) <= 1:
            return _naming(voice) > 0
        is_high = however_low or _height(top_line(voice.notes)) >= LOWEST_TUNE
        is_tuneful = _is_a_line(voice.notes) or _has_a_top_line(voice.notes, beats)
        return is_high and is_tuneful and _bars_played(voice.notes, beats) >= least_bars

    candidates = filter(is_candidate, voices)
    return max(candidates, key=lambda voice: _rank(voice, least_bars, beats), default=None)


def likeliest_tune(voices: Sequence[Voice], beats: int) -> Voice:
    """Where one of them is known to be the tune."""
    least_bars = _least_bars(voices, beats)
    return max(voices, key=lambda voice: _rank(voice, least_bars, beats))


def is_a_bass(voice: Voice, is_usually: bool) -> bool:
    """A low line. An instrument that `is_usually` a bass may play higher, and double stops."""
    if _naming(voice) > 1:
        return False
    if is_usually or re.search(r"\bbass\b", voice.name, re.I):
        return _height(voice.notes) < HIGHEST_BASS
    return _height(voice.notes) < LOWEST_TUNE and _is_a_line(voice.notes)


def plays_chords(voice: Voice) -> bool:
    """Whether it strikes more than two notes at a time, and is not named as the tune."""
    pairs = itertools.pairwise(voice.notes)
    strokes = 1 + sum(b.start - a.start >= TOGETHER for a, b in pairs)
    return len(voice.notes) > 2.1 * strokes and _naming(voice) < 2


def top_line(notes: Sequence[TuneNote]) -> list[TuneNote]:
    """Without the notes that sound under a higher one, or far below the line while it rests."""
    is_a_line = _is_a_line(notes)
    line: list[TuneNote] = []
    for note in sorted(notes):
        if line and note.start - line[-1].start < TOGETHER:
            line[-1] = max(line[-1], note, key=lambda each: each.pitch)
        elif not line or not _is_under(note, line[-1], is_a_line):
            line.append(note)
    middle = statistics.median(note.pitch for note in line) if line else 0
    return [note for note in line if middle - note.pitch <= (24 if is_a_line else 12)]


def _is_under(note: TuneNote, held: TuneNote, is_a_line: bool) -> bool:
    """As opposed to legato, where a note starts before the last has ended, and outlasts it."""
    outlasts = note.start + note.length > held.start + held.length + TOGETHER
    is_legato = outlasts and (is_a_line or held.pitch - note.pitch <= 5)
    is_early = note.start < held.start + min(0.75 * held.length, 2)
    return note.pitch < held.pitch and is_early and not is_legato


def _least_bars(voices: Sequence[Voice], beats: int) -> float:
    return LEAST_SHARE * _bars_played([note for voice in voices for note in voice.notes], beats)


def _rank(voice: Voice, least_bars: float, beats: int) -> tuple[int, bool, bool, float]:
    plays_enough = _bars_played(voice.notes, beats) >= least_bars
    return _naming(voice), plays_enough, _is_a_line(voice.notes), _height(voice.notes)


def _naming(voice: Voice) -> int:
    """How surely its name says that it is the tune, from 0 to 3. It is -1 for a backing voice."""
    if re.search(_BACKING_NAME, voice.name, re.I):
        return -1
    ranks = [n for n, name in enumerate(_TUNE_NAMES, 1) if re.search(name, voice.name, re.I)]
    return max(ranks, default=0)


def _is_a_line(notes: Sequence[TuneNote]) -> bool:
    """Whether it plays one note at a time."""
    pairs = list(itertools.pairwise(sorted(notes)))
    return sum(b.start - a.start < TOGETHER for a, b in pairs) <= 0.1 * len(pairs)


def _has_a_top_line(notes: Sequence[TuneNote], beats: int) -> bool:
    """As a pianist's or a hymn's has: it moves on its own, or faster than a backing's chords."""
    line = top_line(notes)
    moves = sum(a.pitch != b.pitch for a, b in itertools.pairwise(line))
    moves_alone = len(_independent(line, notes)) >= len(line) / 2
    return moves_alone or moves > 2 * _bars_played(line, beats)


def _independent(line: Sequence[TuneNote], notes: Sequence[TuneNote]) -> list[TuneNote]:
    """Those of `line` with which no other of `notes` starts and ends."""

    def span(note: TuneNote) -> tuple[int, int]:
        return round(4 * note.start), round(2 * note.length)

    others = set(map(span, set(notes) - set(line)))
    return [note for note in line if span(note) not in others]


def _height(notes: Sequence[TuneNote]) -> float:
    return statistics.fmean(note.pitch for note in notes)


def _bars_played(notes: Sequence[TuneNote], beats: int) -> int:
    return len({(note.start + TOGETHER) // beats for note in notes})
