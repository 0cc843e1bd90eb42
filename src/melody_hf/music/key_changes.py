"""Telling from a plan's notes whether its key was changed without them."""

from collections.abc import Sequence

from melody_hf.music.chords import Chord
from melody_hf.music.keys import Key
from melody_hf.music.notes import key_of_chords

MOST_OUTSIDE = 0.1  # of the notes, beyond those outside the key that suits them best
FEWEST_NOTES = 9  # fewer tell no key


def other_key(key: Key, chords: Sequence[Chord], pitches: Sequence[int]) -> Key | None:
    """The key that the notes are plainly in, if that is not `key`.

    Music that starts or ends at home, or is often there, is in its key however far it strays.
    """
    classes = _classes(chords, pitches)
    if chords:
        at_home = [c.root == key.tonic and not _is_other_mode(key, c.classes) for c in chords]
    else:
        at_home = [c == key.tonic and not _is_other_mode(key, classes) for c in classes]
    if len(classes) < FEWEST_NOTES or at_home[0] or at_home[-1] or 4 * sum(at_home) > len(at_home):
        return None
    best = _likeliest(chords, classes)
    return best if _outside(key, classes) - _outside(best, classes) > MOST_OUTSIDE else None


def is_rewritten(old: Key, new: Key, chords: Sequence[Chord], pitches: Sequence[int]) -> bool:
    """Whether notes that are said to be in the `old` key look moved to the `new` one already."""
    classes = _classes(chords, pitches)
    gain = _outside(old, classes) - _outside(new, classes) if classes else 0
    if gain <= 0:
        return False
    return gain > MOST_OUTSIDE or _likeliest(chords, classes) == Key(new.tonic, new.quality)


def _is_other_mode(key: Key, classes: Sequence[int]) -> bool:
    """Whether they have the other mode's third, and not its own. A blues has both."""
    minor, major = ((key.tonic + third) % 12 in classes for third in (3, 4))
    return minor != major and minor != (key.quality == "minor")


def _classes(chords: Sequence[Chord], pitches: Sequence[int]) -> list[int]:
    return [*(note for chord in chords for note in chord.classes), *(p % 12 for p in pitches)]


def _likeliest(chords: Sequence[Chord], classes: Sequence[int]) -> Key:
    keys = (Key(tonic, mode) for mode in ("major", "minor") for tonic in range(12))
    of_tune = min(keys, key=lambda key: (_outside(key, classes), key.tonic != classes[-1]))
    return key_of_chords([(chord,) for chord in chords]) or of_tune


def _outside(key: Key, classes: Sequence[int]) -> float:
    """The share of the notes. A minor key's leading note belongs to it."""
    scale = key.with_leading_note()
    return sum(note not in scale for note in classes) / len(classes)
