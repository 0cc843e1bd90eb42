"""The step notation of the style files.

A pattern is a loop of beats with spaces between them, and a beat is divided evenly among its
characters: `x .x xxx x..x` is a quarter, an off-beat eighth, a triplet and two sixteenths. `.`
rests, `-` holds, `|` is ignored.
"""

from typing import NamedTuple

PITCHED_SYMBOLS = frozenset(" |.-123456789vw>prabcdefghxXmDU")
DRUM_SYMBOLS = frozenset(" |.-Xxo?")
ARPEGGIO, CHORD_STROKES = "abcdefgh", "xXmDU"


class Step(NamedTuple):
    start: float
    length: float
    symbol: str


def beats_of(pattern: str) -> list[str]:
    return pattern.replace("|", " ").split()


def fits(pattern: str, beats_per_bar: int) -> bool:
    """Whether the loop keeps its place in the bar."""
    count = len(beats_of(pattern))
    return count > 0 and (count % beats_per_bar == 0 or beats_per_bar % count == 0)


def read_steps(pattern: str, start: int, stop: int) -> list[Step]:
    """The loop's steps between two beats, had it been running since beat 0."""
    beats = beats_of(pattern)
    steps: list[Step] = []
    sounding = False
    for beat in range(start, stop):
        symbols = beats[beat % len(beats)]
        for i, symbol in enumerate(symbols):
            if symbol != "-":
                sounding = symbol != "."
                if sounding:
                    steps.append(Step(beat + i / len(symbols), 1 / len(symbols), symbol))
            elif sounding:
                steps[-1] = steps[-1]._replace(length=steps[-1].length + 1 / len(symbols))
    return steps


def in_triplets(beat: str) -> str:
    """A beat of eighths or sixteenths, for a compound metre."""
    if len(beat) == 2:
        is_running = "." not in beat and "-" not in beat
        return beat + beat[1] if is_running else f"{beat[0]}-{beat[1]}"
    return beat[0] + beat[2:] if len(beat) == 4 else beat
