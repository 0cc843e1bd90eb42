"""The arranger writing one instrument's strain, within what the notation and the player allow."""

import functools
from collections.abc import Sequence

import numpy as np

from melody_hf.models.arranger.notation import (
    CAPACITY,
    IDS,
    KIT_MANNER,
    MANNER,
    ONSETS,
    VALUES,
    Sentence,
    Word,
)
from melody_hf.models.arranger.strains import Strain, is_compound
from melody_hf.music.instruments import InstrumentKind
from melody_hf.music.swing import SWINGS, TICKS, Swing
from melody_hf.planning.decoding import SentenceDecoder, draw_likely

# A word must be this likely, beside the likeliest. One slip would be heard in every repeat.
LIKELY, TYPICAL = 0.15, 0.4
LIKELY_DRUM = 0.075  # a drum's chance is divided among its accents
LAST_WORDS = 8  # kept free for the end of a stroke
MOST_NOTES = 6  # of a stroke
BAR: Word = "bar", None


class StaffWriter:
    def __init__(
        self,
        decoder: SentenceDecoder,
        strain: Strain,
        kind: InstrumentKind,
        rng: np.random.Generator,
    ) -> None:
        self.sentence, self.strain, self.kind, self.rng = Sentence(strain), strain, kind, rng
        self.decoder = decoder

    def write_manner(
        self, swing: Swing | None, earlier: Sentence | None, floor: int | None
    ) -> None:
        """`swing` and `floor` may be settled already. A return keeps the `earlier` register."""
        lowest, highest = self.kind.low, max(self.kind.low, self.kind.high - 12)
        floors = [pitch for pitch in VALUES["floor"] if lowest <= pitch <= highest]
        options = {
            "swing": [swing] if swing else SWINGS[: 1 if is_compound(self.strain.plan) else None],
            "floor": [floor] if floor else floors,
        }
        for kind in KIT_MANNER if self.kind.is_kit else MANNER:
            values = options.get(kind) or VALUES[kind]
            if earlier and kind not in KIT_MANNER:
                values = [earlier.manner[kind]]
            self._choose([(kind, value) for value in values], TYPICAL)

    def write_bars(self, kept: Sequence[Word] = ()) -> None:
        """After the manner. `kept` are the words of its first bars."""
        for word in [*kept, BAR]:
            self.sentence.add(*word)
        while len(self.sentence.bars) <= self.strain.bars:
            self._choose(self._options(), LIKELY_DRUM if self.kind.is_kit else LIKELY)

    def _choose(self, options: Sequence[Word], floor: float) -> None:
        index = 0
        if len(options) > 1:
            unread = self.sentence.ids[self.decoder.runtime.filled :]
            chances = self.decoder.chances_after(unread, [IDS[word] for word in options])
            index = draw_likely(chances, floor, self.rng)
        self.sentence.add(*options[index])

    def _options(self) -> Sequence[Word]:
        sentence = self.sentence
        last, _ = sentence.words[-1]
        if last == "onset":
            return _words("drum" if self.kind.is_kit else "touch")
        if last == "touch":
            return self._first_notes()
        number = len(sentence.bars) - 1
        may_repeat = last == "bar" and not self.strain.is_closing(number * self.strain.bar_ticks)
        repeats = _words("again")[:number] if may_repeat else []
        if len(sentence.words) > CAPACITY - LAST_WORDS - 2 * (self.strain.bars - number):
            return repeats or [BAR]
        return [*repeats, *self._more_notes(), *self._later_strokes(number)]

    def _first_notes(self) -> list[Word]:
        counting = self.sentence.manner["counting"]
        if self.kind.voices == 1:
            return _words(counting)
        same = _words("same")[: len(self.sentence.written) - 1]
        return [*_words(counting), *same, *(_words("stack") if counting == "rung" else ())]

    def _more_notes(self) -> list[Word]:
        """Of the stroke that is being written, from the bottom up."""
        kind, value = self.sentence.words[-1]
        if kind not in ("degree", "rung", "drum"):
            return []
        most = MOST_NOTES if kind == "drum" else min(MOST_NOTES, self.kind.voices)
        if len(self.sentence.written[-1].notes) >= most:
            return []
        highest = (value[0], np.inf) if kind == "drum" else value
        return [word for word in _words(kind) if word[1] > highest]

    def _later_strokes(self, number: int) -> list[Word]:
        """Or the next bar. Whoever is in a strain plays in its first bar."""
        sentence, bar_ticks = self.sentence, self.strain.bar_ticks
        end = min(bar_ticks, self.strain.ticks - number * bar_ticks)
        words: list[Word] = [("onset", tick) for tick in ONSETS if sentence.reached < tick < end]
        if sentence.is_repeat:
            words += [word for word in _words("rest") if sentence.reached < word[1] * TICKS < end]
        return [*words, BAR] if sentence.written else words


def first_bars(sentence: Sentence, count: int) -> list[Word]:
    """Their words."""
    lines = [index for index, word in enumerate(sentence.words) if word == BAR]
    return sentence.words[lines[0] : lines[count]]


@functools.cache
def _words(kind: str) -> list[Word]:
    return [(kind, value) for value in VALUES[kind]]
