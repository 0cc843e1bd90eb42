"""Lending a recording's timbre to a reference's piece, and to an extension."""

from unittest import mock

import numpy as np
import pytest
import torch
from tiny_models import papers_shape, shaken_tiny

from melody_hf.audio.read import Audio
from melody_hf.music.plan import PARTS
from melody_hf.music.tracks import COLUMNS, TRACKS_SIZE
from melody_hf.sampling.corrections import timbre
from melody_hf.sampling.corrections.timbre import TimbreTransfer, timbre_latents, transport

RATE = 24_000


def cloud(seed, frames=500, size=6):
    generator = torch.Generator().manual_seed(seed)
    mixing, centre = torch.randn(size, size + 1, generator=generator).split(size, 1)
    return mixing @ torch.randn(size, frames, generator=generator) + 3 * centre


@pytest.mark.parametrize("seed", range(5))
def test_the_map_gives_the_targets_mean_and_covariance(seed, monkeypatch):
    monkeypatch.setattr(timbre, "FLOOR", 0)
    source, target = cloud(seed).double(), cloud(seed + 100).double()
    moved = source + transport(source, target)(source)
    torch.testing.assert_close(moved.mean(1), target.mean(1))
    torch.testing.assert_close(moved.cov(), target.cov())
    assert transport(source, source)(source).abs().max() < 1e-6


def test_a_few_frames_of_one_note_are_moved_little_and_stay_finite():
    held = torch.ones(6, 5)
    change = TimbreTransfer(cloud(0)).apply(held, torch.zeros(5, TRACKS_SIZE)) - held
    assert 0 < change.abs().max() < 0.5


def test_a_thin_section_and_an_ending_are_left_alone():
    latents, tracks = cloud(1, 300), torch.zeros(300, TRACKS_SIZE)
    tracks[50:, COLUMNS["parts"].start + 1 + PARTS.index("drums")] = 1
    tracks[250:, COLUMNS["ending"]] = 1
    is_moved = (TimbreTransfer(cloud(0), ("drums",)).apply(latents, tracks) != latents).any(0)
    assert is_moved.nonzero()[:, 0].tolist() == list(range(50, 250))


def test_the_map_does_not_jump_between_windows():
    lender, tracks = TimbreTransfer(cloud(0)), torch.zeros(200, TRACKS_SIZE)
    first, second = cloud(1, 200), cloud(2, 200)
    second[:, 0] = first[:, -1]
    torch.testing.assert_close(
        lender.apply(first, tracks)[:, -1], lender.apply(second, tracks)[:, 0]
    )


def test_silence_and_latents_with_phase_have_none(planned, tune):
    cpu = torch.device("cpu")
    assert (
        timbre_latents(planned.vae, tune(1)[0], cpu).shape[0] == planned.vae.config.latent_channels
    )
    assert timbre_latents(planned.vae, np.zeros(RATE, np.float32), cpu) is None
    assert timbre_latents(papers_shape(shaken_tiny()).vae, tune(1)[0], cpu) is None


@pytest.mark.parametrize("options", [{}, {"prompt": "jazz"}, {"key": "E"}])
def test_only_a_request_for_more_of_a_recording_takes_it(planned, tune, options):
    clip = Audio(tune(3), RATE)
    with mock.patch.object(
        TimbreTransfer, "apply", autospec=True, side_effect=TimbreTransfer.apply
    ) as moved:
        planned(audio_duration=2, reference_audio=clip, **options)
        planned.extend(clip, seconds=1, **options)
    assert moved.call_count == (0 if options else 2)


def test_the_sound_of_a_piece_comes_nearer_to_its_reference(small, tune, seeded, monkeypatch):
    def mean_latent(mono):
        return timbre_latents(small.vae, mono, small.device).mean(1)

    def distance():
        out = small(audio_duration=6, reference_audio=Audio(tune(8), RATE), generator=seeded())
        return (mean_latent(out.audios[0, 0]) - mean_latent(tune(8)[0])).norm()

    lent = distance()
    monkeypatch.setattr(timbre, "STRENGTH", 0)
    assert lent < 0.7 * distance()
