import random

import pytest

from melody_hf.music.chords import QUALITIES, Chord, format_chords, parse_chord, parse_chords
from melody_hf.music.forms import parse_form
from melody_hf.music.keys import SCALES, Key, parse_key
from melody_hf.music.metre import parse_time_signature
from melody_hf.music.tunes import TuneNote, format_tune, parse_tune

KEYS = [Key(tonic, mode) for tonic in range(12) for mode in SCALES]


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
        ("a-Moll", "A minor"),
        ("Es-Dur", "Eb major"),
        ("fis moll", "F# minor"),
        ("h-Moll", "B minor"),
        ("B-Dur", "Bb major"),
        ("la mineur", "A minor"),
        ("Si bémol majeur", "Bb major"),
        ("F phrygian", "F phrygian"),
        ("d Dorian mode", "D dorian"),
        ("Bb mixolydian", "Bb mixolydian"),
        ("A aeolian", "A minor"),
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
        ("H7", "B7"),
        ("Fism", "F#m"),
        ("Es", "Eb"),
        ("Esus", "Esus4"),
        ("C7(#5)", "C7#5"),
        ("Calt", "C7alt"),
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
        "am f c g",
        "Am f c g",
        "am-f-c-g",
        "a F C G",
        "[Am] [F] [C] [G]",
        "[Am][F][C][G]",
        "(Am F C G)",
        "Am / F / C / G",
        "Am/F/C/G",
        "Am / / / F / / / C / / / G / / /",
        "Am/// F/// C/// G///",
        "vi IV I V",
        "vi-IV-I-V",
    ],
)
def test_progressions_are_read_as_people_write_them(text):
    assert format_chords(parse_chords(text, Key(0, "major"))) == "Am | F | C | G"


@pytest.mark.parametrize(
    ("text", "notes"),
    [
        ("C9#11", "C D E F# G Bb"),
        ("C7alt", "C Eb E Ab Bb"),
        ("C13b9", "C Db E G A Bb"),
        ("C7(b9,#11)", "C Db E F# G Bb"),
        ("C7sus2", "C D G Bb"),
        ("Cmaj7#5", "C E Ab B"),
        ("C(b5)", "C E F#"),
    ],
)
def test_an_altered_chord_has_its_notes_and_keeps_them_when_written(text, notes):
    chord = parse_chord(text)
    assert " ".join(map(Key(0, "major").spell, chord.classes)) == notes
    assert parse_chord(chord.name()) == chord
    assert chord.nearest_quality in QUALITIES


@pytest.mark.parametrize(
    ("text", "context", "bars"),
    [
        ("C / / / G / / /", "", "C | G"),
        ("C / G / F / / /", "", "C G | F"),
        ("C / / G / / F / / C / /", "", "C | G | F | C"),
        ("C / / G / / F / / C / /", "4/4", "C C C G | G F | F C C C"),
        ("C / / / / / G / / / / /", "6/8", "C | G"),
        ("C / G /", "6/8", "C | G"),
        ("Am F x2", "", "Am | F | Am | F"),
        ("Am x2 F (x2)", "", "Am | Am | F | F"),
        ("C\nAm F 2x", "", "C | Am | F | Am | F"),
        ("C (Am G7(b9)) ×2 F", "", "C | Am | G7b9 | Am | G7b9 | F"),
        ("| C F | G | x2", "", "C F | G | C F | G"),
        ("F |: C | G :| Am", "", "F | C | G | C | G | Am"),
        ("|: C G :| x3", "", "C G | C G | C G"),
        ("[C F] [G]", "", "C F | G"),
        ("e H7 C B", "", "Em | B7 | C | Bb"),
        ("I vi IV V", "G major", "G | Em | C | D"),
        ("ii7 V7 Imaj7 vii° bVII", "C major", "Dm7 | G7 | Cmaj7 | Bdim | Bb"),
        ("i VII VI V7 iiø7 bVI", "A minor", "Am | G | F | E7 | Bm7b5 | F"),
        ("i II", "E phrygian", "Em | F"),
    ],
)
def test_charts_are_read_as_a_musician_reads_them(text, context, bars):
    signature = parse_time_signature(context) if "/" in context else None
    key = parse_key(context) if " " in context else None
    assert format_chords(parse_chords(text, key, signature)) == bars


def test_every_way_of_writing_a_chart_gives_its_bars():
    rng = random.Random(0)
    for _ in range(100):
        chords = [Chord(rng.randrange(12), rng.choice(list(QUALITIES))) for _ in range(4)]
        names = [chord.name() for chord in chords]
        texts = [gap.join(names) for gap in (" ", " | ", " - ", ", ", " / ", "\n")]
        texts += ["".join(f"[{name}]" for name in names), " ".join(names).lower()]
        texts += [" ".join(name + " /" * beats for name in names) for beats in (2, 3)]
        for text in texts:
            assert [set(bar) for bar in parse_chords(text)] == [{c} for c in chords], text
            assert parse_chords(f"({text}) x3") == 3 * parse_chords(text), text


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("AABA", "verse verse bridge verse"),
        ("intro A B A B C B outro", "intro verse chorus verse chorus bridge chorus outro"),
        ("A-A'-B-A", "verse verse2 bridge verse"),
        ("Verse1, Pre-Chorus, Chorus x2", "verse1 pre-chorus chorus chorus"),
        ("intro (verse, chorus) x2 outro (x2)", "intro verse chorus verse chorus outro outro"),
        ("intro-verse-refrain > coda", "intro verse refrain coda"),
    ],
)
def test_forms_are_read_as_people_write_them(text, names):
    assert parse_form(text) == names.split()


def test_repeats_rests_and_shared_bars():
    assert (
        format_chords(parse_chords("C / / G | % | n.c. | F F G G"))
        == "C C C G | C C C G | N.C. | F G"
    )


@pytest.mark.parametrize(
    ("read", "text", "named"),
    [
        (parse_chords, "C | Jm | G", "Bar 2.*'Jm'"),
        (parse_chords, "I IV V", "needs a key"),
        (parse_chords, "x2 C G", "repeats nothing"),
        (parse_chords, "(C x999) x999", "too long"),
        (parse_form, "verse lunch", "section 'lunch'"),
        (parse_form, "face", "letters in order"),
        (parse_chords, " | ", "1 to"),
        (parse_key, "D doric", "doric"),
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
        for quality in rng.sample(list(QUALITIES), 12):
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
    "read",
    [parse_key, parse_chords, parse_form, parse_time_signature, lambda text: parse_tune(text, 4)],
)
def test_any_text_is_read_or_refused_with_a_value_error(read):
    rng, refused = random.Random(1), 0
    pieces = [
        *"ABCGabcmr#♭/|-:.%?()0147٣ \nΔø",
        "maj",
        "sus",
        "N.C.",
        "C4",
        "/4",
        "K",
        *"[]Hx2Ivs",
        "alt",
        "3/4",
    ]
    for _ in range(2000):
        try:
            read("".join(rng.choices(pieces, k=rng.randrange(6))))
        except ValueError:
            refused += 1
    assert 0 < refused < 2000
