"""From notes to a sentence: the inverse of `playing.py`, but for a player's small errors."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from melody_hf.models.arranger.context import TOGETHER, Chair
from melody_hf.models.arranger.notation import (
    ACCENTS,
    CAPACITY,
    DRUM_KEYS,
    KIT_MANNER,
    LENGTHS,
    MANNER,
    VALUES,
    Sentence,
    Stroke,
    Word,
)
from melody_hf.models.arranger.pitches import ChordScale
from melody_hf.models.arranger.playing import GATE, STRUM_GAP
from melody_hf.models.arranger.strains import Strain, is_compound
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.swing import TICKS, Swing, written_ticks

LEAST_ON_CHORD = 0.85  # of the notes, to count by rung
WORTH_REPEATING = 0.7  # a repeat with changes must take less than this share of a new bar's words
# How far up or down a repeated note, and the bottom of a repeated chord, may be by each counting.
_LEEWAY = {"degree": (0, 8), "rung": (1, 2)}


def notate(notes: np.ndarray, strain: Strain, chair: Chair, swing: Swing) -> Sentence:
    """Of at least one note. It stops at `CAPACITY`."""
    notes = notes[np.argsort(notes[:, 0], kind="stable")]
    is_new = np.diff(notes[:, 0], prepend=-np.inf) > TOGETHER
    onsets = written_ticks(notes[is_new, 0], swing, is_compound(strain.plan))
    ticks = onsets.clip(0, (strain.ticks - 1) // 3 * 3)[is_new.cumsum() - 1]
    manner, accents = _dynamics(notes, ticks / strain.ticks)
    manner |= {"swing": swing, "strums": _is_strummed(notes, is_new)}
    rows = zip(ticks.tolist(), notes[:, 1].tolist(), notes[:, 2].tolist(), accents, strict=True)
    groups = [list(group) for _, group in itertools.groupby(rows, lambda row: row[0])]
    choices: list[tuple[dict[str, Any], list[Stroke]]]
    if INSTRUMENTS[chair.instrument].is_kit:
        choices = [({}, [_drum_stroke(group) for group in groups])]
    else:
        choices = list(_countings(groups, strain, chair))
    own, words = min(
        ((own, list(_words(strokes, strain))) for own, strokes in choices), key=lambda c: len(c[1])
    )
    heading = [(kind, (manner | own)[kind]) for kind in (MANNER if own else KIT_MANNER)]
    sentence = Sentence(strain)
    for word in [*heading, *words][: CAPACITY - 1]:
        sentence.add(*word)
    return sentence


Group = list[tuple[int, float, float, float]]  # one stroke's notes: tick, length, pitch and accent


def _dynamics(notes: np.ndarray, progress: np.ndarray) -> tuple[dict[str, Any], list[float]]:
    """The level and the swell, and each note's accent beside those."""
    mean, centred = notes[:, 3].mean(), progress - progress.mean()
    slope = centred @ notes[:, 3] / mean / (centred @ centred + 0.5)
    manner = {"level": _nearest(VALUES["level"], mean), "swell": _nearest(VALUES["swell"], slope)}
    return manner, (notes[:, 3] / (mean * (1 + manner["swell"] * centred))).tolist()


def _is_strummed(notes: np.ndarray, is_new: np.ndarray) -> bool:
    gaps = np.diff(notes[:, 0])[~is_new[1:]]
    return len(gaps) > len(notes) / 3 and bool(np.median(gaps) > STRUM_GAP / 2)


def _nearest(values: Sequence[Any], target: float) -> Any:
    return min(values, key=lambda value: abs(value - target))


def _drum_stroke(group: Group) -> Stroke:
    accents = {int(key): _nearest(ACCENTS, accent) for _, _, key, accent in group}
    hits = [("drum", hit) for hit in sorted(accents.items()) if hit[0] in DRUM_KEYS]
    return Stroke(group[0][0], None, tuple(hits))


def _touch(group: Group) -> tuple[int, float]:
    ticks = max(length for _, length, _, _ in group) * TICKS / GATE
    length = min(LENGTHS, key=lambda each: abs(math.log(each / (ticks + 0.5))))
    return length, _nearest(ACCENTS, sum(note[3] for note in group) / len(group))


