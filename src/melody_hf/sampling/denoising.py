"""The parts of a step of DPD: its solver, and its velocity under classifier-free guidance."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from melody_hf.kernels.precision import arithmetic
from melody_hf.models.codecs import Codec
from melody_hf.models.conditions import Conditions
from melody_hf.sampling.session import Models
from melody_hf.sampling.settings import Settings
from melody_hf.scheduler import AngleScheduler

VelocityModel = Callable[[Tensor, Tensor], Tensor]  # of latents (B, D, L) and angles (L,)


def solver_for(
    models: Models, settings: Settings, start_angle: float
) -> tuple[AngleScheduler, list[float], bool]:
    """One window's scheduler, each step's guidance, and whether DPD takes its distilled steps."""
    scheduler = copy.copy(models.scheduler)  # it keeps state between steps
    guidance, student = settings.guidance_scale, models.dpd.config.student
    is_student = bool(student) and student["num_inference_steps"] == settings.num_inference_steps
    if is_student:  # it has learned its teacher's guidance, and needs no second-order correction
        scheduler = AngleScheduler(scheduler.config.schedule)
        guidance /= student["guidance_scale"] or 1
    scheduler.set_timesteps(settings.num_inference_steps, models.device, start_angle)
    steps = len(scheduler.timesteps)
    scales = [guidance if step < settings.guided_share * steps else 1 for step in range(steps)]
    return scheduler, scales, is_student


def confined(codec: Codec, velocity: Tensor, latents: Tensor, angle: Tensor) -> Tensor:
    """Guidance overshoots. This velocity's clean estimate is one that the codec could have made."""
    clean = angle.cos() * latents - angle.sin() * velocity
    return velocity + (clean - codec.confine(clean)) / angle.sin().clamp(min=1e-4)


def guided_velocity(
    models: Models, tokens: Tensor, conditions: Conditions, scale: float
) -> VelocityModel:
    """v = v_uncond + scale (v_cond - v_uncond).

    Both passes share a batch, and the conditions are encoded once for all steps.
    """
    dpd, batch = models.dpd, len(tokens)
    fast = arithmetic(dpd, models.device, models.precision)
    # One output already fills a CPU's cores, and alone it rounds the same way in any batch.
    size = 1 if models.device.type == "cpu" else batch
    all_rows = torch.arange(len(conditions.prompt.codes), device=models.device)
    calls = []
    with fast:
        for group in all_rows.view(-1, batch).split(size, 1):
            rows = group.flatten()
            outputs = rows % batch
            encoded = dpd.condition(tokens[outputs], conditions=conditions.rows(rows))
            calls.append((outputs, encoded))

    def predict(latents: Tensor, angles: Tensor) -> Tensor:
        with fast, torch.inference_mode():
            results = [dpd(latents[outputs], angles, encoded).sample for outputs, encoded in calls]
        by_pass = [result.float().unflatten(0, (-1, size)) for result in results]
        velocities = torch.cat(by_pass, 1)  # (1 or 2, B, D, L)
        return torch.lerp(velocities[-1], velocities[0], scale)

    return predict


def check_finite(latents: Tensor) -> None:
    if not latents.isfinite().all():
        raise FloatingPointError(
            "The model produced non-finite values. Lower guidance_scale, load it with "
            "dtype=torch.float32, or check that its weights are intact."
        )
