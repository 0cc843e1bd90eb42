import pytest
import torch

from melody_hf.audio import descriptors
from melody_hf.audio.phase import KnownAudio, _chained, reconstruct
from melody_hf.audio.spectra import istft, magnitudes, stft


def test_the_inverse_transform_is_exact():
    audio = torch.randn(2, 2400)
    torch.testing.assert_close(istft(stft(audio, 1536, 240), 240), audio, atol=1e-4, rtol=0)


def inconsistency(audio, wanted):
    return float((magnitudes(audio, 1536, 240) - wanted).norm() / wanted.norm())


def test_the_phase_estimate_is_far_better_than_chance_and_rounds_improve_it(tune, seeded):
    wanted = magnitudes(torch.from_numpy(tune(2)), 1536, 240)
    noise = torch.rand(wanted.shape, generator=seeded())
    by_chance = inconsistency(istft(torch.polar(wanted, 6.283 * noise), 240), wanted)
    at_once, refined = (
        inconsistency(reconstruct(wanted, 240, rounds, noise), wanted) for rounds in (0, 16)
    )
    assert refined < at_once < by_chance / 3


@pytest.mark.parametrize("count", [1, 2, 3, 8, 13, 50])
def test_halving_the_frames_gives_what_a_loop_does(count, seeded):
    generator = seeded(count)
    source = torch.randint(7, (2, count, 7), generator=generator)
    carried = (torch.rand(1, count, 1, generator=generator) < 0.8).float()
    step = torch.randn(2, count, 7, generator=generator)
    expected = step.clone()
    for frame in range(1, count):
        expected[:, frame] += carried[:, frame] * expected[:, frame - 1].gather(
            -1, source[:, frame]
        )
    torch.testing.assert_close(_chained(source, carried, step), expected)


def test_a_held_note_carries_on_in_phase_with_known_samples(seeded):
    note = torch.sin(torch.arange(9600) * 0.1 + 1)[None]
    weight = (torch.arange(9600) < 4800).float()
    wanted = magnitudes(note, 1536, 240)
    audio = reconstruct(
        wanted,
        240,
        16,
        torch.rand(wanted.shape, generator=seeded()),
        KnownAudio(note * weight, weight),
    )
    assert (audio - note)[:, 4800:6000].abs().max() < 0.2


@pytest.mark.parametrize("note", [45, 57, 72])
@pytest.mark.parametrize("partials", [(1, 0.3, 0.1), (0.6, 0.7, 0.6, 0.5, 0.4)])
def test_descriptors_name_the_fundamental_whatever_the_timbre(note, partials):
    phase = torch.arange(24_000) * 2 * torch.pi * 440 * 2 ** ((note - 69) / 12) / 24_000
    audio = 0.1 * sum(level * torch.sin(k * phase) for k, level in enumerate(partials, 1))
    salience = descriptors.describe(descriptors.analyse(audio[None]))[
        0, 12, : descriptors.CANDIDATES
    ]
    assert int(salience.argmax()) + descriptors.LOWEST_NOTE == note
