"""What each step of a request must pass on, or refuse."""

import hashlib
import json
from unittest import mock

import numpy as np
import pytest
import soundfile

from melody_hf import Plan, Section
from melody_hf.audio.read import Audio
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
        planned("harp", 1)
    assert quantize.call_count == 1


def test_a_recipe_has_hashes_of_its_inputs_and_its_samples_and_no_name(planned, tune, tmp_path):
    soundfile.write(path := tmp_path / "unreleased demo.wav", tune(2)[0], 24_000)
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    for out in (planned("harp", 1, reference_audio=path), planned.extend(path, seconds=1)):
        [recipe], [saved] = out.recipes, out.save(tmp_path / "out.wav")
        assert recipe["inputs"] == [f"sha256:{digest}"]
        assert recipe["fingerprint"] == fingerprint(out.audios[0]) != fingerprint(-out.audios[0])
        assert "unreleased" not in json.dumps(recipe) and b"unreleased" not in saved.read_bytes()
