"""A score cut, thinned, transposed, sped up and recast."""

from dataclasses import replace

import pytest

from melody_hf.music.keys import parse_key
from melody_hf.music.plan import Plan, Section
from melody_hf.music.score import Score, Staff
from melody_hf.music.score_casting import playable_by, recast
from melody_hf.music.score_changes import at_tempo, cut_score, score_with_only, transposed_score

# A ResourceWarning comes when the garbage of any earlier test is collected.
pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
PARTS = {"lead": ["violin"], "harmony": ["harp", "viola"], "bass": ["tuba"], "drums": ["drums"]}
PLAN = Plan(
    120, "C major", "4/4", [Section("verse", 2, "C | G", "G3 E4 G4 C5 | D5 E5", PARTS)], "final"
)
TUNE = [(i / 2, 0.5, pitch, 90) for i, pitch in enumerate((55, 64, 67, 72, 74, 76))]
SCORE = Score(
    [
        Staff("violin", "lead", TUNE),
        Staff("harp", "harmony", [(0, 4, 79, 60)]),
        Staff("viola", "harmony", [(3, 1, 55, 60)]),
        Staff("tuba", "bass", [(0, 2, 36, 80), (2, 2, 26, 80)]),
        Staff("drums", "drums", [(0, 0.1, 36, 99), (0.5, 0.1, 42, 50), (1, 0.1, 38, 99)]),
    ],
    PLAN,
)
DRIFTING = replace(SCORE, beats=[0, 0.5, 1, 1.5, 2, 3, 4, 5, 6])


def pitches(score, part):
    staves = [staff for staff in score.staves if staff.part == part]
    return [(staff.instrument, [note.pitch for note in staff.notes]) for staff in staves]


def test_a_cut_follows_the_beats_as_they_are_played():
    cut = cut_score(DRIFTING, 2.5)
    assert cut.duration == 2.5 and cut.plan.sections[0].bars == 1.125 and cut.plan.ending == "none"
    assert cut.staves[0].notes == SCORE.staves[0].notes[:5]
    assert cut.staves[1].notes == ((0, 2.5, 79, 60),)
    assert pitches(cut, "harmony") == [("harp", [79])]
    assert cut.plan.sections[0].parts["harmony"] == ("harp",)


def test_a_cut_at_the_end_stops_only_the_notes_that_ring_on():
    cut = cut_score(SCORE, 3.99)
    assert (cut.plan, cut.beats) == (PLAN, SCORE.beats) and cut.staves[1].notes[0].length == 3.99
    assert cut_score(SCORE, 4) == SCORE


def test_only_some_parts_stay_in_the_staves_and_in_the_plan():
    thin = score_with_only(DRIFTING, ["bass", "drums"])
    assert thin.staves == SCORE.staves[3:] and thin.beats == DRIFTING.beats
    assert list(thin.plan.sections[0].parts) == ["bass", "drums"]


def test_transposing_moves_all_but_the_drums_and_stays_in_reach():
    moved = transposed_score(SCORE, parse_key("Bb major"))
    assert pitches(moved, "bass") == [("tuba", [34, 36])] and moved.staves[-1] == SCORE.staves[-1]
    assert moved.plan.sections[0].chords == "Bb | F"


def test_in_another_mode_the_band_plays_the_new_chords():
    triads = [(60, 64, 67), (62, 65, 69)]
    chords = [(2 * bar, 2, pitch, 80) for bar, triad in enumerate(triads) for pitch in triad]
    staves = [Staff("piano", "harmony", chords), Staff("flute", "lead", [(0, 1, 76, 90)])]
    plan = Plan(120, "C major", "4/4", [Section("verse", 2, "C | Dm", "E5:2")])
    minor = transposed_score(Score(staves, plan), parse_key("C minor"))
    assert (minor.plan.sections[0].chords, minor.plan.sections[0].melody) == ("Cm | Fm", "Eb5:2")
    assert [pitches(minor, part)[0][1] for part in ("lead", "harmony")] == [
        [75], [60, 63, 67, 65, 68, 72],
    ]  # fmt: skip


def test_another_tempo_keeps_the_drift():
    slow = at_tempo(DRIFTING, 60)
    assert slow.beats == (0, 1, 2, 3, 4, 6, 8, 10, 12) and slow.plan.bpm == 60
    assert slow.staves[0].notes[1] == (1, 1, 64, 90)
    assert at_tempo(SCORE, 77).beats == Score([], replace(PLAN, bpm=77)).beats


def test_recasting_moves_only_the_notes_that_are_out_of_reach():
    score = recast(SCORE, {"lead": ["flute"]})
    assert pitches(score, "lead") == [("flute", [67, 64, 67, 72, 74, 76])]
    assert score.staves[1:] == SCORE.staves[1:]
    verse = score.plan.sections[0]
    assert verse.parts["lead"] == ("flute",) and verse.melody == "G4 E4 G4 C5 | D5 E5"


def test_a_line_that_is_far_out_of_reach_keeps_its_shape():
    score = recast(SCORE, {"lead": ["tuba"]})
    assert pitches(score, "lead") == [("tuba", [31, 40, 43, 48, 50, 52])]


@pytest.mark.parametrize(
    ("names", "played"),
    [
        (["flute", "cello"], [("flute", [79]), ("cello", [55])]),
        (["cello", "flute"], [("flute", [79]), ("cello", [55])]),
        (["piano"], [("piano", [79]), ("piano", [55])]),
        (["viola", "organ"], [("organ", [79]), ("viola", [55])]),
        (["harp", "viola", "flute"], [("harp", [79]), ("flute", [79]), ("viola", [55])]),
        ([], []),
    ],
)
def test_each_instrument_of_a_band_takes_the_staff_that_suits_it(names, played):
    score = recast(SCORE, {"harmony": names})
    assert pitches(score, "harmony") == played
    assert set(score.plan.sections[0].parts.get("harmony", ())) == set(names)


def test_drum_keys_are_not_taken_for_pitches():
    with pytest.warns(UserWarning, match="1 strokes of cymbals"):
        tuned = recast(SCORE, {"drums": ["timpani"]})
    assert pitches(tuned, "drums") == [("timpani", [36, 43])]
    assert pitches(recast(tuned, {"drums": ["drums"]}), "drums") == [("drums", [41, 45])]


def test_an_instrument_with_no_part_to_play_gets_a_notice():
    with pytest.warns(UserWarning, match="no bass part, so cello will not play"):
        recast(score_with_only(SCORE, ["lead"]), {"bass": ["cello"]})


def test_a_checkpoint_plays_with_the_nearest_instruments_that_it_knows():
    known = ["fiddle", "harp", "viola", "tuba"]
    with pytest.warns(UserWarning, match="fiddle plays for violin, drums is left out"):
        score = playable_by(SCORE, known)
    assert [staff.instrument for staff in score.staves] == known
    assert score.staves[0].notes == SCORE.staves[0].notes
    assert "drums" not in score.plan.sections[0].parts
    assert playable_by(score, known) == score
