"""The outline of a piece: its tempo, metre, key, sections and ending."""

import math
import random
from dataclasses import dataclass

from melody_hf.corpus.genre import Genre
from melody_hf.corpus.style import Style, table
from melody_hf.music.keys import Key
from melody_hf.music.metre import TimeSignature, parse_time_signature

MIN_SECONDS, MAX_SECONDS = 2, 180
# The shares of pieces that depart from their style. Each is drawn apart from the others.
ANY_MODE, SLOWER, FASTER, OTHER_METRE = 0.2, 0.13, 0.13, 0.2
OTHER_METRES = ("3/4", "3/4", "3/4", "3/4", "4/4", "2/4", "5/4", "6/8", "6/8", "12/8")
COMPOUND_TEMPO = 0.72  # a dotted beat holds three eighths, so it comes less often
STINGERS, JINGLES = 0.06, 0.08
ENDINGS = ("final",) * 7 + ("fade",) * 2 + ("none",)
RING_SECONDS = 1.6  # at least, from a final chord to the end


@dataclass(frozen=True)
class Outline:
    bpm: float
    signature: TimeSignature
    key: Key
    sections: list[tuple[str, int]]  # each name with its bars
    ending: str
    final_beat: int | None  # of the closing chord, within the last section

    @property
    def bar_seconds(self) -> float:
        return self.signature.beats * 60 / self.bpm


def draw_outline(style: Style, genre: Genre, rng: random.Random) -> Outline:
    minor_share = 0.5 if rng.random() < ANY_MODE else style.minor
    key = Key(rng.randrange(12), "minor" if rng.random() < minor_share else "major")
    usual_metre = "3/4" if rng.random() < style.waltz else "4/4"
    keeps_metre = style.waltz == 1 or rng.random() >= OTHER_METRE
    signature = parse_time_signature(usual_metre if keeps_metre else rng.choice(OTHER_METRES))
    bpm = draw_tempo(style, signature, rng)
    beats, bar = signature.beats, signature.beats * 60 / bpm
    ring_bars = math.ceil((RING_SECONDS + 0.2 * style.room) / bar)

    size = rng.random()
    if size < STINGERS:
        bars = math.ceil(rng.uniform(MIN_SECONDS, 3.5) / bar)
        final_beat = min(bars * beats - 1, max(2, bars * beats // 2))
        return Outline(bpm, signature, key, [("outro", bars)], "final", final_beat)
    if size < STINGERS + JINGLES:
        sections, ending = [("chorus", 2 if bar > 2.5 else 4)], "final"
    else:
        sections, ending = _draw_sections(style, genre, bar, ring_bars, rng), rng.choice(ENDINGS)
    if ending != "final":
        return Outline(bpm, signature, key, sections, ending, None)
    name, bars = sections.pop()
    return Outline(bpm, signature, key, [*sections, (name, bars + ring_bars)], ending, bars * beats)


def draw_tempo(style: Style, signature: TimeSignature, rng: random.Random) -> float:
    (low, high), draw = style.bpm, rng.random()
    if draw < SLOWER:
        bpm = low * rng.uniform(0.68, 0.9)
    elif draw < SLOWER + FASTER:
        bpm = high * rng.uniform(1.08, 1.28)
    else:
        bpm = rng.uniform(low, high)
    return round(min(216, max(42, bpm * (COMPOUND_TEMPO if signature.is_compound else 1))), 1)


def _draw_sections(
    style: Style, genre: Genre, bar: float, ring_bars: int, rng: random.Random
) -> list[tuple[str, int]]:
    names = rng.choice(table("arranging")["forms"][genre.form]).split()
    usual = min((4, 8, 16), key=lambda bars: abs(math.log(bars * bar / rng.uniform(9, 16))))
    lengths = dict.fromkeys(names, usual)
    for name in lengths:
        if name in ("intro", "build", "break", "outro"):
            lengths[name] = rng.choice((usual // 2, usual // 2, max(2, usual // 4), usual))
        elif style.harmony == "blues" and name in ("verse", "solo") and bar < 4:
            lengths[name] = 12
    limit = min(rng.uniform(25, genre.longest), MAX_SECONDS) - ring_bars * bar
    while len(names) > 1 and bar * sum(map(lengths.__getitem__, names)) > limit:
        # From the end backwards, so that what is left still opens and closes as a piece does.
        del names[-2 if len(names) > 3 else 0 if names[0] == "intro" else -1]
    return [(name, lengths[name]) for name in names]
