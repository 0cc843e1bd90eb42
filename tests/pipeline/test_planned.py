"""Every verb on a pipeline that follows a plan."""

import dataclasses
import json
from unittest import mock

import numpy as np
import pytest
import torch
from tunes import write_midi

from melody_hf import MeLoDyPipeline, Plan, Section, Timeline
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import chords_in_beats
from melody_hf.music.tracks import COLUMNS
from melody_hf.sampling.denoising import guided_velocity

STEADY = {"bpm": 120, "time_signature": "4/4", "ending": "none"}
BAND = ["harmony", "bass"]


def song(*chords):
    return Plan(120, "C", "4/4", [Section("verse", 2, each, "", BAND) for each in chords], "none")


def test_a_saved_plan_and_the_seed_give_the_same_music(planned, seeded, tmp_path):
    out = planned("jazz", 3, generator=seeded())
    assert planned.plan("jazz", 3, generator=seeded()) == out.plans[0]
    again = planned("jazz", plan=out.plans[0].save(tmp_path / "a.toml"), generator=seeded())
    np.testing.assert_array_equal(again.audios, out.audios)
    assert out.bpms == [out.plans[0].bpm]


def test_changing_a_sections_chords_leaves_the_earlier_ones(planned, seeded):
    first, second = (
        planned("jazz", plan=song("C | G", last), parts=BAND, generator=seeded()).audios[0, 0]
        for last in ("G | C", "F | Am")
    )
    np.testing.assert_array_equal(first[: 24 * 3500], second[: 24 * 3500])
    assert not np.allclose(first[24 * 4000 :], second[24 * 4000 :])


@pytest.mark.parametrize(
    "change",
    [
        {"key": "D"},
        {"chords": "Am"},
        {"time_signature": "3/4"},
        {"ending": "fade"},
        {"parts": ["bass"]},
        {"plan_guidance_scale": 9},
    ],
    ids=lambda change: next(iter(change)),
)
def test_each_argument_reaches_the_sound(planned, seeded, change):
    usual = STEADY | {"key": "C", "parts": BAND}
    clips = [planned("jazz", 2, **usual | own, generator=seeded()).audios for own in ({}, change)]
    assert not np.allclose(*clips)


def test_a_clip_does_not_depend_on_its_batch(planned, seeded):
    prompts = ["a 2 second riff", "a 3 second riff", "2 seconds of harp"]
    both = planned(prompts, generator=[seeded(n) for n in range(3)])
    assert [audio.shape[-1] for audio in both.audios] == [48_000, 72_000, 48_000]
    alone = planned(prompts[2], generator=seeded(2))
    assert alone.plans[0] == both.plans[2]
    np.testing.assert_allclose(alone.audios[0], both.audios[2], atol=1e-4)


def test_a_loop_has_the_length_of_its_bars(planned):
    out = planned("jazz", 3.4, loop=True, **STEADY)
    assert (out.audios.shape[-1], out.plans[0].duration) == (96_000, 4)


def test_an_extension_keeps_the_beat_and_the_key_and_takes_chords(planned, tune):
    clip = 24_000, tune(8)
    heard = planned.analyze(clip)
    [free] = planned.extend(clip, seconds=4).plans
    assert free.bpm / heard.bpm == pytest.approx(round(free.bpm / heard.bpm * 2) / 2, rel=0.01)
    assert parse_scale(free.key) == parse_scale(heard.key) == parse_scale("A major")
    out = planned.extend(clip, "harp", 6, chords="D", ending="final")
    assert next(chords_in_beats(out.plans[0]))[2].root == 2
    assert out.plans[0].duration == pytest.approx(14, abs=0.01)
    np.testing.assert_array_equal(out.audios[0, :, :190_000], clip[1][:, :190_000])


def test_an_intro_comes_before_the_input(planned, tiny, tune):
    for pipe in (tiny, planned):
        out = pipe.extend((24_000, tune(5)), seconds=3, side="start")
        np.testing.assert_array_equal(out.audios[0, :, 74_000:], tune(5)[:, 2000:])
        assert out.audios[0, :, :70_000].std() > 0.01
    assert [section.name for section in out.plans[0].sections] == ["intro"]


def parse_scale(name):
    return parse_key(name).major_tonic


