import random

import pytest

from melody_hf.music.chords import QUALITIES, Chord, format_chords, parse_chord, parse_chords
from melody_hf.music.keys import Key, parse_key
from melody_hf.music.metre import parse_time_signature
from melody_hf.music.tunes import TuneNote, format_tune, parse_tune

KEYS = [Key(tonic, mode) for tonic in range(12) for mode in ("major", "minor")]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("Eb minor", "Eb minor"),
        ("F#m", "F# minor"),
        ("B♭", "Bb major"),
        ("bb", "Bb minor"),
        ("c sharp Minor", "C# minor"),
        ("E-flat major", "Eb major"),
        ("A:min", "A minor"),
        ("DM", "D major"),
        ("8A", "A minor"),
        ("1B", "B major"),
        ("Cb", "B major"),
    ],
)
def test_keys_are_read_as_people_write_them(text, name):
    assert parse_key(text).name == name


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("Bbmaj7", "Bbmaj7"),
        ("B♭Δ7", "Bbmaj7"),
        ("CΔ", "Cmaj7"),
        ("CM7", "Cmaj7"),
        ("Cmaj", "C"),
        ("F#m7b5", "F#m7b5"),
        ("F♯ø7", "F#m7b5"),
        ("C/E", "C/E"),
        ("C-7", "Cm7"),
        ("CMin7", "Cm7"),
        ("C°7", "Cdim7"),
        ("C+", "Caug"),
        ("C6/9", "C69"),
        ("Csus", "Csus4"),
        ("C⁷", "C7"),
        ("G7(b9)", "G7b9"),
        ("Am(add9)", "Amadd9"),
        ("Am(maj7)", "Ammaj7"),
        ("A:min", "Am"),
        ("am", "Am"),
    ],
)
def test_chords_are_read_as_people_write_them(text, name):
    assert parse_chord(text).name() == name


@pytest.mark.parametrize(
    "text",
    [
        "Am | F | C | G",
        "Am F C G",
        "Am - F - C - G",
        "Am-F-C-G",
        "Am, F, C, G",
        "| Am | F |\n| C | G |",
        "Am – F → C -> G",
    ],
)
def test_progressions_are_read_as_people_write_them(text):
    assert format_chords(parse_chords(text)) == "Am | F | C | G"


def test_repeats_rests_and_shared_bars():
    assert (
        format_chords(parse_chords("C / / G | % | n.c. | F F G G"))
        == "C C C G | C C C G | N.C. | F G"
    )


@pytest.mark.parametrize(
    ("read", "text", "named"),
    [
        (parse_chords, "C | Hm | G", "Bar 2.*'Hm'"),
        (parse_chords, "|: C | G :|", "Repeat signs"),
        (parse_chords, " | ", "1 to"),
        (parse_key, "D dorian", "dorian"),
        (parse_time_signature, "4/5", "4/5"),
        (lambda text: parse_tune(text, 3), "C4 | C4:2 D4:2", "Bar 2.*more than 3"),
        (lambda text: parse_tune(text, 3), "r -", "no note to hold"),
        (lambda text: parse_tune(text, 3), "C4:1/0", "C4:1/0"),
    ],
)
def test_errors_name_the_bar_or_the_word(read, text, named):
    with pytest.raises(ValueError, match=named):
        read(text)


def test_every_key_and_chord_survives_being_written():
    rng = random.Random(0)
    for key in KEYS:
        assert parse_key(key.name) == key
        for quality in QUALITIES:
            root = rng.randrange(12)
            chord = Chord(root, quality, rng.choice([None, (root + rng.randrange(1, 12)) % 12]))
            bars = [(chord, "N.C."), (chord,)][: rng.choice((1, 2))]
            assert parse_chords(format_chords(bars, key)) == bars


@pytest.mark.parametrize("seed", range(20))
def test_tunes_survive_being_written(seed):
    rng, notes, beat = random.Random(seed), [], 0
    for _ in range(rng.randrange(1, 30)):
        start, length = beat + rng.choice((0, 0, 6, 8, 200)), rng.choice((3, 8, 12, 24, 150))
        notes.append(TuneNote(start / 24, length / 24, rng.randrange(128)))
        beat = start + length
    beats = rng.randrange(2, 6)
    assert parse_tune(format_tune(notes, beats, rng.choice(KEYS)), beats) == list(
        map(pytest.approx, notes)
    )


@pytest.mark.parametrize(
    "read", [parse_key, parse_chords, parse_time_signature, lambda text: parse_tune(text, 4)]
)
def test_any_text_is_read_or_refused_with_a_value_error(read):
    rng, refused = random.Random(1), 0
    pieces = [*"ABCGabcmr#♭/|-:.%?()0147٣ \nΔø", "maj", "sus", "N.C.", "C4", "/4", "K"]
    for _ in range(4000):
        try:
            read("".join(rng.choices(pieces, k=rng.randrange(6))))
        except ValueError:
            refused += 1
    assert 0 < refused < 4000
