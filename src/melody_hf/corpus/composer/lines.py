"""The harmony of instruments that play one note at a time: each takes its own note of the chord."""

from functools import lru_cache

from melody_hf.corpus.theory import ScaleChord, pitches_in

SPAN = 13  # semitones, from the bottom of a line's register to its top
# What a line pays, as in semitones of motion, for a chord's root, third, fifth and other notes.
# The third and the seventh say what the chord is, and the bass has the root.
COSTS = (2.5, 0.0, 1.5, 0.5, 1.5)
SAME_NOTE, UNISON, CLASH = 12, 12, 5  # with another line
PULL = 0.3  # towards the middle of the register, for each semitone


@lru_cache(maxsize=256)
def guide_tones(chords: tuple[ScaleChord, ...], lows: tuple[int, ...]) -> tuple[int, ...]:
    """A pitch for each of `chords`. `lows` has the register of each earlier line, and its own."""
    earlier = [guide_tones(chords, lows[:count]) for count in range(1, len(lows))]
    line: list[int] = []
    for beat, chord in enumerate(chords):
        if beat and chord == chords[beat - 1]:
            line.append(line[-1])
        else:
            others = [other[beat] for other in earlier]
            line.append(_next_tone(chord, lows[-1], line[-1] if line else None, others))
    return tuple(line)


def _next_tone(chord: ScaleChord, low: int, last: int | None, others: list[int]) -> int:
    def cost(pitch: int) -> float:
        place = min(chord.classes.index(pitch % 12), len(COSTS) - 1)
        gaps = [abs(pitch - other) for other in others]
        with_others = sum(
            SAME_NOTE * (gap % 12 == 0) + UNISON * (gap == 0) + CLASH * (gap in (1, 13))
            for gap in gaps
        )
        motion = abs(pitch - (last or pitch)) + PULL * abs(pitch - low - SPAN / 2)
        return COSTS[place] + motion + with_others

    return min(pitches_in(chord.classes, low, low + SPAN), key=cost)