def test_edits_work_without_a_beat_and_with_timelines(planned, tune, tmp_path):
    noise = 24_000, np.random.default_rng(0).normal(0, 0.1, 48_000).astype(np.float32)
    timeline = Timeline({0: "harp", 3: "techno"})
    melody = write_midi(tmp_path / "a.mid", [(60, 1)], 240)
    assert planned.extend(noise, seconds=1).audios.shape == (1, 1, 72_000)
    assert planned.extend(noise, timeline, 3, melody=melody).audios.shape == (1, 1, 120_000)
    filled = planned.inpaint((24_000, tune(6)), [(0, 1), (2.5, 4)], timeline, key="A")
    assert filled.plans[0].key == "A major"
    assert planned.vary((24_000, tune(4)), timeline).plans is None


def test_a_stream_finds_new_sections_and_is_steered_on_a_bar_line(planned, monkeypatch):
    monkeypatch.setattr("melody_hf.planning.drafting.MOVEMENT", 1)
    stream = planned.stream("harp", 4, bpm=240, time_signature="3/4", parts=["bass"])
    first = stream._plans.plan
    next(stream), next(stream)
    second = stream._plans.plan
    assert (second.first_beat, second.key, second.bpm) == (first.duration, first.key, 240)
    assert second.sections != first.sections
    stream.steer("techno at 100 bpm")
    next(stream)
    steered = stream._plans.plan
    assert (steered.first_beat, steered.bpm, steered.key) == (8.25, 100, first.key)


@pytest.mark.parametrize(
    ("verb", "options"),
    [
        ("vary", {"chords": "C"}),
        ("extend", {"plan": Plan()}),
        ("inpaint", {"regions": [(0, 1)], "ending": "fade"}),
    ],
)
def test_a_verb_refuses_what_makes_no_sense_for_it(planned, tune, verb, options):
    with pytest.raises(ValueError, match=f"takes no {list(options)[-1]}"):
        getattr(planned, verb)((24_000, tune(2)), **options)


def test_a_checkpoint_without_a_plan_refuses_the_arguments_by_name(tiny):
    with pytest.raises(ValueError, match=r"follows no plan.*key, parts.*melody-base"):
        tiny("jazz", 1, key="C", parts=["bass"])
    with pytest.raises(ValueError, match="follows no plan"):
        tiny.plan("jazz")
    assert tiny("jazz", 1).plans is None


def test_a_part_that_the_prompts_band_lacks_is_not_dropped_in_silence(planned):
    plan = dataclasses.replace(song("C"), sections=[Section(None, 1, "C", "", ["bass", "drums"])])
    with pytest.warns(UserWarning, match="band has no drums"):
        planned.plan("jazz", plan=plan, negative_prompt="drums")


def test_the_planner_is_saved_under_a_version_that_older_releases_refuse(planned, tiny, tmp_path):
    versions = []
    for pipe in (tiny, planned):
        pipe.save_pretrained(tmp_path)
        versions.append(json.loads((tmp_path / "model_index.json").read_text())["format_version"])
    loaded = MeLoDyPipeline.from_pretrained(tmp_path, dtype=torch.float32)
    outs = [p("jazz", 2, generator=torch.Generator().manual_seed(0)) for p in (planned, loaded)]
    np.testing.assert_array_equal(outs[0].audios, outs[1].audios)
    assert versions == [2, 2]


@pytest.mark.parametrize(("options", "is_shown"), [({}, False), ({"form": "verse chorus"}, True)])
def test_an_extension_plays_on_with_no_new_section_unless_asked(planned, tune, options, is_shown):
    with mock.patch.object(planned.lm, "embed", wraps=planned.lm.embed) as embed:
        planned.extend((24_000, tune(8)), seconds=8, **options)
    tracks = torch.cat([call.args[0].tracks[0] for call in embed.call_args_list])
    assert tracks[:, COLUMNS["chords"]].any()
    assert not tracks[:10, COLUMNS["form"]].any()  # the recording's own end is never a section's
    assert tracks[:, COLUMNS["form"]].any() == is_shown


def test_a_long_variation_with_a_prompt_keeps_the_inputs_tokens(planned, tune):
    def tokens_given_to_dpd(prompt):
        with mock.patch("melody_hf.sampling.sampler.guided_velocity", wraps=guided_velocity) as dpd:
            planned.vary((24_000, tune(12)), prompt)
        return torch.cat([call.args[1] for call in dpd.call_args_list], 1)

    own = tokens_given_to_dpd(None)
    assert own.shape[1] > planned.lm.config.window_tokens
    assert tokens_given_to_dpd("harp").equal(own)
