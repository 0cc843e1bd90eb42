"""How a plan follows an intensity and a theme. The planner's weights are random."""

import itertools
import random
import warnings

import pytest

from melody_hf import Plan, Section, Timeline
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import PARTS, chords_of_sections, melody_in_beats
from melody_hf.music.score import Score, Staff
from melody_hf.music.tunes import Tune, parse_tune
from melody_hf.planning import bands, composer, pieces
from melody_hf.prompts.encoding import PromptEncoder

FIRST, SECOND = "D5:2 F#5 E5 | D5:2 B4:2 | A4 B4 C#5 E5 | A4:3", "G5:2 F#5:2 | E5:4 | C#5:4 | D5:3"
NOTES = [n._replace(start=n.start - 4) for n in parse_tune(f"r:3 A4 | {FIRST} B4 | {SECOND}", 4)]
THEME = Tune(NOTES, 120.0, parse_key("D"), "4/4")


@pytest.fixture
def plan(planned, seeded):
    def write(*arguments, seed=0, **options):
        options = {"bpm": 120, "time_signature": "4/4", "key": "D"} | options
        return planned.plan(*arguments, **options, generator=seeded(seed))

    return write


@pytest.fixture
def four_parts(monkeypatch):
    """The band has every part, and none was asked for."""
    band = dict(zip(PARTS, [("flute",), ("piano",), ("bass guitar",), ("drums",)], strict=True))
    write_band = bands.write_band
    monkeypatch.setattr(bands, "write_band", lambda *arguments: write_band(*arguments) and band)
    monkeypatch.setattr(bands, "write_full_band", lambda *arguments: None)


def levels(plan):
    return [section.intensity for section in plan.sections]


def around(plan, seconds):
    """The section that ends on that second, and the one that starts."""
    pairs = itertools.pairwise(plan.sections)
    return next(pair for pair in pairs if abs(pair[1].start - seconds) < 0.01)


def test_every_section_has_an_intensity_and_a_long_piece_builds(plan):
    assert levels(plan("pop", 4)) == [0.6]
    first, chorus, again, last = levels(plan("pop", 32, form="verse chorus verse chorus"))
    assert first < again < chorus < last