def _countings(
    groups: list[Group], strain: Strain, chair: Chair
) -> Iterator[tuple[dict[str, Any], list[Stroke]]]:
    """The strokes by each way of counting that suits them, with that part of the manner."""
    bare = [Stroke(group[0][0], _touch(group)) for group in groups]
    chords = [sorted({int(note[2]) for note in group}) for group in groups]
    scales = [strain.scales[strain.chord_index(s.onset, s.touch[0])] for s in bare if s.touch]
    if chair.part == "bass":
        scales = [scale.over_its_bass() for scale in scales]
    pairs = [(p, scale) for pitches, scale in zip(chords, scales, strict=True) for p in pitches]
    lowest = min(pitch for pitch, _ in pairs)

    roots = [pitch for pitch, scale in pairs if pitch % 12 == scale.chord.root]
    floor = _nearest(VALUES["floor"], min(min(roots, default=lowest), lowest + 12))
    by_degree = []
    for stroke, pitches, scale in zip(bare, chords, scales, strict=True):
        degrees = sorted({scale.degree_of(pitch, floor) for pitch in pitches})
        by_degree.append(stroke._replace(notes=tuple(("degree", each) for each in degrees)))
    yield {"counting": "degree", "floor": floor}, by_degree

    on_chord = sum(pitch % 12 in scale.chord.classes for pitch, scale in pairs) / len(pairs)
    if chair.part == "harmony" and on_chord >= LEAST_ON_CHORD and not _follows_roots(pairs):
        floor, by_rung = _nearest(VALUES["floor"], lowest), []
        for stroke, pitches, scale in zip(bare, chords, scales, strict=True):
            ladder = scale.ladder(floor)
            rungs = sorted({ladder.index(_nearest(ladder, pitch)) for pitch in pitches})
            is_whole = len(rungs) == len(scale.tones) == rungs[-1] - rungs[0] + 1
            if is_whole and rungs[0] in VALUES["stack"]:
                by_rung.append(stroke._replace(notes=(("stack", rungs[0]),)))
            else:
                by_rung.append(stroke._replace(notes=tuple(("rung", rung) for rung in rungs)))
        yield {"counting": "rung", "floor": floor}, by_rung


def _follows_roots(pairs: list[tuple[int, ChordScale]]) -> bool:
    """Whether every chord is in root position, which counting by rung would not keep."""
    runs = itertools.groupby(pairs, lambda pair: pair[1].chord.root)
    in_root_position = [min(pitch for pitch, _ in run) % 12 == root for root, run in runs]
    return len(in_root_position) > 1 and all(in_root_position)


def _words(strokes: list[Stroke], strain: Strain) -> Iterator[Word]:
    """Each bar in the fewest words."""
    beats = strain.bar_ticks // TICKS
    bars: list[list[list[Stroke]]] = [[[] for _ in range(beats)] for _ in range(strain.bars)]
    for stroke in strokes:
        number, onset = divmod(stroke.onset, strain.bar_ticks)
        if stroke.notes:
            bars[number][onset // TICKS].append(stroke._replace(onset=onset))
    spelled: list[Stroke] = []
    sources: list[int] = []  # the bars that are not a plain repeat
    for number, bar in enumerate(bars):
        yield "bar", None
        costs = [sum(2 + len(stroke.notes) for stroke in beat) for beat in bar]
        source, changed, least = None, list(range(beats)), WORTH_REPEATING * sum(costs)
        for earlier in () if strain.is_closing(number * strain.bar_ticks) else sources:
            differing = [b for b in range(beats) if not _is_alike(bar[b], bars[earlier][b])]
            if (cost := 1 + sum(max(1, costs[beat]) for beat in differing)) < least:
                source, changed, least = earlier, differing, cost
        if source is not None:
            yield "again", source
            bar[:] = [bar[b] if b in changed else bars[source][b] for b in range(beats)]
        if changed:
            sources.append(number)
        for beat in changed:
            if source is not None and not bar[beat]:
                yield "rest", beat
            for stroke in bar[beat]:
                yield from _stroke_words(stroke, spelled)
                spelled.append(stroke)
    yield "bar", None


def _stroke_words(stroke: Stroke, spelled: list[Stroke]) -> Iterator[Word]:
    yield "onset", stroke.onset
    if stroke.touch:
        yield "touch", stroke.touch
    before = [each.notes for each in spelled[:-3:-1]]
    if stroke.touch and len(stroke.notes) > 1 and stroke.notes in before:
        yield "same", 1 + before.index(stroke.notes)
    else:
        yield from stroke.notes


def _is_alike(beat: list[Stroke], earlier: list[Stroke]) -> bool:
    """Whether a listener would take one for a repeat of the other, in another inversion at most."""
    return len(beat) == len(earlier) and all(map(_is_like_stroke, beat, earlier))


def _is_like_stroke(stroke: Stroke, other: Stroke) -> bool:
    if stroke.onset != other.onset:
        return False
    if not stroke.touch or not other.touch:
        return [key for _, (key, _) in stroke.notes] == [key for _, (key, _) in other.notes]
    if not 0.45 < stroke.touch[0] / other.touch[0] < 2.2:
        return False
    for_notes, for_chords = _LEEWAY["degree" if stroke.notes[0][0] == "degree" else "rung"]
    distances = [abs(a - b) for (_, a), (_, b) in zip(stroke.notes, other.notes, strict=False)]
    if _is_chord(stroke) or _is_chord(other):
        return _is_chord(stroke) == _is_chord(other) and distances[0] <= for_chords
    return len(stroke.notes) == len(other.notes) and max(distances) <= for_notes


def _is_chord(stroke: Stroke) -> bool:
    return len(stroke.notes) > 2 or stroke.notes[0][0] == "stack"
