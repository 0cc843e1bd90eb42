"""What each step of a request must pass on, or refuse."""

import hashlib
import json
from unittest import mock

import numpy as np
import pytest
import soundfile

from melody_hf import Plan, Section
from melody_hf.audio.read import Audio
from melody_hf.music.chords import parse_chords
from melody_hf.music.plan import chords_of_bars
from melody_hf.pipeline.recipes import fingerprint
from melody_hf.prompts.encoding import PromptEncoder


@pytest.mark.parametrize(
    "request_",
    [
        {"prompt": "jazz", "audio_duration": 3600},
        {"prompt": "jazz, 60 minutes"},
        {"prompt": "jazz", "plan": Plan(60, "C", "4/4", [Section("verse", 900)])},
    ],
)
def test_a_result_that_is_too_large_is_refused_before_any_model_runs(planned, request_):
    large = {"num_waveforms_per_prompt": 10, "sample_rate": 48_000, "channels": 2}
    with (
        mock.patch.object(PromptEncoder, "blend", side_effect=AssertionError),
        pytest.raises(ValueError, match="limit for one call"),
    ):
        planned(**request_, **large)


@pytest.mark.parametrize(
    "name", ["guidance_scale", "lm_guidance_scale", "plan_guidance_scale", "temperature"]
)
def test_an_absurd_scale_is_refused(planned, name):
    with pytest.raises(ValueError, match=f"{name} must be a number from 0 to 100"):
        planned("jazz", 1, **{name: 1e12})


def test_passes_are_not_ignored_in_silence_by_a_checkpoint_that_reads_no_notes(planned):
    with pytest.warns(UserWarning, match="lm_passes can do nothing"):
        planned.plan("jazz", 1, lm_passes=2)


def test_a_callback_that_changes_the_embeddings_keeps_a_references_effect(planned, tune, seeded):
    def nudge(pipe, step, angle, tensors):
        return {"prompt_embeds": tensors["prompt_embeds"] * (1 + 1e-6)}  # the same MuLan tokens

    def play(**options):
        reference = Audio(tune(4), 24_000)
        return planned(None, 12, reference_audio=reference, generator=seeded(), **options).audios

    nudged = play(callback_on_step_end=nudge, callback_on_step_end_tensor_inputs=["prompt_embeds"])
    np.testing.assert_allclose(nudged, play(), atol=1e-4)


def test_a_prompt_is_quantised_once(planned):
    with mock.patch.object(planned.mulan, "quantize", wraps=planned.mulan.quantize) as quantize:
        planned("funk", 1)
    assert quantize.call_count == 1


def test_a_recipe_has_hashes_of_its_inputs_and_its_samples_and_no_name(planned, tune, tmp_path):
    soundfile.write(path := tmp_path / "unreleased demo.wav", tune(2)[0], 24_000)
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    for out in (planned("harp", 1, reference_audio=path), planned.extend(path, seconds=1)):
        [recipe], [saved] = out.recipes, out.save(tmp_path / "out.wav")
        assert recipe["inputs"] == [f"sha256:{digest}"]
        assert recipe["fingerprint"] == fingerprint(out.audios[0]) != fingerprint(-out.audios[0])
        assert "unreleased" not in json.dumps(recipe) and b"unreleased" not in saved.read_bytes()


def bars_of(plan):
    return sum(section.bars for section in plan.sections)


def test_a_prompt_can_ask_for_a_loop_of_so_many_bars(planned):
    out = planned(["lo-fi loop, 8 bars", "lo-fi, 2 seconds"], bpm=240, time_signature="2/4")
    assert (bars_of(out.plans[0]), out.plans[0].ending) == (8, "none")
    assert out.loop_starts == [0, None]
    assert [audio.shape[-1] for audio in out.audios] == [4 * 24_000, 2 * 24_000]
    assert planned("lo-fi loop, 8 bars", plan=out.plans[0]).loop_starts == [0]


def test_arguments_outrank_a_loop_in_the_prompt(planned):
    assert planned("lo-fi loop", 2, loop=False).loop_starts is None
    with pytest.warns(UserWarning, match="asks for a loop, but the result is not one"):
        assert planned("lo-fi loop", 2, ending="fade").loop_starts is None


def test_a_loop_reaches_callback_on_audio_whole(planned):
    heard = []
    out = planned("lo-fi loop", 2, callback_on_audio=heard.append)
    np.testing.assert_array_equal(np.stack(heard), out.audios)


def test_bars_are_given_for_each_output_and_recorded(planned):
    out = planned("harp, 20 seconds", bars=[1, 2], bpm=240, time_signature="4/4", ending="none")
    assert [bars_of(plan) for plan in out.plans] == [1, 2]
    assert [recipe["arguments"]["bars"] for recipe in out.recipes] == [1, 2]


def test_chords_in_a_prompt_reach_a_piece_an_edit_and_a_stream(planned, tune):
    def first_chords(plan):
        return [bar for section in plan.sections for bar in chords_of_bars(section)][:4]

    prompt, wanted = "pop piano, chord progression Am F C G", parse_chords("Am | F | C | G")
    assert first_chords(planned.plan(prompt, 20, bpm=120, time_signature="4/4")) == wanted
    extended = planned.extend(
        (24_000, tune(4)), prompt, 5, bpm=300, time_signature="4/4", ending="none"
    )
    assert first_chords(extended.plans[0]) == wanted
    stream = planned.stream("harp", 1)
    stream.steer(prompt)
    next(stream)
    assert first_chords(stream._plans.plan) == wanted


def test_a_checkpoint_with_no_plan_follows_a_length_and_says_what_it_cannot(tiny):
    with pytest.warns(UserWarning, match="the chords in the prompt have no effect"):
        out = tiny("harp loop, 2 seconds, chords Am F C G")
    assert (out.audios.shape[-1], out.loop_starts) == (48_000, [0])


@pytest.mark.parametrize("verb", ["extend", "inpaint", "vary"])
def test_an_edit_says_that_it_follows_no_length_in_a_prompt(planned, tune, verb):
    options = {"extend": {"seconds": 1}, "inpaint": {"regions": [(0, 1)]}}.get(verb, {})
    with pytest.warns(UserWarning, match="that in the prompt has no effect"):
        getattr(planned, verb)((24_000, tune(2)), prompt="harp, 30 seconds", **options)
    with pytest.raises(ValueError, match="takes no bars"):
        getattr(planned, verb)((24_000, tune(2)), bars=4, **options)
