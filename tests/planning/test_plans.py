"""What holds of a plan whatever the planner's weights: here they are random."""

import dataclasses
import functools
import random
import warnings

import pytest
from tiny_models import planned_tiny
from tunes import write_midi

from melody_hf import Plan, Section, Timeline
from melody_hf.music.chords import UNKNOWN, Chord
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import chords_in_beats, chords_of_bars, melody_in_beats
from melody_hf.music.tracks import Tracks
from melody_hf.planning.hits import place_hits

TUNE = [(64, 1), (67, 0.5), (69, 0.5), (72, 2), (71, 1), (67, 1), (62, 1), (60, 1)]


@pytest.fixture
def plan(planned, seeded):
    def write(*arguments, seed=0, **options):
        return planned.plan(*arguments, **{"bpm": 120} | options, generator=seeded(seed))

    return write


def names(plan):
    return [section.name for section in plan.sections]


@pytest.mark.parametrize("seed", range(12))
def test_any_request_gives_a_whole_plan_of_its_length_that_survives_a_file(plan, seed, tmp_path):
    rng = random.Random(seed)
    seconds = round(rng.choice([rng.uniform(0.3, 5), rng.uniform(5, 45)]), 2)
    options = {
        "bpm": rng.choice([None, rng.uniform(30, 300)]),
        "time_signature": rng.choice([None, "2/4", "5/4", "6/8", "7/8", "13/8"]),
        "ending": rng.choice([None, "final", "final", "fade"]),
        "parts": rng.choice([None, ["lead", "bass"], ["drums"]]),
    }
    written = plan("jazz", seconds, seed=seed, **options)
    assert written.duration == pytest.approx(seconds, abs=0.02)
    assert UNKNOWN not in [chord for *_, chord in chords_in_beats(written)]
    assert Plan.load(written.save(tmp_path / "a.toml")) == written
    assert plan("jazz", plan=written, bpm=None, parts=options["parts"]) == written


def test_exact_things_are_read_from_the_text_and_arguments_outrank_it(plan):
    text = "a 12-second waltz in F# minor, 3/4, 92 bpm"
    spoken = plan(text, bpm=None)
    assert (spoken.key, spoken.time_signature, spoken.bpm) == ("F# minor", "3/4", 92)
    assert spoken.duration == pytest.approx(12, abs=0.01)
    given = plan(text, 4, key="Bb", time_signature="6/8", bpm=60)
    assert (given.key, given.time_signature, given.bpm, given.duration) == (
        "Bb major",
        "6/8",
        60,
        4,
    )


def test_chords_are_repeated_and_give_the_key(plan):
    written = plan("pop", 12, chords="Am - F - C - G", time_signature="4/4", ending="none")
    assert (written.key, written.sections[0].chords) == ("A minor", "Am | F | C | G | Am | F")


def test_a_form_is_kept_and_a_section_returns_as_it_was(plan):
    written = plan("pop", 48, form="intro verse chorus verse2 verse outro", parts=["lead"])
    assert names(written) == ["intro", "verse", "chorus", "verse2", "verse", "outro"]
    _, verse, chorus, other, again, _ = written.sections
    assert (verse.chords, verse.melody) == (again.chords, again.melody)
    assert len({verse.melody, chorus.melody, other.melody}) == 3


@pytest.mark.parametrize("seed", range(4))
def test_a_long_piece_has_a_returning_theme_and_closes_on_the_tonic(plan, seed):
    written = plan("pop", 40, seed=seed, time_signature="4/4", parts=["harmony"])
    assert 1 < len(set(names(written))) < len(written.sections)
    *_, (_, _, last) = chords_in_beats(written)
    assert (written.ending, last.root) == ("final", parse_key(written.key).tonic)
    assert 1.5 <= 40 - Tracks(written).closing_time <= 6


def test_a_tune_brings_its_notes_tempo_and_length(plan, tmp_path):
    path = write_midi(tmp_path / "tune.mid", TUNE, 90)
    written = plan("pop", melody=path, bpm=None, time_signature="4/4", ending="none")
    assert [(note.pitch, note.length) for note in melody_in_beats(written)] == TUNE
    assert (written.bpm, written.duration) == (90, pytest.approx(16 / 3))
    assert all(isinstance(chord, Chord) for *_, chord in chords_in_beats(written))
    twice = plan("pop", 8, melody=path, time_signature="4/4", ending="none")
    assert [note.pitch for note in melody_in_beats(twice)] == 2 * [pitch for pitch, _ in TUNE]
    with pytest.warns(UserWarning, match="only 1 of the 2 bars of the melody"):
        plan("pop", 2, melody=path, time_signature="4/4", ending="none")


def test_a_loop_is_whole_bars_from_the_tonic(plan):
    free = plan("pop", 7, loop=True, bpm=None, time_signature="3/4", key="D", parts=["bass"])
    assert (free.duration, free.sections[0].bars % 1) == (pytest.approx(7), 0)
    assert next(chords_in_beats(free))[2].root == 2
    assert plan("pop", 7, loop=True, time_signature="4/4", chords="C F G").duration == 6


