import math

import pytest
import torch

from melody_hf import AngleScheduler
from melody_hf.scheduler import chunk_angles, step_sizes


def test_the_linear_schedule_takes_large_steps_first():
    assert step_sizes("linear", 5).tolist() == pytest.approx(
        [0.453786, 0.383972, 0.314159, 0.244346, 0.174533], abs=1e-6
    )


def test_timesteps_are_the_angles_of_the_network_calls():
    scheduler = AngleScheduler("uniform")
    scheduler.set_timesteps(4)
    assert scheduler.timesteps.tolist() == pytest.approx(
        [math.pi / 2, 3 * math.pi / 8, math.pi / 4, math.pi / 8]
    )


@pytest.mark.parametrize("schedule", ["linear", "uniform"])
@pytest.mark.parametrize("steps", [1, 5, 20])
@pytest.mark.parametrize("start", [math.pi / 2, 0.7])
@pytest.mark.parametrize("order", [1, 2])
def test_an_oracle_velocity_leads_back_to_the_clean_latent(schedule, steps, start, order):
    scheduler = AngleScheduler(schedule, order)
    scheduler.set_timesteps(steps, start=start)
    clean = torch.randn(2, 4, 9)
    sample = scheduler.add_noise(clean, torch.randn_like(clean), start)
    for angle in scheduler.timesteps:
        output = scheduler.step((angle.cos() * sample - clean) / angle.sin(), angle, sample)
        sample = output.prev_sample
        torch.testing.assert_close(output.pred_original_sample, clean, atol=1e-4, rtol=0)
    torch.testing.assert_close(sample, clean, atol=1e-4, rtol=0)


def gaussian_error(scheduler, steps, std=0.6):
    """Latents from N(0, std²) have a known velocity, and the exact sampler scales the noise by
    `std`.
    """
    scheduler.set_timesteps(steps)
    sample = torch.ones(1, 1, 1)
    for angle in scheduler.timesteps:
        velocity = (
            sample
            * angle.sin()
            * angle.cos()
            * (1 - std**2)
            / ((std * angle.cos()) ** 2 + angle.sin() ** 2)
        )
        sample = scheduler.step(velocity, angle, sample).prev_sample
    return abs(sample.item() / std - 1)


def test_the_second_order_solver_converges_twice_as_fast():
    first, second = AngleScheduler(), AngleScheduler(solver_order=2)
    assert gaussian_error(second, 4) < gaussian_error(first, 8)
    assert gaussian_error(first, 20) / gaussian_error(first, 40) == pytest.approx(2, abs=0.1)
    assert gaussian_error(second, 20) / gaussian_error(second, 40) > 3.5


def test_each_chunk_is_noised_at_its_own_angle():
    angles = chunk_angles(torch.tensor([[0, math.pi / 2, 0, 1]]), 10)
    assert angles[0].tolist() == pytest.approx([0, 0, *[math.pi / 2] * 3, 0, 0, 1, 1, 1])
    scheduler, clean, noise = AngleScheduler(), torch.randn(1, 3, 10), torch.randn(1, 3, 10)
    noisy, velocity = (
        scheduler.add_noise(clean, noise, angles),
        scheduler.get_velocity(clean, noise, angles),
    )
    torch.testing.assert_close(noisy[..., :5], torch.cat([clean[..., :2], noise[..., 2:5]], -1))
    torch.testing.assert_close(velocity[..., :5], torch.cat([noise[..., :2], -clean[..., 2:5]], -1))


def test_the_schedule_survives_its_config():
    assert AngleScheduler.from_config(AngleScheduler("uniform").config).config.schedule == "uniform"


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="linear"):
        AngleScheduler("cosine")
    with pytest.raises(ValueError, match="1 or 2"):
        AngleScheduler(solver_order=3)
    with pytest.raises(ValueError, match="at least 1"):
        AngleScheduler().set_timesteps(0)
