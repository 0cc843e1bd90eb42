"""What a musician would check in the corpus's scores."""

import functools
import itertools
import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from melody_hf.corpus import load_styles
from melody_hf.corpus.composer import borrowing
from melody_hf.corpus.composer.band import Band
from melody_hf.corpus.composer.compose import compose_piece
from melody_hf.corpus.composer.density import groove_at, pattern_at
from melody_hf.corpus.composer.form import Outline, draw_key
from melody_hf.corpus.composer.intensity import draw_intensities
from melody_hf.corpus.composer.lines import guide_tones
from melody_hf.corpus.composer.lineup import draw_lineup
from melody_hf.corpus.composer.playable import within_voices
from melody_hf.corpus.composer.players import player_of, sideman
from melody_hf.corpus.composer.rubato import with_rubato
from melody_hf.corpus.composer.songs import Song
from melody_hf.corpus.genre import genre_of
from melody_hf.corpus.piece import Track
from melody_hf.corpus.sources.manifest import Library
from melody_hf.corpus.style import Part, table
from melody_hf.corpus.theory import Note, chord_in_key, parse_chord
from melody_hf.music.chords import QUALITIES, Chord
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.keys import Key, parse_key
from melody_hf.music.metre import TimeSignature
from melody_hf.music.plan import chords_in_beats, chords_of_bars

ANY_FONT = Library(fonts=("composing only asks whether there is one",))
STYLES = load_styles()
C_MAJOR = Key(0, "major")


@functools.cache
def pieces_of(name, count=10):
    return [compose_piece(STYLES[name], ANY_FONT, random.Random(seed)) for seed in range(count)]


def chords_of(piece):
    return {chord for _, _, chord in chords_in_beats(piece.plan) if isinstance(chord, Chord)}


def band_of(name, intensities, seed, names=None):
    """The style's own players, in sections of four bars of C F G C."""
    players = [player_of(part, part.play[0]) for part in STYLES[name].parts]
    sections = [(each, 4) for each in names or ["verse"] * len(intensities)]
    outline = Outline(100, TimeSignature(4, 4), C_MAJOR, "song", sections, "none")
    chords = [parse_chord(numeral, C_MAJOR) for numeral in ("I", "IV", "V", "I") for _ in range(4)]
    return Band(outline, [chords] * len(sections), intensities, players, None, seed)


def backing(band, index, roles=("harmony", "bass", "drums")):
    played = band.play_section(index)
    return [n for place in played if band.players[place].role in roles for n in played[place]]


@pytest.mark.parametrize(
    ("name", "metre"), [("jig", "6/8"), ("reel", "4/4"), ("minuet", "3/4"), ("polka", "2/4")]
)
def test_a_dance_keeps_its_metre_and_its_eight_bars(name, metre):
    pieces = pieces_of(name, 6)
    assert {piece.plan.time_signature for piece in pieces} == {metre}
    sections = [section for piece in pieces for section in piece.plan.sections]
    assert {section.bars for section in sections if section.name in ("verse", "chorus")} == {8}


def test_a_blues_has_twelve_bars_with_the_subdominant_in_the_fifth():
    choruses = [
        (section, parse_key(piece.plan.key))
        for piece in pieces_of("blues")
        for section in piece.plan.sections
        if piece.plan.key and section.name not in ("intro", "outro") and "N.C" not in section.chords
    ]
    assert len(choruses) >= 8
    for section, key in choruses:
        steps = [(bar[0].root - key.tonic) % 12 for bar in chords_of_bars(section)]
        assert len(steps) == 12 and steps[4:8] == [5, 5, 0, 0]


def test_a_minuet_has_only_triads_and_dominant_sevenths():
    qualities = {chord.quality for piece in pieces_of("minuet", 20) for chord in chords_of(piece)}
    assert {"", "m", "7"} <= qualities <= {"", "m", "7", "dim"}


def test_a_raga_is_a_drone_under_a_tune_in_its_mode():
    keys = set()
    for piece in pieces_of("raga"):
        key = parse_key(piece.plan.key)
        assert chords_of(piece) == {Chord(key.tonic, "5")}
        notes = [n for track in piece.tracks if track.role != "drums" for n in track.notes]
        assert {note.pitch % 12 for note in notes} <= set(key.classes())
        keys.add(key.mode)
    assert len(keys) >= 3


@pytest.mark.parametrize(
    ("instruments", "signatures"),
    [(["fiddle", "acoustic guitar"], {7, 2, 9}), (["trumpet", "tuba"], {0, 5, 10, 3, 8})],
)
def test_most_keys_suit_the_instruments_and_any_may_come(instruments, signatures):
    rng = random.Random(0)
    keys = [draw_key(STYLES["folk"], instruments, rng) for _ in range(600)]
    assert 0.7 < np.mean([key.major_tonic in signatures for key in keys]) < 0.93
    assert len({key.major_tonic for key in keys}) == 12


