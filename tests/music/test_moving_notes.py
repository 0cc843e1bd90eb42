"""Notes in another key, mode or metre, and a tune's phrases."""

import itertools
import random

import pytest

from melody_hf import Plan, Section
from melody_hf.music.chords import QUALITIES, Chord
from melody_hf.music.keys import SCALES, Key, parse_key
from melody_hf.music.metre import parse_time_signature
from melody_hf.music.modes import chord_in_key, notes_in_key
from melody_hf.music.phrases import phrases_of
from melody_hf.music.plan import plan_from_text, plan_to_text, transposed
from melody_hf.music.rebarring import rebarred, tempo_in
from melody_hf.music.tunes import TuneNote, format_tune, parse_tune

NAMES = ["2/4", "3/4", "4/4", "5/4", "2/2", "6/8", "7/8", "9/8", "12/8"]
METRES = list(map(parse_time_signature, NAMES))
VERSE = Section("verse", 4, "D | Bm7 | Em A7 | D/F#", "F#4 A4 B4:2 | D5:4 | E5 G#4 A4 C#5 | D5:4")
SONG = Plan(100, "D major", "4/4", [VERSE])


def random_key(rng):
    return Key(rng.randrange(12), rng.choice(list(SCALES)))


def test_a_plan_moves_to_another_mode_by_degrees():
    [verse] = transposed(SONG, parse_key("D minor")).sections
    assert verse.chords == "Dm | Bbmaj7 | Gm Am7 | Dm/F"
    assert verse.melody == "F4 A4 Bb4:2 | D5:4 | E5 Ab4 A4 C5 | D5:4"


def test_a_tune_of_the_scale_keeps_its_degrees_in_any_key_and_comes_back():
    rng = random.Random(0)
    for _ in range(300):
        own, key = random_key(rng), random_key(rng)
        degrees = rng.choices(range(7), k=8)
        notes = [
            TuneNote(i, 1, 60 + own.tonic + SCALES[own.mode][d]) for i, d in enumerate(degrees)
        ]
        moved = notes_in_key(notes, own, key)
        assert [key.classes().index(note.pitch % 12) for note in moved] == degrees
        assert all(abs(a.pitch - b.pitch) <= 7 for a, b in zip(notes, moved, strict=True))
        back = notes_in_key(moved, key, own)
        assert {a.pitch - b.pitch for a, b in zip(notes, back, strict=True)} in ({0}, {12})


def test_any_chord_keeps_its_shape_in_its_mode_and_lies_in_the_scale_of_another():
    rng = random.Random(0)
    for _ in range(2000):
        own, key = random_key(rng), random_key(rng)
        chord = Chord(rng.randrange(12), rng.choice([*QUALITIES, "7alt", "9#11"]))
        moved = chord_in_key(chord, own, key)
        if own.mode == key.mode:
            assert moved == Chord((chord.root + key.tonic - own.tonic) % 12, chord.quality)
        else:
            assert set(moved.classes) <= set(key.classes())


@pytest.mark.parametrize(
    ("own", "tune", "new", "expected"),
    [
        ("4/4", "C4 D4 E4 F4 | G4:2 A4:2", "3/4", "C4 D4 E4:1/2 F4:1/2 | G4:2 A4"),
        ("3/4", "C4 D4 E4 | G4:3", "4/4", "C4 D4 E4:2 | G4:4"),
        ("4/4", "C4 D4 E4:2", "6/8", "C4:2/3 D4:1/3 E4"),
        ("6/8", "C4:1/3 D4:1/3 E4:1/3 F4", "4/4", "C4:1/2 D4:1/2 E4 F4:2"),
        ("4/4", "C4:1/3 D4:1/3 E4:1/3 F4:1/2 G4:1/2", "12/8", "C4:1/3 D4:1/3 E4:1/3 F4:2/3 G4:1/3"),
    ],
)
def test_a_tune_is_rebarred_as_a_musician_would(own, tune, new, expected):
    own, new = parse_time_signature(own), parse_time_signature(new)
    assert format_tune(rebarred(parse_tune(tune, own.beats), own, new), new.beats) == expected


