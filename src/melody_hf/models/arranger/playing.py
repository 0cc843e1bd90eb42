"""From a sentence to notes: rows of a start and a length in beats, a pitch and a velocity."""

import bisect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from melody_hf.models.arranger.context import Chair
from melody_hf.models.arranger.notation import Sentence, Stroke, Word
from melody_hf.models.arranger.pitches import ChordScale
from melody_hf.models.arranger.strains import Strain
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.plan import melody_in_beats
from melody_hf.music.swing import EARLY, TICKS, swung
from melody_hf.music.tracks import DYING_SECONDS, LAST_STRIKE_SECONDS

GATE = 0.95  # of a written length
DRUM_TICKS = 6
STRUM_GAP = 0.018  # beats from one string to the next
Written = tuple[float, float, int, float, int]  # onset, end, pitch, accent, place in its chord


def play_sentence(sentence: Sentence, chair: Chair) -> np.ndarray:
    strain, kind = sentence.strain, INSTRUMENTS[chair.instrument]
    strokes = [
        stroke._replace(onset=number * strain.bar_ticks + stroke.onset)
        for number, bar in enumerate(sentence.bars)
        for stroke in sorted(bar, key=lambda each: each.onset)
        if number * strain.bar_ticks + stroke.onset < strain.ticks
    ]
    written = _drums(strokes) if kind.is_kit else _pitched(strokes, sentence, chair)
    notes, end = _played(list(written), strain, sentence.manner), strain.ticks / TICKS
    notes[:, 1] = np.minimum(notes[:, 1], end - notes[:, 0])
    notes = notes[notes[:, 0] < end - EARLY]  # a later one would count as the next strain's
    return notes if strain.closing is None else _dying_away(notes, strain, strain.closing)


def _dying_away(notes: np.ndarray, strain: Strain, closing: int) -> np.ndarray:
    """The arranger counts bars and not seconds, so it cannot tell how long a close has to ring."""
    last_strike = max(closing + TICKS / 4, strain.tick_before_the_end(LAST_STRIKE_SECONDS))
    release = max(last_strike + TICKS / 4, strain.tick_before_the_end(DYING_SECONDS))
    notes = notes[notes[:, 0] < last_strike / TICKS]
    notes[:, 1] = np.minimum(notes[:, 1], release / TICKS - notes[:, 0])
    return notes


def play_tune(strain: Strain, manner: Mapping[str, Any]) -> np.ndarray:
    """The plan's own tune, in the `manner` of a sentence."""
    notes = [
        (onset, onset + length * TICKS, pitch, 1.0, 0)
        for start, length, pitch in melody_in_beats(strain.plan)
        if -1e-6 <= (onset := (start - strain.first) * TICKS) < strain.ticks - 1e-6
    ]
    return _played(notes, strain, manner)


def _drums(strokes: list[Stroke]) -> Iterator[Written]:
    for stroke in strokes:
        for _, (key, accent) in stroke.notes:
            yield stroke.onset, stroke.onset + DRUM_TICKS, key, accent, 0


def _pitched(strokes: list[Stroke], sentence: Sentence, chair: Chair) -> Iterator[Written]:
    """A stroke that is held into another chord ends there, and is struck anew if no other is."""
    strain, kind, floor = sentence.strain, INSTRUMENTS[chair.instrument], sentence.manner["floor"]
    onsets = [*(stroke.onset for stroke in strokes), strain.ticks]
    rests = [*(stroke.onset for stroke in strokes if not stroke.notes), strain.ticks]
    for stroke, following in zip(strokes, onsets[1:], strict=True):
        if not stroke.touch:
            continue
        (length, accent), onset = stroke.touch, float(stroke.onset)
        cut = following if kind.voices == 1 else rests[bisect.bisect(rests, onset)]
        end, index = min(onset + length, cut), strain.chord_index(onset, length)
        while True:
            scale, change = strain.scales[index], strain.next_change(index)
            scale = scale.over_its_bass() if chair.part == "bass" else scale
            pitches = {
                _within(p, kind.low, kind.high) for p in _pitches(stroke.notes, scale, floor)
            }
            is_upstroke = onset % TICKS != 0
            for place, pitch in enumerate(sorted(pitches, reverse=is_upstroke)[: kind.voices]):
                yield onset, min(end, change), pitch, accent, place
            if min(end, following) - change < TICKS:
                break
            onset, index = change, index + 1


def _pitches(notes: tuple[Word, ...], scale: ChordScale, floor: int) -> Iterator[int]:
    for kind, value in notes:
        if kind == "degree":
            yield scale.pitch_of_degree(value, floor)
        else:
            count = len(scale.tones) if kind == "stack" else 1
            yield from scale.ladder(floor)[value : value + count]


def _within(pitch: int, low: int, high: int) -> int:
    """Moved by octaves."""
    return min(max(pitch, low + (pitch - low) % 12), high - (high - pitch) % 12)


def _played(written: list[Written], strain: Strain, manner: Mapping[str, Any]) -> np.ndarray:
    """With the swing, the strum and the dynamics. A key is let go before it is struck again."""
    rows = []
    struck_next: dict[int, float] = {}
    gap = STRUM_GAP if manner.get("strums") else 0.0
    for onset, end, pitch, accent, place in reversed(written):
        start, stop = (swung(tick / TICKS, *manner["swing"]) for tick in (onset, end))
        start += min(place * gap, (stop - start) / 2)
        length = GATE * (min(stop, struck_next.get(pitch, stop)) - start)
        struck_next[pitch] = start
        velocity = manner["level"] * accent * (1 + manner["swell"] * (onset / strain.ticks - 0.5))
        if length > 0:
            rows.append((start, length, pitch, min(127, round(velocity))))
    return np.array(rows[::-1]).reshape(-1, 4)