@pytest.mark.usefixtures("four_parts")
def test_fewer_play_at_a_lower_intensity(plan):
    parts = [set(plan("pop", 4, intensity=x).sections[0].parts) for x in (0.1, 0.2, 0.9)]
    assert parts == [{"harmony"}, {"lead", "harmony", "bass"}, set(PARTS)]
    assert "lead" not in plan("pop under a voice-over", 4).sections[0].parts
    plain = plan("pop", 8, intensity=0.2)
    assert len({(note.start // 4, note.pitch) for note in melody_in_beats(plain)}) <= 12


def test_parts_that_were_asked_for_play_somewhere(plan):
    written = plan("pop", 16, intensity=0.1, form="verse chorus", parts=list(PARTS))
    assert [set(section.parts) for section in written.sections] == [{"harmony"}, set(PARTS)]


def test_the_argument_outranks_the_words_and_they_the_negative_prompt(plan):
    assert levels(plan("pop", 2, negative_prompt="busy")) == [0.25]
    assert levels(plan("full pop band, dense", 2, negative_prompt="busy")) == [0.85]
    assert levels(plan("sparse pop, lifts at 0:01", 2, intensity=0.75)) == [0.75]


def test_busy_in_a_negative_prompt_is_kept_from_mulan(planned):
    parts = planned.tokenizer, planned.text_encoder, planned.mulan, planned.device
    encoder = PromptEncoder(*parts, planned.planner, False, True)
    assert not encoder.blend({"too busy": 1}, is_wanted=False).any()
    assert encoder.blend({"piano": 1}, is_wanted=False).any()


@pytest.mark.usefixtures("four_parts")
def test_each_change_starts_a_section_on_its_second(plan):
    written = plan("pop", 24, intensity={0: 0.3, 7.5: 0.9, 16: 0.5})
    (low, high), (_, middle) = around(written, 7.5), around(written, 16)
    assert (low.intensity, high.intensity, middle.intensity) == (0.3, 0.9, 0.5)
    assert set(low.parts) < set(high.parts) > set(middle.parts)
    assert written.duration == pytest.approx(24, abs=0.01)


@pytest.mark.usefixtures("four_parts")
def test_words_lift_and_drop_and_say_who(plan):
    written = plan("pop, lifts at 0:06 and drops out at 12 s")
    assert written.duration == pytest.approx(22, abs=0.01)
    assert [len(section.parts) for section in around(written, 12)] == [4, 1]
    before, after = around(plan("pop, the bass comes in at 0:04", 8), 4)
    assert ("bass" in before.parts, "bass" in after.parts) == (False, True)
    before, after = around(plan("dense pop, the bass drops out at 0:04", 8), 4)
    assert set(before.parts) - set(after.parts) == {"bass"}
    assert levels(plan("pop that builds", 8)) == [0.25, 0.9]
    with pytest.warns(UserWarning, match="cannot change at 20 s"):
        plan("pop, lifts at 0:20", 4)


@pytest.mark.usefixtures("four_parts")
@pytest.mark.parametrize("seed", range(6))
def test_every_hit_raises_the_intensity_and_brings_in_a_part(plan, seed):
    rng = random.Random(seed)
    hits = [6 * number + rng.choice([0, 0.5, 2]) for number in range(1, 2 + seed)]
    intensity = rng.choice([None, None, 0.1, 1])
    written = plan("pop", hits[-1] + 4, hits=hits, intensity=intensity, seed=seed)
    for before, after in (around(written, hit) for hit in hits):
        assert after.intensity >= before.intensity + 0.19
        assert set(after.parts) - set(before.parts) - {"lead"}


def test_a_hit_falls_if_it_is_told_to(plan):
    written = plan("pop", 8, hits=[4], intensity={0: 0.8, 4: 0.2})
    assert [section.intensity for section in around(written, 4)] == [0.8, 0.2]


@pytest.mark.parametrize("fixed", [{"bars": 4}, {"audio_duration": 8, "loop": True}])
def test_where_the_bars_are_fixed_a_change_takes_the_nearest_line(plan, fixed):
    with pytest.warns(UserWarning, match="on the bar line at 4.00 s, and not at 4.6 s"):
        written = plan("pop", intensity={0: 0.2, 4.6: 0.9}, **fixed)
    assert [section.intensity for section in around(written, 4)] == [0.2, 0.9]
    assert written.duration == 8


def test_each_prompt_of_a_timeline_has_its_own_intensity(plan):
    assert levels(plan(Timeline({0: "sparse harp", 4: "dense techno"}), 8)) == [0.2, 0.85]
    written = plan(Timeline({0: "sparse harp, lifts at 0:02", 4: "minimal techno"}), 8)
    assert [section.intensity for section in around(written, 4)] == [0.6, 0.35]


def test_a_given_plan_keeps_its_notes_at_another_intensity(plan):
    verse = Section("verse", 4, "D | G | A | D", FIRST, list(PARTS), intensity=0.8)
    own = Plan(120, "D", "4/4", [verse], "none")
    with warnings.catch_warnings(action="ignore"):  # the random band may lack a part
        low, high = plan("pop", plan=own, intensity={0: 0.1, 4: 0.9}).sections
    assert (low.chords, high.chords) == ("D | G", "A | D")
    assert f"{low.melody} | {high.melody}" == FIRST
    assert (set(low.parts), set(high.parts)) == ({"lead", "harmony"}, set(PARTS))
    with pytest.warns(UserWarning, match="another intensity, but that of the plan counts"):
        assert levels(plan("sparse pop", plan=own)) == [0.8]


def test_nobody_joins_a_plans_own_band_at_another_intensity(plan, four_parts):
    own = {"harmony": ("piano",), "drums": ("drums",)}
    given = Plan(120, "D", "4/4", [Section("verse", 1, "D", "", own, intensity=0.3)])
    assert plan("funk", plan=given, intensity=0.9).sections[0].parts == own


def test_a_stream_changes_its_intensity_too(planned, seeded, monkeypatch):
    plans, next_movement = [], pieces.next_movement

    def recorded(*arguments):
        plans.extend(next_movement(*arguments))
        return iter(plans)

    monkeypatch.setattr("melody_hf.planning.composer.next_movement", recorded)
    options = {"bpm": 60, "time_signature": "4/4", "parts": ["bass"], "generator": seeded(0)}
    next(iter(planned.stream("pop", intensity={0: 0.2, 8: 0.9}, **options)))
    assert [section.intensity for section in around(plans[0], 8)] == [0.2, 0.9]


@pytest.mark.parametrize(
    ("prompt", "key"), [("pop", "D minor"), ("pop in D minor", None), ("in a minor key", None)]
)
def test_a_theme_moves_to_the_mode_that_is_asked_for(plan, prompt, key):
    written = plan(prompt, melody=THEME, key=key, ending="none")
    assert written.key == "D minor"
    assert written.sections[1].melody.startswith("D5:2 F5 E5 | D5:2 Bb4:2 | A4 Bb4 C5 E5 |")


@pytest.mark.parametrize("seed", range(3))
def test_no_chord_has_a_leading_note_under_a_tunes_flat_seventh(plan, seed):
    tune = THEME._replace(notes=parse_tune(" | ".join(["C#5:2 A4:2"] * 8), 4))
    piece = plan("jazz", melody=tune, key="D minor", ending="none", seed=seed)
    bars = chords_of_sections(piece.sections)
    assert not [chord for bar in bars for chord in bar if 1 in chord.classes]


def test_the_chords_hold_the_notes_of_a_given_tune(plan):
    """Even the untrained planner's, which would in a third of the bars by chance."""
    notes = parse_tune("C5:4 | D5:4 | E5:4 | F5:4 | G5:4 | A5:4 | B4:4 | C5:4", 4)
    tune = THEME._replace(notes=notes, key=parse_key("C"))
    piece = plan("pop", melody=tune, key="C", ending="none")
    pairs = zip(notes, chords_of_sections(piece.sections), strict=True)
    assert all(note.pitch % 12 in chord.classes for note, bar in pairs for chord in bar)


def test_a_theme_that_is_in_the_key_already_stays(plan):
    misread = THEME._replace(key=parse_key("A"))
    assert plan("pop", melody=misread, ending="none").sections[1].melody.startswith(FIRST)


@pytest.mark.parametrize(("prompt", "metre"), [("pop", "3/4"), ("in 3/4", None), ("a waltz", None)])
def test_a_theme_is_rebarred(plan, prompt, metre):
    written = plan(prompt, melody=THEME, time_signature=metre, key="E", ending="none")
    pickup, body = written.sections
    assert (written.time_signature, body.bars, pickup.melody) == ("3/4", 8, "r:5/2 B4:1/2")
    assert body.melody.startswith("E5:2 G#5:1/2 F#5:1/2 | E5:2 C#5 |")


def test_each_section_starts_a_phrase_after_its_pickup(plan):
    for seconds in (33, 41, 50):
        written = plan("pop", seconds, melody=THEME, form="intro verse chorus verse", ending="none")
        for before, section in itertools.pairwise(written.sections):
            assert section.melody.startswith((FIRST, SECOND))
            assert before.melody.endswith("A4" if section.melody.startswith(FIRST) else "B4")
        assert written.sections[2].melody[:20] == written.sections[4].melody[:20]


@pytest.mark.parametrize(("seconds", "bars"), [(7, 4), (14, 8), (22, 12)])
def test_a_loop_holds_whole_phrases_and_ends_in_the_first_pickup(plan, seconds, bars):
    with warnings.catch_warnings(action="ignore"):  # the shortest has no room for the whole theme
        written = plan("pop", seconds, melody=THEME, loop=True)
    assert sum(section.bars for section in written.sections) == bars
    assert written.sections[0].melody.startswith(FIRST)
    assert written.sections[-1].melody.endswith(":3 A4")


def test_a_loop_that_misses_its_length_by_more_than_a_bar_says_so(plan):
    with pytest.warns(UserWarning, match="it lasts 16 s, and not 19 s"):
        assert plan("jazz", 19, melody=THEME, loop=True).duration == 16


def test_a_loops_last_pickup_leads_past_its_intro(plan):
    written = plan("pop", 16, melody=THEME, form="intro verse", loop=True)
    assert written.sections[1].melody == f"{SECOND} B4"


def test_with_no_duration_a_theme_repeats_until_after_the_last_change(plan):
    written = plan("pop", melody=THEME, intensity={0: 0.3, 24.5: 0.9}, ending="none")
    assert [section.bars for section in written.sections] == [1, 8, 4, 4]


def test_a_pickup_and_an_ending_leave_the_length_exact(plan):
    for seed in range(4):
        options = {"melody": THEME._replace(bpm=None), "ending": "final", "bpm": None}
        with warnings.catch_warnings(action="ignore"):  # the theme may be cut
            assert plan("pop", 9, seed=seed, **options).duration == pytest.approx(9, abs=0.005)


def test_the_midi_of_a_score_gives_its_exact_plan(plan, tmp_path):
    own = Plan(120, "D", "4/4", [Section("verse", 2, "D69 | G/B", "", ["bass"], intensity=0.4)])
    path = Score([Staff("tuba", "bass", [(0, 1, 38, 90)])], own).save(tmp_path / "song.mid")
    with warnings.catch_warnings(action="ignore"):  # the random band may lack a part
        [verse] = plan("pop", plan=path).sections
    assert (verse.chords, verse.intensity) == ("D69 | G/B", 0.4)


@pytest.mark.usefixtures("four_parts")
def test_the_drums_rest_under_a_voice_until_a_lift(plan):
    before, after = around(plan("pop under a voice-over, lifts at 0:04", 8), 4)
    assert set(before.parts) == {"harmony", "bass"} and "drums" in after.parts
    assert set(plan("pop under a voice-over", 4).sections[0].parts) == {"harmony", "bass"}


@pytest.mark.filterwarnings("ignore:There is time")
@pytest.mark.parametrize(("seconds", "ending"), [(8.5, "none"), (13, "final"), (37, "final")])
def test_a_theme_that_is_cut_in_mid_phrase_comes_to_a_close(plan, monkeypatch, seconds, ending):
    setup_of = composer.setup_of  # the random planner may take the prompt to ask for an ending
    monkeypatch.setattr(composer, "setup_of", lambda *x: setup_of(*x)._replace(ending=None))
    written = plan("pop", seconds, melody=THEME)
    assert written.ending == ending
    assert ending == "none" or [*melody_in_beats(written)][-1].pitch % 12 == 2
