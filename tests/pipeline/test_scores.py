"""The score's path through the pipeline: arranged or given, and then played."""

import copy
import json
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from tiny_models import scored_tiny
from tunes import duet

from melody_hf import MeLoDyPipeline, Plan, Score, Section, Timeline
from melody_hf.music.note_tracks import KEY, LOWEST_KEY, VELOCITY
from melody_hf.music.score import Staff
from melody_hf.notices import collected
from melody_hf.pipeline import scoring
from melody_hf.planning import filling
from melody_hf.planning.arranging import write_score
from melody_hf.storage import layout

pytestmark = pytest.mark.filterwarnings("ignore")
BAND = ["flute", "piano", "bass guitar", "drums"]


def pitches(score, part):
    return [note.pitch for staff in score.staves if staff.part == part for note in staff.notes]


def watching(pipe):
    return mock.patch.object(pipe.lm, "embed", wraps=pipe.lm.embed)


def notes_read(embed):
    """The rows of all notes that the LM was given."""
    tables = [call.args[0].notes for call in embed.call_args_list]
    rows = np.concatenate([table.flatten(0, 1) for table in tables if table is not None])
    return rows[rows[:, VELOCITY] > 0]


@pytest.mark.parametrize(
    ("prompt", "options"),
    [
        ("funk", {"audio_duration": 2.37, "ending": "final"}),
        ("funk", {"bars": 1, "loop": True, "time_signature": "4/4"}),
        (Timeline({0: "funk", 1.1: "jazz"}), {"audio_duration": 2.5, "time_signature": "2/4"}),
    ],
)
def test_a_saved_score_or_plan_plays_the_same_take(arranging, seeded, tmp_path, prompt, options):
    take = arranging(prompt, band=BAND, bpm=131, generator=seeded(), **options)
    [score], [path] = take.scores, take.save(tmp_path / "take.flac")
    assert score.plan == take.plans[0] and take.recipes[0]["band"] == scoring.band_of(score)
    ends = [note.start + note.length for staff in score.staves for note in staff.notes]
    assert options.get("loop") or max(ends) <= take.audios.shape[-1] / take.sample_rate + 0.002
    saved = {"score": score.save(tmp_path / "take.mid")}, {"score": path}, {"plan": score.plan}
    for given in saved:
        again = arranging(prompt, loop=options.get("loop"), generator=seeded(), **given)
        assert again.scores == take.scores
        np.testing.assert_array_equal(again.audios, take.audios)


def test_a_score_that_was_cut_to_bars_plays_the_same_take_from_its_file(
    arranging, seeded, tmp_path
):
    early = Staff("piano", "harmony", [(0, 0.5, 60, 90), (0.99999, 0.5, 62, 90)])
    score = replace(duet(), staves=[*duet().staves, early])
    for bpm in (131, 200):
        take = arranging(score=score, bars=1, bpm=bpm, generator=seeded())
        again = arranging(score=take.save(tmp_path / "take.wav")[0], generator=seeded())
        np.testing.assert_array_equal(again.audios, take.audios)
        assert again.scores == take.scores and take.plans[0].sections[0].bars == 1


def test_each_section_is_arranged_with_the_prompt_that_holds_there(arranging):
    plan = Plan(240, "C major", "4/4", [Section("verse", 1, "C"), Section("chorus", 1, "G")])
    with mock.patch.object(scoring, "write_score", wraps=scoring.write_score) as write:
        for prompt in (Timeline({0: "funk", 1: "harp"}), "funk", "harp"):
            arranging(prompt, plan=plan, band=BAND)
    both, funk, harp = (call.args[2] for call in write.call_args_list)
    assert both[0].equal(funk[0]) and both[1].equal(harp[1]) and not both[0].equal(both[1])


def test_a_given_score_is_read_note_for_note_with_no_prompt_or_arranger():
    pipe = scored_tiny()
    with watching(pipe) as embed, collected() as notices:
        take = pipe(score=duet())
    assert take.scores == [duet()] and not notices
    assert take.audios.shape[-1] == 2 * take.sample_rate
    written = {*pitches(duet(), "lead"), *pitches(duet(), "bass")}
    assert set(notes_read(embed)[:, KEY] + LOWEST_KEY) == written
    assert pipe("funk", 1).scores is None


