"""The arranger's sentence: what one instrument plays in one strain.

It opens with the manner of playing: the swing, the level and so on. Each bar is then a list of
strokes, or else an earlier bar `again`, in which any beat may be written anew or left silent. A
stroke is an onset, its touch and its notes, or for a kit an onset and its drums.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from melody_hf.models.arranger.pitches import DEGREES, RUNGS
from melody_hf.models.arranger.strains import MOST_BARS, MOST_BEATS, Strain
from melody_hf.music.chords import QUALITIES
from melody_hf.music.swing import SWINGS, TICKS

CAPACITY = 288  # tokens of a sentence
LENGTHS = (2, 4, 6, 8, 12, 18, 24, 36, 48, 72, 96, 144, 192, 288, 384)  # in ticks
ACCENTS = (0.62, 0.85, 1.0, 1.18)  # factors on the level
DRUM_KEYS = range(35, 83)
ONSETS = [tick for tick in range(MOST_BEATS * TICKS) if tick % 3 == 0 or tick % 4 == 0]

VALUES: dict[str, Sequence[Any]] = {
    "start": (None,),
    "swing": SWINGS,
    "level": range(24, 128, 6),  # the mean velocity
    "swell": (-0.3, 0.0, 0.3),  # by how much of it the velocity grows from start to end
    "counting": ("degree", "rung"),  # see `pitches.py`
    "floor": range(21, 100),
    "strums": (False, True),
    "bar": (None,),  # ends the bar before, and starts the next
    "again": range(MOST_BARS),
    "rest": range(MOST_BEATS),  # that beat of the repeated bar is silent
    "onset": ONSETS,
    "touch": [(length, accent) for length in LENGTHS for accent in ACCENTS],
    "degree": DEGREES,
    "rung": RUNGS,
    "stack": RUNGS[:8],  # the whole chord in close position, from that rung up
    "same": (1, 2),  # the notes of the stroke so many before
    "drum": [(key, accent) for key in DRUM_KEYS for accent in ACCENTS],
}
Word = tuple[str, Any]  # a kind and a value
WORDS: list[Word] = [(kind, value) for kind, values in VALUES.items() for value in values]
IDS = {word: index for index, word in enumerate(WORDS)}
KIT_MANNER = ("swing", "level", "swell")
MANNER = (*KIT_MANNER, "counting", "floor", "strums")

# A token is a word with where it stands, which spares the model counting. These are the sizes.
PLACE_SIZES = {
    "tick in the beat": TICKS,
    "beat": MOST_BEATS,
    "bar": MOST_BARS + 1,
    "bars left": MOST_BARS + 1,
    "quality": len(QUALITIES),
    "root in the key": 12,
    "to the next root": 12,
    "beats to the next chord": 10,
    "beats since the chord": 10,
    "closing": 3,
}
_QUALITY_IDS = {quality: index for index, quality in enumerate(QUALITIES)}


class Stroke(NamedTuple):
    onset: int  # in ticks from the bar line
    touch: tuple[int, float] | None = None  # its length and accent; a drum has its own accent
    notes: tuple[Word, ...] = ()


class Sentence:
    """It follows its words as they are added, and holds what they say so far."""

    def __init__(self, strain: Strain) -> None:
        self.strain = strain
        self.words: list[Word] = []
        self.ids: list[tuple[int, ...]] = []  # of each word, and then of its place
        self.manner: dict[str, Any] = {}
        self.bars: list[list[Stroke]] = []  # with an empty one after the last, once it is finished
        self.written: list[Stroke] = []  # those that were spelled out, in order
        self.reached = -1  # the last tick of this bar that was written
        self.is_repeat = False
        self.add("start", None)

    def add(self, kind: str, value: Any) -> None:
        match kind:
            case "bar":
                self.bars.append([])
                self.reached, self.is_repeat = -1, False
            case "again":
                self.bars[-1], self.is_repeat = list(self.bars[value]), True
            case "rest":
                self._clear(value)
                self.bars[-1].append(Stroke(value * TICKS))
                self.reached = (value + 1) * TICKS - 1
            case "onset":
                if value // TICKS > self.reached // TICKS:
                    self._clear(value // TICKS)
                self.reached = value
                self.written.append(Stroke(value))
                self.bars[-1].append(Stroke(value))
            case "touch":
                self._change_last(touch=value)
            case "same":
                self._change_last(notes=self.written[-1 - value].notes)
            case "degree" | "rung" | "stack" | "drum":
                self._change_last(notes=(*self.written[-1].notes, (kind, value)))
            case _:
                self.manner[kind] = value
        self.words.append((kind, value))
        self.ids.append((IDS[kind, value], *self._place()))

    def _clear(self, beat: int) -> None:
        self.bars[-1] = [stroke for stroke in self.bars[-1] if stroke.onset // TICKS != beat]

    def _change_last(self, **fields: Any) -> None:
        self.bars[-1][-1] = self.written[-1] = self.written[-1]._replace(**fields)

    def _place(self) -> tuple[int, ...]:
        """As in `PLACE_SIZES`."""
        strain, bar, onset = self.strain, max(0, len(self.bars) - 1), max(0, self.reached)
        tick = bar * strain.bar_ticks + onset
        touch = self.written[-1].touch if self.written and self.reached >= 0 else None
        index = strain.chord_index(tick, touch[0] if touch else 0)
        chord = strain.scales[index].chord
        following = strain.scales[min(index + 1, len(strain.scales) - 1)].chord
        return (
            onset % TICKS,
            onset // TICKS,
            bar,
            strain.bars - bar,
            _QUALITY_IDS[chord.nearest_quality],
            (chord.root - strain.key.tonic) % 12,
            (following.root - chord.root) % 12,
            int(min(9, (strain.next_change(index) - tick + TICKS - 1) / TICKS)),
            min(9, max(0, tick - strain.changes[index]) // TICKS),
            strain.is_closing(tick) + strain.is_closing(tick + strain.bar_ticks),
        )
