"""Whose sound DPD is asked to keep, in each task."""

import contextlib
from unittest import mock

import numpy as np
import pytest
import torch

from melody_hf import Plan, Section, Timeline
from melody_hf.audio.read import Audio
from melody_hf.sampling import sampler
from melody_hf.sampling.timbre import timbre_of

pytestmark = pytest.mark.filterwarnings("ignore")
RATE = 24_000
SOLO = {"harmony": ["piano"]}
BAND = SOLO | {"bass": ["bass guitar"], "drums": ["drums"]}
VERSE, CHORUS = Section("verse", 1, "C", "", SOLO), Section("chorus", 1, "F", "", BAND)  # of 2 s
SONG = Plan(120, "C", "4/4", [VERSE, CHORUS, VERSE, CHORUS], "none")


@contextlib.contextmanager
def timbres():
    """Yields a list that gains each window's (frames, D), or None."""
    found, predict = [], sampler.guided_velocity

    def noting(models, tokens, conditions, scale):
        found.append(conditions.timbre[0] if conditions.timbre.any() else None)
        return predict(models, tokens, conditions, scale)

    with mock.patch.object(sampler, "guided_velocity", noting):
        yield found


def heard(found):
    return [each is not None for each in found]


def timbre(pipe, mono):
    return timbre_of(mock.Mock(dpd=pipe.dpd, codec=pipe.vae, device=pipe.device), mono)


@pytest.fixture(scope="module")
def clip(tune):
    return Audio(tune(3), RATE)


@pytest.fixture(scope="module")
def take(arranging):
    return arranging("funk", plan=SONG, generator=torch.Generator().manual_seed(0))


def test_each_line_up_keeps_the_sound_that_it_first_had(arranging):
    with timbres() as found:
        latents = arranging("funk", plan=SONG, output_type="latent").audios
    assert heard(found) == [False, False, True, True]
    frames = arranging.vae.normalize(latents)[0].T
    torch.testing.assert_close(torch.cat(found[2:]), frames[: len(found[2]) + len(found[3])])


def test_a_new_prompt_is_not_held_to_the_old_ones_sound(arranging):
    plan = Plan(120, "C", "4/4", [VERSE] * 4, "none")
    with timbres() as found:
        arranging(Timeline({0: "funk", 4: "jazz"}), plan=plan)
    assert heard(found) == [False, True, False, True]


@pytest.mark.parametrize(
    ("options", "is_heard"),
    [
        ({}, True),
        ({"prompt": "jazz", "key": "E"}, True),
        ({"loop": True}, True),
        ({"band": ["flute"]}, False),
        ({"parts": ["bass"]}, False),
        ({"negative_prompt": "drums"}, False),
    ],
)
def test_a_reference_is_heard_unless_the_players_are_chosen(arranging, clip, options, is_heard):
    with timbres() as found:
        take = arranging(reference_audio=clip, audio_duration=1, **options)
    own = timbre(arranging, clip.samples[0])
    assert {each is not None and each.equal(own) for each in found} == {is_heard}
    np.testing.assert_array_equal(arranging(like=take, reference_audio=clip).audios, take.audios)


def test_a_streams_reference_ends_when_it_is_steered(arranging, clip):
    stream = arranging.stream(chunk_seconds=1, reference_audio=clip)
    with timbres() as found:
        next(stream)
        stream.steer("jazz")
        next(stream)
    own = timbre(arranging, clip.samples[0])
    assert found[0].equal(own) and not any(x is not None and x.equal(own) for x in found[1:])


@pytest.mark.parametrize(
    ("verb", "options"),
    [
        ("extend", {"seconds": 1, "key": "E"}),
        ("extend", {"seconds": 1, "side": "start"}),
        ("vary", {}),
    ],
)
def test_an_edit_keeps_its_inputs_sound_unless_asked_for_another(arranging, clip, verb, options):
    edit, other = getattr(arranging, verb), Audio(clip.samples[:, : 2 * RATE], RATE)
    with timbres() as found:
        edit(clip, **options)
        edit(clip, reference_audio=other, **options)
        edit(clip, "jazz", **options)
    torch.testing.assert_close(found[0], timbre(arranging, clip.samples[0]))
    torch.testing.assert_close(found[1], timbre(arranging, other.samples[0]))
    assert found[2:] == [None]


def test_inpainting_does_not_hear_what_it_replaces(arranging, clip):
    damaged = clip.samples.copy()
    damaged[:, RATE : 2 * RATE] = 0.9
    with timbres() as found:
        for samples in (clip.samples, damaged):
            arranging.inpaint((RATE, samples), [(1, 2)])
    assert found[0].equal(found[1])


def test_a_revision_hears_the_take_only_where_the_same_players_play(arranging, take):
    with timbres() as found:
        arranging(like=take, key="D")
    assert all(heard(found)) and found[0].equal(found[2]) and not found[0].equal(found[1])
    with timbres() as found:
        arranging(like=take, key="D", parts=["harmony", "bass"])
    assert heard(found)[:2] == [True, False]


def test_a_layer_gets_nothing_of_the_bands_sound(arranging, take, clip):
    with timbres() as found:  # with a callback, the layers are played in turn
        layers = arranging.layers(like=take, callback_on_step_end=lambda *_: None)
    assert heard(found[-12::4]) == [False] * 3  # each one's first window
    own, whole = (x.audios[0, 0, 4 * RATE : 5 * RATE] for x in (layers["harmony"], take))
    assert np.corrcoef(own, whole)[0, 1] < 0.999  # the piano is alone there, after a chorus
    with timbres() as found:
        arranging.layers(plan=Plan(120, "C", "4/4", [CHORUS], "none"), reference_audio=clip)
    assert heard(found) == [True, False, False, False]


def test_silence_a_scrap_and_a_dpd_that_reads_none_have_no_timbre(arranging, planned, clip):
    assert timbre(arranging, np.zeros(2 * RATE, np.float32)) is None
    assert timbre(arranging, clip.samples[0, : RATE // 2]) is None
    assert timbre(planned, clip.samples[0]) is None