def test_rebarring_keeps_every_note_in_its_bar_and_in_order_and_downbeats_on_downbeats():
    rng = random.Random(0)
    for own, new in itertools.product(METRES, METRES):
        step = 3 if own.is_compound else rng.choice([2, 3, 4])
        places = sorted(rng.sample(range(-step, 4 * own.beats * step), 2 * own.beats))
        pairs = itertools.pairwise(places)
        notes = [TuneNote(a / step, (b - a) / step, rng.randrange(60, 80)) for a, b in pairs]
        moved = rebarred(notes, own, new)
        assert [note.pitch for note in moved] == [note.pitch for note in notes]
        assert all(a.start < b.start for a, b in itertools.pairwise(moved))
        for old, note in zip(notes, moved, strict=True):
            assert note.length > 0
            assert note.start // new.beats == old.start // own.beats
            assert (note.start % new.beats == 0) == (old.start % own.beats == 0)


def test_a_quarter_note_keeps_its_length_in_another_metre():
    four, *others = map(parse_time_signature, ["4/4", "3/4", "6/8", "12/8"])
    assert [tempo_in(120, four, other) for other in others] == [120, 80, 120]


def test_a_phrase_has_its_pickup():
    line = "C5:2 E5 | D5:2 B4 | C5 B4 A4 | G4:2"
    notes = parse_tune(f"r:2 G4 | {line} F4:1/2 G4:1/2 | {line}", 3)
    first, second = phrases_of([note._replace(start=note.start - 3) for note in notes], 3)
    assert (first.bars, second.bars) == (4, 4)
    assert [note.start for note in first.notes if note.start < 0] == [-1]
    assert [note.start for note in second.notes if note.start < 0] == [-1, -0.5]


@pytest.mark.parametrize(
    ("bars", "lengths"), [(2, [2]), (5, [5]), (7, [4, 4]), (8, [4, 4]), (12, [4, 4, 4])]
)
def test_phrases_are_of_four_bars_unless_the_long_notes_say_otherwise(bars, lengths):
    notes = parse_tune(" | ".join(["C4 D4 E4 F4"] * bars), 4)
    assert [phrase.bars for phrase in phrases_of(notes, 4)] == lengths
    in_threes = parse_tune(" | ".join(["C4 D4 E4 F4 | C4 D4 E4 F4 | G4:4"] * 4), 4)
    assert [phrase.bars for phrase in phrases_of(in_threes, 4)] == [3] * 4


@pytest.mark.parametrize(
    "key", ["F major", "A major", "G major", "B minor", "D minor", "Eb dorian"]
)
def test_changing_the_key_in_a_plans_text_transposes_it(key):
    text = plan_to_text(SONG).replace('key = "D major"', f'key = "{key}"')
    assert plan_from_text(text) == transposed(SONG, parse_key(key))
    assert plan_from_text(text).sections != SONG.sections


def test_notes_that_were_moved_by_hand_are_not_moved_again():
    text = plan_to_text(transposed(SONG, parse_key("F")))
    with pytest.raises(ValueError, match="look as if they are in F major already"):
        plan_from_text(text.replace('written_in = "F major"', 'written_in = "D major"'))


@pytest.mark.parametrize("key", ["F major", "D minor"])
def test_a_text_that_does_not_say_what_it_is_written_in_is_checked(tmp_path, key):
    text = plan_to_text(SONG).replace('written_in = "D major"\n', "").replace("D major", key)
    path = tmp_path / "song.toml"
    path.write_text(text)
    with pytest.raises(ValueError, match='add written_in = "D major"'):
        Plan.load(path)
    path.write_text(text.replace("version = 2", "version = 1"))
    with pytest.warns(UserWarning, match="seem to be in D major"):
        assert Plan.load(path).sections == SONG.sections
    assert plan_from_text(text).sections == SONG.sections  # as in a recipe or a prepared data set


@pytest.mark.parametrize(
    "chords", ["C Ab Bb C", "C7#9 Eb F C7#9", "Dm7 Db7 Cmaj7 A7", "F G Em Am", "Fm7 Bb7 Ebmaj7 C"]
)
def test_chromatic_chords_are_no_other_key(tmp_path, chords, recwarn):
    path = tmp_path / "song.toml"
    path.write_text(f'version = 2\nkey = "C"\n[[sections]]\nbars = 4\nchords = "{chords}"')
    assert Plan.load(path).sections[0].chords == chords
    assert not recwarn