def bars_of(plan):
    return sum(section.bars for section in plan.sections)


@pytest.mark.parametrize("seed", range(10))
def test_a_piece_or_a_loop_has_exactly_the_bars_asked_for(plan, seed):
    rng = random.Random(seed)
    bars, loop = rng.choice([1, 3, 8, 17]), seed % 2 == 0
    options = {
        "bpm": rng.choice([None, 97.3]),
        "time_signature": rng.choice([None, "3/4", "7/8"]),
        "ending": None if loop else rng.choice([None, "final", "fade"]),
        "chords": rng.choice([None, "C F G"]) if bars > 3 else None,
    }
    written = plan("pop", bars=bars, loop=loop, seed=seed, parts=["bass"], **options)
    assert bars_of(written) == bars
    assert written.bpm == (options["bpm"] or written.bpm)


@pytest.mark.parametrize("loop", [False, True])
def test_bars_and_a_length_fix_the_tempo(plan, loop):
    written = plan("pop", 12, bars=4, bpm=None, time_signature="4/4", loop=loop, parts=["bass"])
    assert (bars_of(written), written.bpm, written.duration) == (4, 80, 12)


def test_numerals_and_slashes_are_played_in_the_plans_key_and_metre(plan):
    plan = functools.partial(plan, ending="none")
    assert plan("pop in G major", bars=4, chords="I vi IV V").sections[0].chords == "G | Em | C | D"
    free = plan("pop", bars=2, chords="i / / V7 / /")
    key = parse_key(free.key)
    assert (key.mode, free.time_signature) == ("minor", "3/4")
    assert chords_of_bars(free.sections[0]) == [
        (Chord(key.tonic, "m"),),
        (Chord((key.tonic + 7) % 12, "7"),),
    ]
    assert plan("jazz", bars=2, chords="C9#11 C7alt").sections[0].chords == "C9#11 | C7alt"


@pytest.mark.parametrize("mode", ["dorian", "phrygian", "lydian", "mixolydian", "locrian"])
def test_a_mode_has_its_own_notes(plan, mode):
    written = plan(f"piano in F {mode}", bars=4, parts=["lead", "harmony"], ending="final")
    notes = {note.pitch % 12 for note in melody_in_beats(written)}
    notes |= {note for *_, chord in chords_in_beats(written) for note in chord.classes}
    assert (written.key, notes) == (f"F {mode}", set(parse_key(f"F {mode}").classes()))


def test_a_mode_with_no_tonic_is_kept_and_a_key_that_the_chords_outrank_is_noted(plan):
    assert plan("a dorian riff", 2).key.endswith(" dorian")
    assert plan("a dorian riff", bars=2, chords="Dm G", ending="none").key == "D dorian"
    with pytest.warns(UserWarning, match="key is E major.*counts: C major"):
        plan("pop in E major", bars=3, chords="C F G", ending="none")


def test_a_tune_with_no_tempo_takes_the_prompts(plan, tmp_path, recwarn):
    path = write_midi(tmp_path / "tune.mid", TUNE, 90)
    path.write_bytes(path.read_bytes().replace(b"\xff\x51", b"\xff\x7f"))  # no longer a tempo
    assert plan("pop, 128 bpm", melody=path, bpm=None).bpm == 128
    assert not recwarn


def test_a_prompt_states_its_loop_bars_and_chords(plan):
    loop = plan("lo-fi loop, 8 bars", bpm=None, parts=["bass"])
    assert (bars_of(loop), loop.ending) == (8, "none")
    text, given = (
        "pop piano, chord progression Am F C G",
        {"time_signature": "4/4", "ending": "none"},
    )
    assert plan(text, 8, **given).sections[0].chords == "Am | F | C | G"
    assert plan(text, 4, chords="Dm G", **given).sections[0].chords == "Dm | G"


def test_what_a_prompt_cannot_have_is_noted(plan):
    with pytest.warns(UserWarning, match="The duration counts, and not the prompt's bars"):
        assert plan("8 bars of funk", 2).duration == pytest.approx(2, abs=0.01)
    with pytest.warns(UserWarning, match="read as a decade"):
        plan("30s swing", parts=["bass"])
    with pytest.warns(UserWarning, match="but those of the plan count"):
        plan("chords Am F", plan=Plan(120, "C", "4/4", [Section(None, 1, "C", "")]))


def test_a_timeline_starts_a_section_on_the_nearest_bar_line(plan):
    written = plan(Timeline({0: "piano", 6.7: "techno"}), 12, time_signature="4/4")
    assert [section.start for section in written.sections] == [0, 6]
    with pytest.warns(UserWarning, match="one key, metre and tempo"):
        plan(Timeline({0: "piano in C major", 4: "techno in D minor"}), 8)