def test_other_arguments_change_a_given_score(arranging):
    def played(**options):
        take = arranging("funk", score=duet(), **options)
        return take.scores[0], take.audios.shape[-1] / take.sample_rate

    tune = pitches(duet(), "lead")
    for length in ({"audio_duration": 1}, {"bars": 1}, {"bars": 1, "loop": True}):
        score, seconds = played(**length)
        assert (pitches(score, "lead"), seconds) == (tune[:4], 1)
    score, seconds = played(key="D", bpm=120, parts=["lead"], ending="fade")
    assert (pitches(score, "lead"), pitches(score, "bass")) == ([x + 2 for x in tune], [])
    assert (seconds, score.plan.ending, score.staves[0].notes[1].start) == (4, "fade", 0.5)
    score, _ = played(band={"lead": "piano"})
    assert scoring.band_of(score) == {"lead": ["piano"], "bass": ["bass guitar"]}
    score, _ = played(band=["piano"])
    assert scoring.band_of(score) == {"lead": ["piano"], "bass": ["piano"]}
    assert pitches(score, "lead") == tune


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"audio_duration": 3}, "lasts 2.00 s, or 2 bars"),
        ({"bars": 3}, "lasts 2.00 s, or 2 bars"),
        ({"bars": 1, "audio_duration": 1}, "not both"),
        ({"audio_duration": 1.5, "loop": True}, "whole bars"),
        ({"time_signature": "3/4"}, "is in 4/4"),
        ({"ending": "final"}, "closing chord"),
        ({"parts": ["drums"]}, "no drums part"),
        ({"plan": Plan(100)}, "takes no plan"),
        ({"chords": "C G"}, "takes no chords"),
        ({"form": "verse"}, "takes no form"),
        ({"hits": [1]}, "takes no hits"),
        ({"intensity": 0}, "takes no intensity"),
    ],
)
def test_what_a_score_cannot_take_is_refused_by_name(arranging, options, message):
    with pytest.raises(ValueError, match=message):
        arranging.plan("funk", score=duet(), **options)


@pytest.mark.parametrize(
    ("prompt", "options", "notice"),
    [
        ("funk at 90 bpm", {}, "prompt's tempo"),
        ("funk in D minor", {}, "prompt's key"),
        ("30 seconds of funk in 3/4", {}, "prompt's length (give audio_duration), time signature"),
        ("funk, chords Am F", {}, "prompt's chords"),
        ("sparse funk", {}, "prompt's intensity"),
        ("funk", {"negative_prompt": "busy"}, "prompt's intensity"),
        ("funk with piano", {}, "names piano"),
        ("funk", {"negative_prompt": "flute"}, "has flute"),
        ("funk", {"band": ["flute"]}, "can play the bass"),
        ("funk", {"parts": ["lead", "drums"]}, "no drums part"),
        ("funk", {"score": duet(lead="oboe")}, "flute plays for oboe"),
    ],
)
def test_what_a_score_outranks_gets_a_notice(arranging, prompt, options, notice):
    with collected() as notices:
        arranging.plan(prompt, **{"score": duet()} | options)
    assert [notice in each for each in notices] == [True]


def test_a_checkpoint_that_reads_no_notes_refuses_a_score(planned, tiny):
    for pipe in (planned, tiny):
        with pytest.raises(ValueError, match="reads no notes, so it takes no score"):
            pipe("funk", score="not even read.mid")


def test_a_silent_section_is_muted_but_for_the_notes_in_it(arranging):
    lead = {"lead": ["flute"]}
    sections = [Section(None, 1, parts=parts) for parts in (lead, {}, {}, lead)]
    staff = Staff("flute", "lead", [(0, 1.5, 72, 90), (2.75, 1, 74, 90)])
    take = arranging("funk", score=Score([staff], Plan(240, None, "4/4", sections)))
    quarters = take.audios[0, 0].reshape(16, -1).any(1)
    assert np.flatnonzero(~quarters).tolist() == [7, 8, 9]


def test_a_score_whose_beats_drift_sets_the_length_and_the_changes_of_prompt(arranging):
    slowing = replace(duet(), beats=np.cumsum([0, *np.linspace(0.2, 0.5, 8)]))
    with mock.patch.object(scoring, "Cue", wraps=scoring.Cue) as cue:
        take = arranging(Timeline({0: "funk", 1.3: "jazz"}), score=slowing)
    assert take.audios.shape[-1] == round(2.8 * take.sample_rate)
    assert cue.call_args.args[0] == pytest.approx(slowing.beats[4], abs=1e-3)


def test_layers_play_the_staves_of_one_score(arranging, seeded):
    options = {"band": BAND, "bars": 1, "bpm": 200}
    [score] = arranging("funk", generator=seeded(), **options).scores
    layers = arranging.layers("funk", generator=seeded(), **options)
    assert list(layers) == list(scoring.band_of(score))
    assert [staff for each in layers.values() for staff in each.scores[0].staves] == [*score.staves]


def test_a_stream_is_arranged_as_it_goes(arranging):
    with mock.patch.object(scoring, "ScoreWriter", wraps=scoring.ScoreWriter) as write:
        stream = arranging.stream("funk", 1, band=["bass guitar"], bpm=60, form="intro")
        next(stream)
        stream.steer("jazz")
        with watching(arranging) as embed:
            for _ in range(4):
                next(stream)
    first, second = (call.args for call in write.call_args_list)
    assert first[1].plan.first_beat == 0 < second[1].plan.first_beat
    assert not first[2][0].equal(second[2][0])
    assert len(notes_read(embed))


