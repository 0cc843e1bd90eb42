"""The outline of a piece: its tempo, metre, key, sections and ending."""

import dataclasses
import math
import random
from collections.abc import Iterable, Mapping

from melody_hf.corpus.composer.borrowing import Borrowed, borrow_song
from melody_hf.corpus.composer.songs import Bars
from melody_hf.corpus.genre import Genre
from melody_hf.corpus.sources.manifest import Library
from melody_hf.corpus.style import Style, table
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.keys import Key, semitones_above_c
from melody_hf.music.metre import TimeSignature, parse_time_signature

MIN_SECONDS, MAX_SECONDS = 2, 180
# The shares of pieces that depart from their style. Each is drawn apart from the others.
ANY_MODE, ANY_KEY, SLOWER, FASTER, OTHER_METRE = 0.2, 0.2, 0.13, 0.13, 0.2
AWKWARD_KEY = 0.12  # a factor on a key's chance, for each instrument that it does not suit
OTHER_METRES = ("3/4", "3/4", "3/4", "3/4", "4/4", "2/4", "5/4", "6/8", "6/8", "12/8")
COMPOUND_TEMPO = 0.72  # a dotted beat holds three eighths, so it comes less often
STINGERS, JINGLES = 0.06, 0.08
ENDINGS = ("final",) * 7 + ("fade",) * 2 + ("none",)
RING_SECONDS = 1.6  # at least, from a final chord to the end
FRAMES = ("intro", "build", "break", "outro")  # the sections that are shorter than the others
Sections = list[tuple[str, int]]  # each name with its bars


@dataclasses.dataclass(frozen=True)
class Outline:
    bpm: float
    signature: TimeSignature
    key: Key
    form: str  # in tables/arranging.toml
    sections: Sections = dataclasses.field(default_factory=list)
    ending: str = "final"
    final_beat: int | None = None  # of the closing chord, within the last section
    borrowed: Borrowed | None = None

    @property
    def bar_seconds(self) -> float:
        return self.signature.beats * 60 / self.bpm

    @property
    def has_set_form(self) -> bool:
        """Whether tradition sets the number of bars, as in a blues or a jig."""
        return self.form in table("arranging")["set_bars"]

    @property
    def song(self) -> Mapping[str, Bars]:
        return self.borrowed.chords if self.borrowed else {}


def draw_outline(
    style: Style, genre: Genre, instruments: Iterable[str], library: Library, rng: random.Random
) -> Outline:
    key, signature = draw_key(style, instruments, rng), _draw_signature(style, rng)
    outline = Outline(draw_tempo(style, signature, rng), signature, key, style.form or genre.form)
    beats, bar = signature.beats, outline.bar_seconds
    ring_bars = math.ceil((RING_SECONDS + 0.2 * style.room) / bar)

    size, borrowed = rng.random(), None
    if size < STINGERS:
        bars = math.ceil(rng.uniform(MIN_SECONDS, 3.5) / bar)
        final_beat = min(bars * beats - 1, max(2, bars * beats // 2))
        return dataclasses.replace(outline, sections=[("outro", bars)], final_beat=final_beat)
    if size < STINGERS + JINGLES:
        name = "outro" if outline.has_set_form else "chorus"
        sections, ending = [(name, 2 if bar > 2.5 else 4)], "final"
    else:
        borrowed = borrow_song(style, key.mode, signature, outline.bpm, library, rng)
        longest = min(rng.uniform(25, genre.longest), MAX_SECONDS)
        # A set form may need two more bars to close with.
        room = longest / bar - ring_bars - 2 * outline.has_set_form
        sections = _cut_down(_draw_sections(outline, borrowed, rng), room)
        ending = rng.choice(ENDINGS)
    outline = dataclasses.replace(outline, sections=sections, ending=ending, borrowed=borrowed)
    if ending != "final":
        return outline
    if outline.has_set_form and sections[-1][0] != "outro":  # so that the others keep their bars
        sections = [*sections, ("outro", 2)]
    name, bars = sections[-1]
    sections = [*sections[:-1], (name, bars + ring_bars)]
    return dataclasses.replace(outline, sections=sections, final_beat=bars * beats)


def draw_key(style: Style, instruments: Iterable[str], rng: random.Random) -> Key:
    """Mostly one that suits the style and each of the instruments, and has few sharps or flats."""
    minor_share = 0.5 if rng.random() < ANY_MODE else style.minor
    mode = rng.choice(style.modes or ["minor" if rng.random() < minor_share else "major"])
    keys = [Key(tonic, mode) for tonic in range(12)]
    if rng.random() < ANY_KEY:
        return rng.choice(keys)
    wishes = [style.keys, *(INSTRUMENTS[name].keys for name in instruments)]
    liked = [{semitones_above_c(name) % 12 for name in names} for names in wishes if names]

    def chance(key: Key) -> float:
        sharps = 7 * key.major_tonic % 12
        awkward = sum(key.major_tonic not in tonics for tonics in liked)
        return AWKWARD_KEY**awkward / (3 + min(sharps, 12 - sharps))

    return rng.choices(keys, list(map(chance, keys)))[0]


def _draw_signature(style: Style, rng: random.Random) -> TimeSignature:
    if style.metres:
        return parse_time_signature(rng.choice(style.metres))
    usual_metre = "3/4" if rng.random() < style.waltz else "4/4"
    keeps_metre = style.waltz == 1 or rng.random() >= OTHER_METRE
    return parse_time_signature(usual_metre if keeps_metre else rng.choice(OTHER_METRES))


def draw_tempo(style: Style, signature: TimeSignature, rng: random.Random) -> float:
    (low, high), draw = style.bpm, rng.random()
    if draw < SLOWER:
        bpm = low * rng.uniform(0.68, 0.9)
    elif draw < SLOWER + FASTER:
        bpm = high * rng.uniform(1.08, 1.28)
    else:
        bpm = rng.uniform(low, high)
    return round(min(216, max(42, bpm * tempo_factor(style, signature))), 1)


def tempo_factor(style: Style, signature: TimeSignature) -> float:
    """On a style's `bpm`. One that lists its metres gives its tempo in their own beats."""
    return COMPOUND_TEMPO if signature.is_compound and not style.metres else 1.0


def _draw_sections(outline: Outline, borrowed: Borrowed | None, rng: random.Random) -> Sections:
    if borrowed and borrowed.form and outline.form == "song":
        return [(name, len(borrowed.chords[name])) for name in borrowed.form]
    arranging, bar = table("arranging"), outline.bar_seconds
    names = rng.choice(arranging["forms"][outline.form]).split()
    if bars := arranging["set_bars"].get(outline.form):
        return [(name, 4 if name in FRAMES else bars) for name in names]
    usual = min((4, 8, 16), key=lambda bars: abs(math.log(bars * bar / rng.uniform(9, 16))))
    lengths = dict.fromkeys(names, usual)
    for name in lengths:
        if name in FRAMES:
            lengths[name] = rng.choice((usual // 2, usual // 2, max(2, usual // 4), usual))
    return [(name, lengths[name]) for name in names]


def _cut_down(sections: Sections, most_bars: float) -> Sections:
    """From the end backwards, so that what is left still opens and closes as a piece does."""
    kept = list(sections)
    while len(kept) > 1 and sum(bars for _, bars in kept) > most_bars:
        del kept[-2 if len(kept) > 3 else 0 if kept[0][0] == "intro" else -1]
    return kept