@pytest.mark.parametrize("name", ["punk", "reggae", "house", "jazz", "piano", "wind-quartet"])
def test_a_higher_intensity_is_busier_and_louder(name):
    def played(intensity):
        return [n for seed in range(6) for n in backing(band_of(name, [intensity], seed), 0)]

    quiet, middling, loud = map(played, (0.08, 0.5, 0.95))
    assert 1.4 * len(quiet) < len(middling) < len(loud) / 1.05
    strengths = [np.mean([note.velocity for note in notes]) for notes in (quiet, middling, loud)]
    assert np.diff(strengths).min() > 0.07


@pytest.mark.parametrize(
    ("pattern", "intensity", "expected"),
    [
        ("ab cd cb cb", 0.1, "x - - -"),
        ("ab cd cb cb", 0.3, "a- b- c- d-"),
        ("1 w w >", 0.3, "1 - w -"),
        (". x. .x - | . .x . .x", 0.3, "x - - -"),
        ("1 - 5 -", 0.6, "1 - 5 -"),
        ("1 - 5 -", 0.95, "1 1 5 5"),
    ],
)
def test_a_style_with_one_pattern_thins_it_or_fills_it_in(pattern, intensity, expected):
    assert pattern_at([pattern], intensity, 4, 0.0) == expected


def test_quiet_drums_keep_the_backbeat_on_the_rim_and_then_only_the_time():
    groove = {"kick": "X .? Xx .?", "snare": ". X", "open": "xo", "crash": "x . . ."}
    assert groove_at(groove, 0.8, 4) == groove
    quiet = groove_at(groove, 0.3, 4)
    assert quiet == {"kick": "X .. X. ..", "rim": ". X", "hat": "x. x. x. x."}
    assert list(groove_at(groove, 0.1, 4)) == ["hat"]


def test_intensity_is_only_loosely_tied_to_a_sections_name():
    rng, names = random.Random(0), ["verse", "chorus", "verse", "chorus"]
    drawn = np.array([draw_intensities(names, rng) for _ in range(500)])
    assert drawn.min() >= 0 and drawn.max() <= 1
    assert np.percentile(drawn[:, 0], 10) < 0.25 and np.percentile(drawn[:, 2], 90) > 0.75
    assert 0.6 < np.mean(drawn[:, 1] > drawn[:, 0]) < 0.9
    assert 0.05 < np.mean(drawn.max(1) < 0.35) < 0.2 and 0.03 < np.mean(drawn.min(1) > 0.75) < 0.2
    assert (drawn[:, 3] >= drawn[:, 1]).all() and np.mean(drawn[:, 3] > drawn[:, 1]) > 0.4


def test_a_section_leads_into_the_next_more_often_when_that_is_more_intense():
    def lead_ins(following, role):
        count = 0
        for seed in range(40):
            alone, led = (band_of("rock", each, seed) for each in ([0.6], [0.6, following]))
            before, after = backing(alone, 0, [role]), backing(led, 0, [role])
            assert {n[:3] for n in before if n.start < 11} <= {n[:3] for n in after}
            count += before != after
        return count

    for role in ("drums", "bass"):
        assert lead_ins(0.95, role) > 1.5 * lead_ins(0.45, role) > 0


def test_a_section_returns_with_its_tune_and_nearly_the_same_backing():
    shared = []
    for seed in range(12):
        band = band_of("pop", [0.6, 0.8, 0.64, 0.8], seed, ["verse", "chorus"] * 2)
        tunes = [[note[:3] for note in backing(band, index, ["lead"])] for index in (0, 2)]
        assert tunes[0] == tunes[1]
        first, second = ({(n.start, n.pitch) for n in backing(band, index)} for index in (0, 2))
        shared.append(len(first & second) / len(first | second))
    assert 0.7 < np.median(shared) < 1


def test_lines_take_different_notes_of_the_chord_and_move_little():
    numerals = ["I", "vi", "ii7", "V7", "I", "IV", "V", "I"]
    chords = tuple(parse_chord(numeral, C_MAJOR) for numeral in numerals)
    lines = [guide_tones(chords, (60,) * count) for count in (1, 2, 3)]
    for chord, *pitches in zip(chords, *lines, strict=True):
        classes = {pitch % 12 for pitch in pitches}
        assert len(classes) == 3 and classes <= set(chord.classes) and chord.classes[1] in classes
    assert np.abs(np.diff(lines)).mean() < 3


def test_every_instrument_is_cast_and_only_in_parts_that_it_can_play():
    rng, cast, sizes = random.Random(0), set(), Counter()
    for style in [*STYLES.values()] * 5 + [STYLES["small-ensemble"]] * 300:
        players = draw_lineup(style, genre_of(style), True, rng).players
        cast |= {(player.instrument, player.role) for player in players}
        sizes[sum(player.role == "harmony" for player in players)] += 1
    assert all(role in INSTRUMENTS[name].parts for name, role in cast)
    assert set(INSTRUMENTS) - {name for name, _ in cast} == set()
    assert {(name, "bass") for name in ("bassoon", "cello", "tuba", "piano")} <= cast
    assert max(sizes) == 5


