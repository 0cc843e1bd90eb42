"""The chords of each section."""

import dataclasses
import itertools
import random

from melody_hf.corpus.composer.form import Outline
from melody_hf.corpus.genre import Genre
from melody_hf.corpus.harmony import HarmonyFamily, in_mode, load_family
from melody_hf.corpus.style import Style, table
from melody_hf.corpus.theory import ScaleChord, chord_in_key, parse_chord
from melody_hf.music.keys import Key

BORROWED = 0.15  # the share of pieces that take another family's harmony
# A section that has no progression of its own takes that of another.
TAKES_AFTER = {"intro": "chorus", "outro": "chorus", "drop": "chorus", "solo": "verse"}
Progression = list[list[ScaleChord]]  # the chords of a bar share it evenly


def write_chords(
    outline: Outline, style: Style, genre: Genre, rng: random.Random
) -> list[list[ScaleChord]]:
    """For each section, one chord a beat. A section that comes back has the same ones."""
    family = load_family(style.harmony)
    if family.borrows and rng.random() < BORROWED:
        family = load_family(rng.choice(family.borrows))
    key, beats = outline.key, outline.signature.beats
    cadence = [parse_chord(c, key) for c in rng.choice(in_mode(family.cadences, key)).split()]
    themes = _draw_themes(outline, family, genre, rng)
    turnarounds = family.turnarounds * (0.4 if genre.loops else 1)
    inverts = rng.random() < family.inversions
    written: dict[tuple[str, int], list[ScaleChord]] = {}
    sections = []
    for index, (name, bars) in enumerate(outline.sections):
        final_beat = outline.final_beat if index == len(outline.sections) - 1 else None
        count = -(-final_beat // beats) if final_beat else bars
        if (name, count) not in written:
            theme = themes[name]
            # In a set form, an intro or an outro is the end of the tune.
            first = -count if outline.has_set_form and name in ("intro", "outro") else 0
            looped = [theme[bar % len(theme)] for bar in range(first, first + count)]
            chords = [bar[beat * len(bar) // beats] for bar in looped for beat in range(beats)]
            if count >= 4 and name not in outline.song and rng.random() < turnarounds:
                chords[-beats:] = [cadence[1]] * beats
            written[name, count] = _inverted(chords) if inverts else chords
        chords = list(written[name, count])
        if final_beat is not None:
            chords = _closed(chords[:final_beat], cadence, beats, outline.has_set_form)
            chords += [cadence[2]] * (bars * beats - final_beat)
        sections.append(chords)
    return sections


def _draw_themes(
    outline: Outline, family: HarmonyFamily, genre: Genre, rng: random.Random
) -> dict[str, Progression]:
    """By the name of each section."""
    key = outline.key
    is_hurried = outline.bar_seconds < rng.uniform(0.9, 1.6) and not outline.has_set_form
    themes = {
        name: [[chord_in_key(chord, key) for chord in bar] for bar in bars]
        for name, bars in outline.song.items()
    }
    for name, bars in outline.sections:
        theme = TAKES_AFTER.get(name, name)
        if outline.form == "blues" and themes:  # every chorus of a blues has the same changes
            theme = next(iter(themes))
        if name not in themes and theme not in themes:
            # A vamp alone is monotonous and leaves the key open, so other sections move more.
            moves_on = family.moves_on_to and theme != "verse" and rng.random() < 0.7
            own = load_family(family.moves_on_to) if moves_on else family
            draws = [_draw_progression(own, key, genre.colour, rng) for _ in range(3)]
            # The first theme sets the key. Later ones may wander, or only hint at it.
            sets_key = not themes or rng.random() < 0.4
            drawn = max(draws, key=lambda bars: _key_clarity(bars, key)) if sets_key else draws[0]
            is_doubled = is_hurried and bars >= 2 * len(drawn)
            themes[theme] = [bar for bar in drawn for _ in range(1 + is_doubled)]
        themes.setdefault(name, themes.get(theme, []))
    return themes


def _closed(
    chords: list[ScaleChord], cadence: list[ScaleChord], beats: int, has_set_form: bool
) -> list[ScaleChord]:
    """Leading to the final chord. A set form that has come home already needs no approach."""
    if has_set_form and chords[-1].root == cadence[2].root:
        return chords
    approach = min(beats, len(chords))
    before = [cadence[0]] * (approach // 2) + [cadence[1]] * (approach - approach // 2)
    return chords[:-approach] + before


def _draw_progression(
    family: HarmonyFamily, key: Key, colour: float, rng: random.Random
) -> Progression:
    if rng.random() < family.invents:
        numerals, colour = _invent(key.quality, rng), max(colour, family.sevenths)
    else:
        numerals = rng.choice(in_mode(family.progressions, key)).split()
    colour *= family.colours
    bars = [[parse_chord(numeral, key) for numeral in bar.split(",")] for bar in numerals]
    return [[_coloured(c, rng) if rng.random() < colour else c for c in bar] for bar in bars]


def _key_clarity(bars: Progression, key: Key) -> int:
    """How many notes of the scale the chords sound, less those from outside it."""
    heard = {note for bar in bars for chord in bar for note in chord.classes}
    return len(heard & set(key.classes())) - len(heard - set(key.classes()))


def _invent(mode: str, rng: random.Random) -> list[str]:
    """A walk from chord to chord that passes through the tonic."""
    following = table("arranging")["next_chords"][mode]
    walk = ["I" if mode == "major" else "i"]
    for _ in range(rng.choice((3, 3, 7))):
        walk.append(rng.choice(following[walk[-1]]))
    turn = rng.choice((0, 0, 0, -1, 2))
    return walk[turn:] + walk[:turn]


def _coloured(chord: ScaleChord, rng: random.Random) -> ScaleChord:
    """A triad with a seventh, a ninth or a suspension out of its own scale."""
    if len(chord.intervals) > 3:
        return chord
    options = [(*chord.intervals, chord.scale[6])] * 3 if chord.scale[6] >= 10 else []
    if chord.scale[1] == 2:
        options += [(*chord.intervals, 2), (0, 2, 7)]
    if chord.scale[3] == 5:
        options += [(0, 5, 7)]
    return dataclasses.replace(chord, intervals=rng.choice(options or [chord.intervals]))


def _inverted(chords: list[ScaleChord]) -> list[ScaleChord]:
    """With the third in the bass where that makes it move by step, and in a diminished triad.

    The first chord and the cadence keep their roots.
    """
    runs = [(chord, len(list(run))) for chord, run in itertools.groupby(chords)]
    for index in range(1, len(runs) - 2):
        (before, _), (chord, count), (after, _) = runs[index - 1 : index + 2]
        third = chord.root + chord.intervals[1]
        steps = [(third - before.bass_class + 2) % 12, (after.root - third + 2) % 12]
        is_smooth = max(steps) <= 4 and not before.bass and chord.intervals[1] in (3, 4)
        if is_smooth or chord.intervals == (0, 3, 6):
            runs[index] = dataclasses.replace(chord, bass=chord.intervals[1]), count
    return [chord for chord, count in runs for _ in range(count)]
