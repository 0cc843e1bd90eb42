"""The planner's chords and tune for one section, bar by bar."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from melody_hf.models.planner import notation
from melody_hf.models.planner.notation import GRID, HOLD, MEMORY, REST, Heading, Steps, Token
from melody_hf.music.chords import QUALITIES, Bar, Chord, Slot
from melody_hf.music.keys import Key
from melody_hf.music.metre import parse_time_signature
from melody_hf.music.modes import chord_in_key, pitch_in_key
from melody_hf.music.tracks import PHRASE_BARS
from melody_hf.planning.decoding import Favour, PlannerDecoder

CHORD_FLOOR, NOTE_FLOOR = 0.08, 0.04  # the least chance of a choice, beside the likeliest
SMOOTHING = 0.01  # added to the share of each chord that is favoured, so that others can come
TUNE_FAVOUR = (
    6.0  # added to the logit of a chord that holds all of a given tune, which else clashes
)
SHORTEST_NOTE = 2  # steps
LEADING_NOTE = 11  # semitones above the tonic
Bars = Sequence[Bar]


@dataclass(frozen=True)
class Measure:
    """One bar. None stands for what is still to be written."""

    chords: Bar | None = None
    tune: Steps | None = None
    on_tonic: bool = False  # its first chord must be the key's


def capacity(beats: int) -> int:
    return MEMORY + 16 + 5 * GRID * beats


def write_bars(
    decoder: PlannerDecoder,
    heading: Heading,
    measures: list[Measure],
    has_tune: bool,
    closing: bool,
    familiar: Bars,
) -> list[Measure]:
    """Fill in `measures`. With `closing`, the last is the closing chord and its note.

    Chords become likelier by their share of the `familiar` bars.
    """
    finds_chords = any(m.tune is not None and m.chords is None for m in measures)
    order = "chords alone" if not has_tune else "tune first" if finds_chords else "chords first"
    lines = {"chords alone": "c", "chords first": "ct", "tune first": "tc"}[order]
    beats, key = parse_time_signature(heading.signature).beats, heading.key
    decoder.append(*heading.tokens(order))
    total = len(measures) - closing
    if not heading.closes and total > 2:  # it is cut off in the middle of a phrase
        total += -total % PHRASE_BARS
    first = len(decoder.tokens)
    starts: list[int] = []
    written = []
    for index, measure in enumerate(measures):
        if len(decoder.tokens) > MEMORY:
            kept = [start for start in starts if len(decoder.tokens) - start < MEMORY * 2 // 3]
            recent = decoder.tokens[kept[0] :] if kept else []
            starts = [start - kept[0] + first for start in kept]
            decoder.rewind(first)
            decoder.append(*recent)
        starts.append(len(decoder.tokens))
        left = total - index
        decoder.append(Token("bar", left if left <= notation.MOST_BARS else (left - 1) % 8 + 9))
        for line in lines:
            if line == "c" and measure.chords is None:
                chords = _write_chords(decoder, heading, measure, not left, familiar)
                measure = replace(measure, chords=chords)
            elif line == "t" and measure.tune is None:
                measure = replace(measure, tune=_write_tune(decoder, key, beats, is_held=not left))
            elif line == "c":
                decoder.append(*notation.chord_tokens(measure.chords or (), beats, key))
            else:
                decoder.append(*notation.tune_tokens(measure.tune or [], key))
        written.append(_in_mode(measure, measures[index], key))
    return written


def _in_mode(written: Measure, given: Measure, key: Key) -> Measure:
    """The planner knows major and minor alone. What it added is moved to any other mode."""
    if key.mode == key.quality:
        return written
    chords, tune, own = written.chords, written.tune, Key(key.tonic, key.quality)
    if chords and given.chords is None:
        chords = tuple(chord_in_key(chord, own, key) for chord in chords)
    if tune and given.tune is None:
        tune = [(pitch_in_key(p, own, key) if isinstance(p, int) else p, n) for p, n in tune]
    return replace(written, chords=chords, tune=tune)


def _write_chords(
    decoder: PlannerDecoder, heading: Heading, given: Measure, is_held: bool, familiar: Bars
) -> Bar:
    """One for each beat."""
    beats, key = parse_time_signature(heading.signature).beats, heading.key
    by_root, by_quality = _favours(familiar, key)
    # The planner likes a minor key's major dominant, which would clash with a tune's flat seventh.
    tune = {(p - key.tonic) % 12 for p, _ in given.tune or () if isinstance(p, int)}
    has_flat_seventh = key.quality == "minor" and tune & {10, LEADING_NOTE} == {10}
    slots: list[Slot] = []
    while len(slots) < beats:
        place, left = len(slots) * GRID, beats - len(slots)
        roots, qualities = range(LEADING_NOTE if has_flat_seventh else 12), list(QUALITIES)
        if is_held or (given.on_tonic and not slots):
            third = 3 if key.quality == "minor" else 4
            roots = range(1)
            qualities = [name for name, notes in QUALITIES.items() if {third, 7} <= set(notes)]
        if tune:
            by_root, by_quality = _favours_of_tune(given.tune or [], place, key)
        root = decoder.choose("root", CHORD_FLOOR, roots, place, by_root)
        if has_flat_seventh:
            clash = LEADING_NOTE - root
            qualities = [name for name in qualities if clash not in QUALITIES[name]]
        quality = decoder.choose("quality", CHORD_FLOOR, qualities, place, by_quality[root])
        longest = min(left * GRID, notation.LONGEST)
        lengths = range(longest if is_held else GRID, longest + 1, GRID)
        steps = decoder.draw("steps", CHORD_FLOOR, lengths)
        decoder.append(Token("steps", steps, place + steps))
        slots += [Chord((key.tonic + root) % 12, quality)] * (left if is_held else steps // GRID)
    return tuple(slots)


def _favours(bars: Bars, key: Key) -> tuple[Favour, list[Favour]]:
    """For a root, counted from the tonic; and for the quality on each root."""
    shares: list[dict[str, float]] = [defaultdict(float) for _ in range(12)]
    for bar in bars:
        for chord in bar:
            if isinstance(chord, Chord):
                root = (chord.root - key.tonic) % 12
                shares[root][chord.nearest_quality] += 1 / len(bar) / len(bars)
    if not any(shares):
        return None, [None] * 12

    def by_quality(own: dict[str, float]) -> Favour:
        return lambda quality: own[quality] + SMOOTHING

    return lambda root: sum(shares[root].values()) + SMOOTHING, list(map(by_quality, shares))


def _favours_of_tune(tune: Steps, place: int, key: Key) -> tuple[Favour, list[Favour]]:
    """Like `_favours`, for the chords that hold a bar's tune from the step `place` on."""
    degrees: list[int | None] = []
    for pitch, steps in tune:
        held = degrees[-1] if degrees and pitch == HOLD else None
        degrees += [(pitch - key.tonic) % 12 if isinstance(pitch, int) else held] * steps
    ahead = [degree for degree in degrees[place:] if degree is not None]

    def favour(root: int, quality: str) -> float:
        inside = sum((degree - root) % 12 in QUALITIES[quality][:3] for degree in ahead)
        return math.exp(TUNE_FAVOUR * inside / max(1, len(ahead)))

    by_quality: list[Favour] = [partial(favour, root) for root in range(12)]
    return lambda root: max(favour(root, ""), favour(root, "m")), by_quality


def _write_tune(decoder: PlannerDecoder, key: Key, beats: int, is_held: bool) -> Steps:
    shift, size = notation.transposition(key), beats * GRID
    if is_held:
        tonics = [pitch for pitch in notation.PITCHES if pitch % 12 == 0]
        return [(decoder.choose("pitch", 1.0, tonics) + shift, size)]
    bar: Steps = []
    while (place := sum(steps for _, steps in bar)) < size:
        pitch = decoder.choose("pitch", NOTE_FLOOR, place=place)
        longest = min(size - place, notation.LONGEST)
        steps = decoder.draw("steps", NOTE_FLOOR, range(min(SHORTEST_NOTE, longest), longest + 1))
        decoder.append(Token("steps", steps, place + steps))
        bar.append((pitch if pitch in (REST, HOLD) else pitch + shift, steps))
    return bar