@pytest.mark.parametrize("seed", range(6))
def test_a_section_starts_on_each_hit_and_the_piece_keeps_its_length(plan, seed):
    rng = random.Random(seed)
    hits = sorted(round(rng.uniform(low, low + 8), 1) for low in (1, 10, 19)[: 1 + seed % 3])
    with warnings.catch_warnings(record=True, action="always") as caught:
        written = plan("pop", 28.5, hits=hits, bpm=None, seed=seed, parts=["bass"], ending="final")
    starts = [section.start for section in written.sections]
    assert all(min(abs(start - hit) for start in starts) < 0.01 for hit in hits)
    assert written.duration == pytest.approx(28.5, abs=0.01)
    beats = [section.bars * written.beats_per_bar for section in written.sections[:-1]]
    assert all(abs(count - round(count)) < 0.01 for count in beats) != bool(caught)
    assert len(hits) > 1 or not caught


def test_hits_that_no_tempo_fits_do_not_come_just_after_a_bar_line():
    with pytest.warns(UserWarning, match="No tempo"):
        _, spans = place_hits(56, 4, True, [8.8, 15.0], 20)
    assert not [span for span in spans if 0.01 < span % 1 < 0.25]


def test_a_fixed_tempo_reaches_a_hit_by_a_short_bar(plan):
    given = {"form": "intro chorus", "time_signature": "4/4", "parts": ["bass"]}
    assert plan("pop", 12, hits=[5], **given).sections[0].bars == 2.5
    with pytest.warns(UserWarning, match="still starts at 5.2 s"):
        assert plan("pop", 12, hits=[5.2], **given).sections[1].start == pytest.approx(5.2)


def test_a_given_plan_is_transposed_cut_and_filled_in(plan):
    verse = Section("verse", 2, "C | G/B", "E4:4 | D4:4", ["lead", "harmony"])
    own = Plan(60, "C major", "4/4", [verse, Section("chorus", 2, parts=["bass"])], "none")
    moved = plan("pop", plan=own, key="D", parts=["lead", "harmony", "bass"])
    assert (moved.sections[0].chords, moved.sections[0].melody) == ("D | A/C#", "F#4:4 | E4:4")
    assert moved.sections[1].chords
    assert moved.duration == 8
    assert plan("pop", 1, plan=own, parts=["lead"]).sections[0].melody == "E4:2"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chords": "C | Jm"}, "Bar 2.*'Jm'"),
        ({"chords": "F# | B", "key": "C major"}, "such as F#, are mostly outside C major"),
        ({"key": "J dur"}, "key 'J dur'"),
        ({"form": "verse lunch"}, "section 'lunch'"),
        ({"form": "verse chorus " * 9}, "18 sections"),
        ({"parts": ["guitar"]}, "no part 'guitar'"),
        ({"hits": [3.9]}, "too late"),
        ({"hits": [1, 1.2]}, "0.5 s or more apart"),
        ({"hits": [1, 2], "form": "verse chorus"}, "need 3 sections"),
        ({"bars": 8, "time_signature": "4/4"}, "8 bars of 4/4 in 4 s need 480 bpm.* is 120"),
        ({"bars": 80, "bpm": None}, "from 30 to 300"),
        ({"bars": 2.5}, "bars must be a whole number"),
        ({"bars": 2, "hits": [2]}, "not bars"),
        ({"parts": []}, "Give some names"),
        ({"ending": "big"}, "no ending 'big'"),
        ({"ending": "final", "loop": True}, "loop never ends"),
        ({"melody": "missing.mid"}, "no melody file"),
        ({"plan": Plan(120, "C", "4/4", [Section(None, 1)])}, "lasts 2.00 s, not 4 s"),
        ({"plan": Plan(sections=[Section(None, 9)]), "chords": "C"}, "own chords"),
        ({"intensity": 7}, "intensity must be a number from 0 to 1"),
        ({"intensity": "high"}, "intensity must be a number"),
        ({"intensity": {}}, "one number, or 1 to 200 by time"),
        ({"intensity": {"0:02": 1}}, "Each time in intensity"),
        ({"intensity": {1: 0.2, 1.2: 1}}, "0.5 s or more apart"),
        ({"intensity": {0: 0.2, 9: 1}}, "cannot change at 9 s, since the music ends at 4 s"),
        ({"plan": Plan(60, "C", "4/4", [Section(None, 2, parts={"lead": ["pano"]})])}, "piano"),
        ({"plan": Plan(60, "C", "4/4", [Section(None, 2, "C", "C4", ["bass"])])}, "no lead"),
    ],
)
def test_what_is_unreadable_or_contradictory_is_named(plan, options, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        plan("pop", 4, **options)


def test_without_a_planner_the_plan_has_only_what_was_given():
    pipe = planned_tiny()
    pipe.register_modules(planner=None)
    [written] = pipe("pop", 2, chords="Dm", bpm=120, time_signature="4/4").plans
    assert dataclasses.replace(written, ending=None) == Plan(
        120, "D minor", "4/4", [Section("chorus", 1, "Dm", intensity=0.6)]
    )
    assert pipe.plan("pop", 40).duration == pytest.approx(40, abs=0.01)
