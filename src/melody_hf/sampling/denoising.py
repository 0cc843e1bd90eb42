"""Eq. 9 with classifier-free guidance: from noise to the latents of one window."""

import copy
from collections.abc import Callable
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.kernels.precision import arithmetic
from melody_hf.models.codecs import Codec
from melody_hf.models.conditions import Conditions
from melody_hf.prompts.direction import make_direction
from melody_hf.sampling.state import LM_SHARE, Models, Playhead, Session
from melody_hf.sampling.windows import Passage, join
from melody_hf.scheduler import AngleScheduler

VelocityModel = Callable[[Tensor, Tensor], Tensor]  # of latents (B, D, L) and angles (L,)
STEP_TENSORS = ("latents", "prompt_embeds", "negative_prompt_embeds")


def denoise(
    session: Session,
    playhead: Playhead,
    before: Passage,
    noisy: Passage,
    after: Passage,
    start_angle: float,
) -> Passage:
    """Only the frames of `noisy` change. Those before and after stay clean, at angle zero."""
    models, settings = session.models, session.settings
    scheduler = copy.copy(models.scheduler)  # it keeps state between steps
    guidance, student = settings.guidance_scale, models.dpd.config.student
    is_student = bool(student) and student["num_inference_steps"] == settings.num_inference_steps
    if is_student:  # it has learned its teacher's guidance, and needs no second-order correction
        scheduler = AngleScheduler(scheduler.config.schedule)
        guidance /= student["guidance_scale"] or 1
    scheduler.set_timesteps(settings.num_inference_steps, models.device, start_angle)
    steps = len(scheduler.timesteps)
    tokens = join(before, noisy, after).tokens
    latents = noisy.latents
    first, frames = before.latents.shape[-1], latents.shape[-1]
    is_new = F.pad(latents.new_ones(frames), (first, after.latents.shape[-1]))

    predict, built_scale, built_direction = None, None, None
    for step, angle in enumerate(scheduler.timesteps):
        scale = guidance if step < settings.guided_share * steps else 1
        if predict is None or scale != built_scale or playhead.direction is not built_direction:
            conditions = playhead.conditions(
                -before.length, tokens.shape[1], scale != 1, models.dpd.config
            )
            if is_student:
                marks = tokens.new_ones(len(conditions.prompt.codes), dtype=torch.bool)
                conditions = replace(conditions, as_student=marks)
            predict = guided_velocity(models, tokens, conditions, scale)
            built_scale, built_direction = scale, playhead.direction
        window = torch.cat([before.latents, latents, after.latents], -1)
        velocity = predict(window, angle * is_new)[..., first : first + frames]
        velocity = confined(models.codec, velocity, latents, angle)
        latents = scheduler.step(velocity, angle, latents, return_dict=False)[0]
        latents = _call_hook(session, playhead, angle, latents)
        playhead.steps_taken += 1
        session.progress((1 - LM_SHARE) * noisy.length / TOKEN_RATE / steps)
    if not latents.isfinite().all():
        raise FloatingPointError(
            "The model produced non-finite values. Lower guidance_scale, load it with "
            "dtype=torch.float32, or check that its weights are intact."
        )
    return Passage(noisy.tokens, latents)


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
        with fast:
            results = [dpd(latents[outputs], angles, encoded).sample for outputs, encoded in calls]
        by_pass = [result.float().unflatten(0, (-1, size)) for result in results]
        velocities = torch.cat(by_pass, 1)  # (1 or 2, B, D, L)
        return torch.lerp(velocities[-1], velocities[0], scale)

    return predict


def _call_hook(session: Session, playhead: Playhead, angle: Tensor, latents: Tensor) -> Tensor:
    """Returns the latents. Changed embeddings count until the next cue of a timeline."""
    if session.on_step is None:
        return latents
    direction = playhead.direction
    embeds = direction.prompt_embeds, direction.negative_prompt_embeds
    tensors = dict(zip(STEP_TENSORS, [latents, *(each.clone() for each in embeds)], strict=True))
    tensors |= session.on_step(playhead.steps_taken, angle, tensors)
    latents, prompts, negatives = (tensors[name] for name in STEP_TENSORS)
    if not (prompts.equal(embeds[0]) and negatives.equal(embeds[1])):
        playhead.direction = make_direction(
            session.models.mulan,
            direction.seconds,
            prompts,
            negatives,
            direction.bpms,
            direction.texts,
            direction.names,
        )
    return latents