def short_stream(pipe):
    options = {"band": ["bass guitar"], "bpm": 240, "time_signature": "2/4"}
    generator = torch.Generator().manual_seed(0)
    return pipe.stream("funk", 1, form="intro build break", generator=generator, **options)


def test_a_stream_plans_one_section_ahead_and_has_the_notes_of_the_whole_plan(arranging):
    with mock.patch.object(scoring, "ScoreWriter", wraps=scoring.ScoreWriter) as write:
        stream = short_stream(arranging)
    plan = stream._plans.plan
    assert [section.chords is not None for section in plan.sections] == [True, True, False]
    stream._plan_until(plan.duration)
    [(_, tracks)], (arranger, _, styles, seed) = stream._plans.entries, write.call_args.args
    assert all(section.chords for section in tracks.plan.sections)
    assert tracks.score == write_score(arranger, tracks.plan, styles, seed)


def test_a_stream_that_is_interrupted_while_it_plans_goes_on_from_its_last_section(arranging):
    stream = short_stream(arranging)
    first, second, _ = stream._plans.plan.sections
    interrupt = mock.patch.object(filling, "write_bars", side_effect=KeyboardInterrupt)
    with interrupt, pytest.raises(KeyboardInterrupt):
        stream._plan_until(second.end)
    stream._plan_until(first.end + 0.1)
    assert stream._plans.plan.first_beat == first.end


@pytest.mark.parametrize("prompt", ["funk", None])
def test_an_edit_with_a_prompt_is_arranged_only_within_its_gap(arranging, tune, prompt):
    with mock.patch.object(arranging.lm, "embed", wraps=arranging.lm.embed) as embed:
        arranging.inpaint((24_000, tune(8)), [(2, 6)], prompt, bpm=240)
    conditions = embed.call_args.args[0]
    known = conditions.known_parts[0].all(-1).nonzero()[:, 0] / 25
    assert bool(len(known)) == bool(conditions.notes[0].any()) == bool(prompt)
    assert not prompt or (1.9 < known[0] < 3 and known[-1] == pytest.approx(6, abs=0.1))


def test_an_extension_or_an_inpainting_has_no_score_and_takes_none(arranging, tmp_path):
    [path] = arranging("funk", score=duet()).save(tmp_path / "take.wav")
    edits = {"extend": {"seconds": 1}, "inpaint": {"regions": [(0.5, 1)]}}
    for verb, options in edits.items():
        edit = getattr(arranging, verb)(path, prompt="funk", **options)
        assert edit.scores is None
        with pytest.raises(ValueError, match="carries no score"):
            Score.load(edit.save(tmp_path / "edit.wav")[0])
        with pytest.raises(ValueError, match="takes no score"):
            getattr(arranging, verb)(path, score=duet(), **options)
    with pytest.raises(ValueError, match="takes no score"):
        arranging.stream(score=duet())


@pytest.mark.slow
def test_an_arranger_is_saved_under_a_version_that_older_releases_refuse(
    arranging, seeded, tmp_path
):
    arranging.save_pretrained(tmp_path)
    assert json.loads((tmp_path / layout.INDEX).read_text())["format_version"] == 3
    assert "`Arranger`" in (tmp_path / "README.md").read_text()
    loaded = MeLoDyPipeline.from_pretrained(tmp_path, dtype=torch.float32)
    first, second = (p("funk", 1, band=BAND, generator=seeded()) for p in (arranging, loaded))
    assert first.scores[0].staves and first.scores == second.scores
    halved = MeLoDyPipeline.from_pretrained(tmp_path, dtype=torch.float16)
    halved.save_pretrained(tmp_path)
    assert MeLoDyPipeline.from_pretrained(tmp_path)("funk", 1, band=BAND).scores[0].staves


def test_components_that_disagree_about_notes_are_refused(arranging, planned):
    with pytest.raises(ValueError, match="Only one of the LM and DPD reads notes"):
        MeLoDyPipeline(**arranging.components | {"dpd": planned.dpd})("funk")
    arranger = copy.deepcopy(arranging.arranger)
    arranger.config.text_size = 384
    with pytest.raises(ValueError, match="text encoder of width 384"):
        MeLoDyPipeline(**arranging.components | {"arranger": arranger})("funk")


def test_an_arranger_that_read_another_text_encoder_is_refused(arranging):
    arranger = copy.deepcopy(arranging.arranger)
    arranger.config.trained_with = {"mulan": "another"}
    with pytest.raises(ValueError, match="arranger was trained with another mulan"):
        MeLoDyPipeline(**arranging.components | {"arranger": arranger})("funk")