def test_any_sideman_plays_in_its_range_and_on_the_chords():
    names = {name for part in table("arranging")["sidemen"]["parts"] for name in part["play"]}
    for seed, name in enumerate(sorted(names)):
        player = sideman(name, random.Random(seed))
        band = replace(band_of("pop", [0.65], seed), players=[player])
        notes = backing(band, 0)
        assert all(player.kind.low <= note.pitch <= player.kind.high for note in notes)
        chords = band.chords[0]
        assert np.mean([n.pitch % 12 in chords[int(n.start)].classes for n in notes]) >= 0.5, name


def test_a_flute_plays_the_top_of_a_chord_and_ends_each_note_at_the_next():
    notes = [Note(0, 2, 60, 0.8), Note(0, 2, 67, 0.8), Note(1, 1, 64, 0.8)]
    assert within_voices(notes, INSTRUMENTS["flute"]) == [Note(0, 1, 67, 0.8), notes[2]]
    assert within_voices(notes, INSTRUMENTS["piano"]) == notes


def test_takes_and_players_of_one_instrument_share_a_staff_without_doubled_notes():
    def track(notes, **fields):
        return Track("harmony", Part(["electric"]), "electric", notes, **fields)

    tracks = [
        track([Note(0, 1, 60, 1.0), Note(1, 0.5, 62, 0.5, muted=True)]),
        track([Note(0.09, 1, 60, 1.0)], is_second_take=True),
        track([Note(0.02, 1, 60, 1.0), Note(0.02, 1, 64, 0.001)]),
    ]
    [staff] = replace(pieces_of("blues")[0], tracks=tracks).score.staves
    assert (staff.instrument, staff.part) == ("electric guitar", "harmony")
    assert staff.notes == ((0, 1, 60, 127), (0.02, 1, 64, 1), (1, 0.06, 62, 64))


def test_rubato_moves_notes_with_their_beats_keeps_the_length_and_slows_at_the_end():
    long = (piece for piece in pieces_of("minuet", 20) if piece.seconds > 25)
    steady = next(piece for piece in long if piece.plan.ending == "final")
    drawn = [with_rubato(steady, random.Random(seed)) for seed in range(8)]
    assert {bool(piece.beats) for piece in drawn} == {False, True}
    before, after = steady.score, next(piece.score for piece in drawn if piece.beats)
    assert after.duration == pytest.approx(before.duration) and after.plan == before.plan
    lengths = np.diff(after.beats)
    assert lengths[-1] > 1.08 * np.median(lengths) and np.ptp(lengths[:24]) > 0.02 * lengths[0]
    for old, new in zip(before.staves, after.staves, strict=True):
        starts = [[note.start for note in staff.notes] for staff in (old, new)]
        assert after.beats_at(starts[1]) == pytest.approx(before.beats_at(starts[0]))


def test_effects_that_follow_the_tempo_rule_out_rubato():
    piece = pieces_of("minuet", 20)[0]
    echoing = [replace(track, part=replace(track.part, echo=0.3)) for track in piece.tracks]
    piece = replace(piece, tracks=echoing)
    assert not any(with_rubato(piece, random.Random(seed)).beats for seed in range(20))


def test_a_piece_may_take_the_form_and_the_chords_of_a_song(monkeypatch):
    verse, chorus = ((Chord(0),), (Chord(4, "aug"),)) * 3, ((Chord(8, "maj7"),), (Chord(10),)) * 2
    song = Song("major", (("verse", verse), ("chorus", chorus), ("verse", verse)), "4/4")
    monkeypatch.setattr(borrowing, "load_songs", lambda library, source: (song,))
    drawn = (compose_piece(STYLES["corporate"], ANY_FONT, random.Random(n)) for n in range(40))
    plan = next(p.plan for p in drawn if "billboard" in p.sources and len(p.plan.sections) == 3)
    assert [(s.name, s.bars) for s in plan.sections[:2]] == [("verse", 6), ("chorus", 4)]
    tonic = parse_key(plan.key).tonic
    first, second = (bar[0] for bar in chords_of_bars(plan.sections[1])[:2])
    assert (first.root, first.quality, second.root) == ((tonic + 8) % 12, "maj7", (tonic + 10) % 12)


def test_any_chord_in_any_key_has_a_rising_scale_that_holds_its_triad():
    for root, quality, mode in itertools.product(range(12), QUALITIES, ("major", "minor")):
        chord = chord_in_key(Chord(root, quality), Key(2, mode))
        assert set(Chord((root + 2) % 12, quality).classes) <= set(chord.classes)
        assert list(chord.scale) == sorted(set(chord.scale)), (root, quality)
        assert set(chord.intervals[:3]) <= set(chord.scale), (root, quality)
