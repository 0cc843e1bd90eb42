"""The chords of each section."""

import dataclasses
import random

from melody_hf.corpus.composer.form import Outline
from melody_hf.corpus.genre import Genre
from melody_hf.corpus.style import Style, table
from melody_hf.corpus.theory import ScaleChord, parse_chord
from melody_hf.music.keys import Key

BORROWED, INVENTED = 0.15, 0.3  # shares of pieces, and of progressions
LENDERS = ("pop", "pop", "folk", "classical", "soul", "jazz", "rock")
# These are what their styles are known by, so nothing is invented for them.
FIXED = ("blues", "hijaz", "sinister", "jazz")
# A section that has no progression of its own takes that of another.
TAKES_AFTER = {"intro": "chorus", "outro": "chorus", "drop": "chorus", "solo": "verse"}


def write_chords(
    outline: Outline, style: Style, genre: Genre, rng: random.Random
) -> list[list[ScaleChord]]:
    """For each section, one chord a beat. A section that comes back has the same ones."""
    key, beats = outline.key, outline.signature.beats
    family = rng.choice(LENDERS) if rng.random() < BORROWED else style.harmony
    bars_a_chord = 2 if outline.bar_seconds < rng.uniform(0.9, 1.6) and family != "blues" else 1
    progressions: dict[str, list[list[ScaleChord]]] = {}
    written: dict[str, list[ScaleChord]] = {}
    sections = []
    for index, (name, bars) in enumerate(outline.sections):
        final_beat = outline.final_beat if index == len(outline.sections) - 1 else None
        theme = TAKES_AFTER.get(name, name)
        if theme not in progressions:
            # A vamp alone is monotonous and leaves the key open, so other sections move more.
            moves_on = family in ("drone", "vamp") and theme != "verse" and rng.random() < 0.7
            own = ("soul" if family == "drone" else "pop") if moves_on else family
            draws = [_draw_progression(own, key, genre.colour, rng) for _ in range(3)]
            # The first theme sets the key. Later ones may wander, or only hint at it.
            sets_key = not progressions or rng.random() < 0.4
            clearest = max(draws, key=lambda bars: _key_clarity(bars, key))
            progressions[theme] = clearest if sets_key else draws[0]
        if name not in written:
            loop = [bar for bar in progressions[theme] for _ in range(bars_a_chord)]
            looped = [loop[bar % len(loop)] for bar in range(bars)]
            chords = [bar[beat * len(bar) // beats] for bar in looped for beat in range(beats)]
            if bars >= 4 and rng.random() < (0.3 if genre.loops else 0.7):
                chords[-beats:] = [_dominant(key, family, rng)] * beats
            written[name] = chords
        chords = list(written[name])
        if final_beat is not None:
            approach = min(beats, final_beat)
            cadence = [_dominant(key, family, rng)] * approach
            if family != "blues":
                cadence[: approach // 2] = [_subdominant(key, family)] * (approach // 2)
            chords = chords[: final_beat - approach] + cadence
            chords += [_tonic(key, family)] * (bars * beats - final_beat)
        sections.append(chords)
    return sections


def _draw_progression(
    family: str, key: Key, colour: float, rng: random.Random
) -> list[list[ScaleChord]]:
    if family not in FIXED and rng.random() < INVENTED:
        numerals = _invent(key.mode, rng)
        colour = 0.9 if family in ("soul", "drone") else colour
    else:
        numerals = rng.choice(table("harmony")[family][key.mode]).split()
    bars = [[parse_chord(numeral, key) for numeral in bar.split(",")] for bar in numerals]
    return [[_coloured(c, rng) if rng.random() < colour else c for c in bar] for bar in bars]


def _key_clarity(bars: list[list[ScaleChord]], key: Key) -> int:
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


def _dominant(key: Key, family: str, rng: random.Random) -> ScaleChord:
    if family in ("jazz", "blues", "classical", "andalusian"):
        return parse_chord("V7", key)
    choices = ("V", "V", "IV") if key.mode == "major" else ("VII", "VII", "V", "iv")
    return parse_chord(rng.choice(choices), key)


def _subdominant(key: Key, family: str) -> ScaleChord:
    major, minor = ("ii7", "iio7") if family == "jazz" else ("IV", "VI")
    return parse_chord(major if key.mode == "major" else minor, key)


def _tonic(key: Key, family: str) -> ScaleChord:
    major, minor = ("I6", "i7") if family == "jazz" else ("I", "i")
    return parse_chord(major if key.mode == "major" else minor, key)
