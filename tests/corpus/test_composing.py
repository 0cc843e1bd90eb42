import itertools
import random

import numpy as np
import pytest

from melody_hf.corpus.composer.accompaniment import write_accompaniment
from melody_hf.corpus.composer.drums import write_drums
from melody_hf.corpus.composer.melody import write_tune
from melody_hf.corpus.composer.performance import Feel, perform
from melody_hf.corpus.harmony import in_mode, load_family
from melody_hf.corpus.notation import Step, fits, read_steps
from melody_hf.corpus.style import Part, table
from melody_hf.corpus.theory import Harmony, Key, Note, parse_chord, voice
from melody_hf.music.keys import SCALES

C_MAJOR, A_MINOR = Key(0, "major"), Key(9, "minor")
SONG = table("rhythms")["song"]


def harmony_of(progression, key=C_MAJOR):
    return Harmony(
        key, 4, tuple(parse_chord(symbol, key) for symbol in progression.split() for _ in range(4))
    )


@pytest.mark.parametrize(
    ("symbol", "key", "classes"),
    [
        ("ii7", C_MAJOR, (2, 5, 9, 0)),
        ("IVM7", C_MAJOR, (5, 9, 0, 4)),
        ("bVII", C_MAJOR, (10, 2, 5)),
        ("V", A_MINOR, (4, 8, 11)),
        ("iio7", A_MINOR, (11, 2, 5, 9)),
    ],
)
def test_roman_numerals(symbol, key, classes):
    assert parse_chord(symbol, key).classes == classes


@pytest.mark.parametrize("symbol", ["Cmaj7", "VIII", "Iv", ""])
def test_unreadable_chord(symbol):
    with pytest.raises(ValueError, match="Roman numeral"):
        parse_chord(symbol, C_MAJOR)


def test_voices_move_by_step():
    previous = voice(parse_chord("I", C_MAJOR), "close", 55)
    for symbol in ["vi", "IV", "I", "V", "I"]:
        chord = parse_chord(symbol, C_MAJOR)
        pitches = voice(chord, "close", 55, previous)
        assert {pitch % 12 for pitch in pitches} == set(chord.classes)
        assert max(abs(a - b) for a, b in zip(pitches, previous, strict=True)) <= 2
        previous = pitches


def test_steps_divide_hold_rest_and_loop():
    assert read_steps("x -y | .-.z", 3, 6) == [
        Step(3, 1.5, "x"),
        Step(4.5, 0.5, "y"),
        Step(5.75, 0.25, "z"),
    ]
    assert fits("x .", 4) and fits("x", 3) and not fits("x . .", 4)


def test_tunes_are_in_key_singable_and_come_home():
    harmony, part = harmony_of("I vi IV V I IV V I"), Part(["flute"], tune="song", low=60, high=84)
    moves = []
    for seed in range(30):
        notes = write_tune(part, harmony, random.Random(seed), SONG)
        assert all(
            60 <= note.pitch <= 84 and note.pitch % 12 in C_MAJOR.classes() for note in notes
        )
        assert all(
            note.pitch % 12 in harmony.at(note.start).classes
            for note in notes
            if note.start % 4 == 0
        )
        assert notes[-1].pitch % 12 == 0
        moves += [abs(a.pitch - b.pitch) for a, b in itertools.pairwise(notes)]
    assert np.mean(np.array(moves) <= 5) > 0.8
    assert np.mean(np.array(moves) == 0) < 0.2


@pytest.mark.parametrize("seed", range(5))
def test_the_opening_motif_returns(seed):
    notes = write_tune(
        Part(["flute"], tune="song"), harmony_of("I " * 8), random.Random(seed), SONG
    )
    bars = [tuple((n.start % 4, n.pitch) for n in notes if n.start // 4 == bar) for bar in range(8)]
    assert bars[0] in bars[1:]
    assert len(set(bars)) >= 3


def test_walking_bass_lands_on_roots_and_keeps_moving():
    harmony = harmony_of("ii7 V7 IM7 vi7")
    notes = write_accompaniment(
        Part(["upright"], patterns=["1 w w >"], low=31), harmony, random.Random(0)
    )
    assert [note.pitch % 12 for note in notes[::4]] == [2, 7, 0, 9]
    assert all(a.pitch != b.pitch for a, b in itertools.pairwise(notes))


def test_ringing_notes_stop_at_the_chord_change():
    part = Part(["piano"], patterns=["ab cd"], ring=4)
    notes = write_accompaniment(part, harmony_of("I V vi IV"), random.Random(0))
    assert {note.start + note.length for note in notes if note.start < 12} == {4, 8, 12}


def test_a_groove_repeats_except_for_fills_at_phrase_ends():
    part = Part(["kit"], grooves=[{"kick": "X ?? X ??", "snare": ". X"}], fills="toms")
    notes = write_drums(part, harmony_of("I " * 32), random.Random(0))
    bars = [
        frozenset((n.start % 4, n.pitch) for n in notes if n.start // 4 == bar) for bar in range(32)
    ]
    assert len(set(bars[1::4] + bars[2::4])) == 1
    assert any(bar != bars[1] for bar in bars[3::4])


def test_swing_delays_off_beats_and_looseness_is_slight():
    eighths = [Note(step / 2, 0.5, 60, 0.8) for step in range(80)]
    feel = Feel(bpm=120, swing=0.65, looseness=4)
    played = perform(eighths, Part(["piano"], patterns=["11"]), feel, random.Random(0))
    errors = [note.start for note in played] - np.add.outer(np.arange(40), [0, 0.65]).ravel() / 2
    assert 0.001 < errors.std() < 0.008


def test_every_progression_can_be_read():
    for family in map(load_family, table("harmony")):
        for key in (Key(2, mode) for mode in SCALES if mode != "locrian"):
            numerals = [*in_mode(family.progressions, key), *in_mode(family.cadences, key)]
            for symbol in " ".join(numerals).replace(",", " ").split():
                chord = parse_chord(symbol, key)
                assert set(chord.intervals) <= set(chord.scale)
