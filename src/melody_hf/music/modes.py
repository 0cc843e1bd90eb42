"""Moving notes and chords to another key or mode, by their degrees of the scale."""

from collections.abc import Sequence

from melody_hf.music.chords import QUALITY_OF, Chord, Slot
from melody_hf.music.keys import SCALES, Key
from melody_hf.music.tunes import TuneNote

# The degree, from 0, of the chord that marks each mode, such as dorian's IV.
_MARKING_DEGREES = {"dorian": 3, "phrygian": 1, "lydian": 1, "mixolydian": 6, "locrian": 1}
_MARKING_DEGREES |= {"major": 4, "minor": 3}
# The degree that each of the twelve semitones usually stands for: a flat third, a sharp fourth.
_DEGREES = (0, 1, 1, 2, 2, 3, 3, 4, 5, 5, 6, 6)
LONGEST_ORNAMENT = 1  # beats


def pitch_in_key(pitch: int, own: Key, key: Key) -> int:
    """From its `own` key, by the smallest step. In another mode, it lands on the scale."""
    moved = pitch + (key.tonic - own.tonic + 6) % 12 - 6
    if own.mode == key.mode:
        return moved
    step = (pitch - own.tonic) % 12
    return moved - step + SCALES[key.mode][_degree(step, own)]


def notes_in_key(notes: Sequence[TuneNote], own: Key, key: Key) -> list[TuneNote]:
    """A short note outside the scale that leads to the next by a semitone still does so."""
    pitches = [pitch_in_key(note.pitch, own, key) for note in notes]
    for index in reversed(range(len(notes) - 1)):
        note, step = notes[index], notes[index + 1].pitch - notes[index].pitch
        is_outside = note.pitch % 12 not in own.classes()
        if is_outside and abs(step) == 1 and note.length <= LONGEST_ORNAMENT:
            pitches[index] = pitches[index + 1] - step
    octave = 12 * (min(pitches, default=0) < 0) - 12 * (max(pitches, default=0) > 127)
    return [note._replace(pitch=pitch + octave) for note, pitch in zip(notes, pitches, strict=True)]


def chord_in_key(chord: Slot, own: Key, key: Key) -> Slot:
    """In another mode, it is that mode's chord on its degree."""
    if not isinstance(chord, Chord):
        return chord
    root = pitch_in_key(chord.root, own, key) % 12
    bass = None if chord.bass is None else pitch_in_key(chord.bass, own, key) % 12
    if own.mode == key.mode:
        return Chord(root, chord.quality, bass)
    degree = _degree((chord.root - own.tonic) % 12, own)
    quality = _quality_on(degree, chord, key)
    # A diminished chord is harsh where a plain one stood, but jazz has its m7b5 in any key.
    is_usual = quality == "m7b5" and key.mode == key.quality
    if degree and quality in ("dim", "m7b5") and 7 in chord.intervals and not is_usual:
        degree = _MARKING_DEGREES[key.mode]
        return Chord((key.tonic + SCALES[key.mode][degree]) % 12, _quality_on(degree, chord, key))
    return Chord(root, quality, None if bass == root else bass)


def pitch_in_chord(pitch: int, chord: Slot, own: Key, key: Key) -> int:
    """As `pitch_in_key`, but a note of `chord` keeps its place in the chord that replaces it."""
    moved, new = pitch_in_key(pitch, own, key), chord_in_key(chord, own, key)
    if not (isinstance(chord, Chord) and isinstance(new, Chord)) or pitch % 12 not in chord.classes:
        return moved
    is_on_its_degree = new.root == pitch_in_key(chord.root, own, key) % 12
    if is_on_its_degree and moved % 12 in new.classes:
        return moved
    wanted = new.classes[min(chord.classes.index(pitch % 12), len(new.classes) - 1)]
    return moved + (wanted - moved + 6) % 12 - 6


def _quality_on(degree: int, chord: Chord, key: Key) -> str:
    """Of the same shape in the notes of `key`, or else a plain seventh or triad."""
    scale = SCALES[key.mode]
    fifths = {} if 7 in chord.intervals else {6: 4, 8: 4}
    shape = {fifths.get(interval, _DEGREES[interval]) for interval in chord.intervals}

    def intervals(steps: set[int]) -> tuple[int, ...]:
        return tuple(sorted((scale[(degree + each) % 7] - scale[degree]) % 12 for each in steps))

    options = (intervals(steps) for steps in (shape, {0, 2, 4} | (shape & {6})))
    return next(QUALITY_OF[each] for each in options if each in QUALITY_OF)


def _degree(step: int, key: Key) -> int:
    """Of a note `step` semitones above the tonic."""
    scale = SCALES[key.mode]
    return scale.index(step) if step in scale else _DEGREES[step]
