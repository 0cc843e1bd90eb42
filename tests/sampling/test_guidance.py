"""Guidance costs nothing where it is off, and what a call asks for always counts."""

from unittest import mock

import numpy as np
import pytest
import torch
from tiny_models import arranging_tiny, shake

from melody_hf.training.stages.dpd import with_student


@pytest.fixture(scope="module")
def plain():
    """With `melody-base`'s defaults: one step of a student, and no guidance."""
    pipe = arranging_tiny()
    student = {"num_inference_steps": 1, "guidance_scale": 1.0}
    pipe.register_modules(dpd=shake(with_student(pipe.dpd, student)))
    pipe.register_to_config(defaults={"guidance_scale": 1.0, "guided_share": 0.3})
    return pipe


def play(pipe, **options):
    generator = torch.Generator().manual_seed(0)
    return pipe(audio_duration=1, generator=generator, **{"prompt": "funk"} | options).audios


def test_with_no_guidance_each_model_runs_once_and_the_expert_never(plain):
    with (
        mock.patch.object(plain.lm, "embed", wraps=plain.lm.embed) as lm,
        mock.patch.object(plain.dpd, "forward", wraps=plain.dpd.forward) as dpd,
    ):
        play(plain, negative_prompt="harp")
    assert [len(call.args[0].codes) for call in lm.call_args_list] == [1]
    assert [len(call.args[0]) for call in dpd.call_args_list] == [1]


@pytest.mark.parametrize("name", ["guidance_scale", "lm_guidance_scale", "plan_guidance_scale"])
def test_a_scale_that_is_given_changes_the_music(plain, name):
    assert not np.array_equal(play(plain), play(plain, **{name: 20}))


def test_a_negative_prompt_counts_even_if_it_is_unlike_the_prompt(plain):
    embeds = plain.encode_prompt("funk")[0]
    unlike = embeds.roll(1, 1) - (embeds.roll(1, 1) @ embeds.T + 0.01) * embeds
    given = {"prompt": None, "prompt_embeds": embeds}
    without = play(plain, **given)
    assert not np.array_equal(without, play(plain, **given, negative_prompt_embeds=unlike))


def test_a_variation_says_that_it_has_no_use_for_the_lms_settings(plain, tune):
    with pytest.warns(UserWarning, match="so temperature can do nothing"):
        plain.vary((24_000, tune(1)), temperature=0.5)
