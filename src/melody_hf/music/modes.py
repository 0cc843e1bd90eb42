"""Moving notes and chords from a major or minor key to a mode with the same tonic."""

from melody_hf.music.chords import QUALITY_OF, Chord
from melody_hf.music.keys import SCALES, Key

# The degree, from 0, of the major chord that marks each mode, such as dorian's IV.
_MARKING_DEGREES = {"dorian": 3, "phrygian": 1, "lydian": 1, "mixolydian": 6, "locrian": 1}


def pitch_in_mode(pitch: int, key: Key) -> int:
    step = (pitch - key.tonic) % 12
    return pitch - step + SCALES[key.mode][_degree(step, key)]


def chord_in_mode(chord: Chord, key: Key) -> Chord:
    """The mode's triad or seventh on its degree. A diminished one becomes the marking chord."""
    scale, degree = SCALES[key.mode], _degree((chord.root - key.tonic) % 12, key)

    def intervals(degree: int) -> tuple[int, ...]:
        thirds = range(degree, degree + (8 if len(chord.intervals) > 3 else 6), 2)
        return tuple((scale[third % 7] - scale[degree]) % 12 for third in thirds)

    if degree and 7 not in intervals(degree):
        degree = _MARKING_DEGREES[key.mode]
    return Chord((key.tonic + scale[degree]) % 12, QUALITY_OF[intervals(degree)])


def _degree(step: int, key: Key) -> int:
    """Of a note `step` semitones above the tonic. One that neither scale has is lowered."""
    for scale in (SCALES[key.mode], SCALES[key.quality]):
        if step in scale:
            return scale.index(step)
    return SCALES[key.mode].index(step - 1)
