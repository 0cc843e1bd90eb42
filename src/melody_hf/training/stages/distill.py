"""Distillation: DPD learns to do in one or two unguided steps what takes it many guided ones.

The student is a second mode of the same network, which one vector switches on. So the checkpoint
does not grow, and any other number of steps still runs the ordinary sampler. Not in the paper.
"""

import copy
import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from melody_hf.checks import check_count
from melody_hf.models.conditions import Conditions
from melody_hf.pipeline.melody import MeLoDyPipeline
from melody_hf.sampling.denoising import confined
from melody_hf.sampling.settings import Settings
from melody_hf.scheduler import AngleScheduler
from melody_hf.training.stage import Batch, Draw, Recipe
from melody_hf.training.stages.dpd import (
    BASE_STUDENT,
    MINI_WINDOWS,
    SMALL_WINDOWS,
    DiffusionStage,
    compile_blocks,
    with_student,
)
from melody_hf.training.stages.vae import spectral_losses
from melody_hf.training.windows import masked_mean

VARIATIONS = 0.15  # the share of steps that start below pure noise, as `vary` does
LOWEST_START = 0.3
ORDINARY_EVERY = 3  # one example in so many also holds the ordinary mode to the teacher
# Those of DPD's own options that also apply to a student.
WINDOW_OPTIONS = {
    name: DiffusionStage.option_defaults[name]
    for name in ("text_share", "whole_every", "corruption", "estimate_plans", "repeat_unplanned")
}


class DistillationStage(DiffusionStage):
    """Options:
    student_steps: 1 or 2. The pipeline then takes that many by default.
    student_from: a distilled pipeline that this DPD was fine-tuned from, for a head start.
    teacher_steps: in all; 0 is the pipeline's default. Its guidance is the pipeline's.
    heard: for a codec of magnitudes, the weight of the error in the decoded log-mel spectra.
    The others are those of train_dpd.py.
    """

    name = "distill"
    outdates_student: ClassVar = False
    kinds: ClassVar = {"whole": 0.4, "continuation": 0.45, "inpainting": 0.15}
    recipes: ClassVar = {
        "paper": Recipe(96, 2e-4, 20_000, 10.0, options={"student_steps": 2, "teacher_steps": 6}),
        "mini": Recipe(5, 2e-3, 1500, 10.0, "muon", options=MINI_WINDOWS | {"heard": 0.3}),
        "small": Recipe(6, 3e-3, 1500, 10.0, "muon", options=SMALL_WINDOWS | {"heard": 0.3}),
        "base": Recipe(6, 2.5e-3, 1500, 10.0, "muon", options=BASE_STUDENT | {"heard": 0.3}),
        "tiny": Recipe(4, 2e-2, 20, 2.0, warmup_steps=2, options={"text_share": 0.5}),
    }
    option_defaults: ClassVar = {
        "student_steps": 1,
        "student_from": "",
        "teacher_steps": 0,
        "heard": 0.0,
        **WINDOW_OPTIONS,
    }
    fixed_options: ClassVar = DiffusionStage.option_defaults
    published: ClassVar = {}

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        pipe = self.pipe
        check_count("--student_steps", self.options["student_steps"], 1, 2)
        check_count("--teacher_steps", self.options["teacher_steps"], 0)
        if self.options["heard"] and pipe.vae.has_phase:
            raise ValueError("--heard needs a codec of magnitudes. Give --heard 0 for this one.")
        self.settings = Settings(**pipe.config.defaults or {})
        self.steps = self.options["student_steps"]
        teacher_steps = self.options["teacher_steps"] or self.settings.num_inference_steps
        self.lessons = math.ceil(teacher_steps / self.steps)  # the teacher's for one of ours
        self._teacher = [copy.deepcopy(self.dpd).eval().requires_grad_(False)]  # no submodule
        student = {
            "num_inference_steps": self.steps,
            "guidance_scale": self.settings.guidance_scale,
        }
        self.dpd = with_student(self.dpd, student)
        if earlier := self.options["student_from"]:
            self._take_mark(earlier)
        self.pipe.register_modules(dpd=self.dpd)
        self.loss_weights = {"student": 1.0, "ordinary": 1.0, "heard": self.options["heard"]}
        if self.options["heard"]:  # in a list, as the teacher is
            self._decoder = [copy.deepcopy(pipe.vae.decoder).requires_grad_(False)]

    def _take_mark(self, name: str) -> None:
        """Fine-tuning drops the vector, but much of what it switched on is still in the weights."""
        mark = MeLoDyPipeline.from_pretrained(name).dpd.student_mark
        if mark is None or len(mark) != self.dpd.config.hidden_size:
            fault = "is not distilled" if mark is None else "has a DPD of another width"
            raise ValueError(
                f"--student_from {name} {fault}. Name the distilled pipeline that this one was "
                "fine-tuned from, or leave the flag out."
            )
        self.dpd.load_state_dict({"student_mark": mark}, strict=False)

    def example(self, draw: Draw) -> Batch:
        """All the examples of a step take the same one of the student's steps."""
        shared = np.random.default_rng(draw.step)
        start = math.pi / 2
        if shared.random() < VARIATIONS:
            start = shared.uniform(LOWEST_START, start)
        batch = super().example(draw)
        lesson = torch.tensor([[start, shared.integers(self.steps)]])
        return batch | {"lesson": lesson.expand(len(batch["latents"]), -1)}

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        start, index = batch["lesson"][0].tolist()
        schedule = AngleScheduler(self.pipe.scheduler.config.schedule)
        schedule.set_timesteps(self.steps, start=start)
        angle, size = float(schedule.timesteps[int(index)]), float(schedule.step_sizes[int(index)])
        is_new, conditions = batch["angles"] > 0, self.windows.conditions(batch)
        latents = self.pipe.vae.normalize(batch["latents"])
        noisy = schedule.add_noise(latents, batch["noise"], angle * is_new)
        taught = self._taught(noisy, is_new, batch["tokens"], conditions, angle, size, int(index))
        target = (math.cos(size) * noisy - taught) / math.sin(size)  # Eq. 9, solved for v
        as_student = replace(conditions, as_student=torch.ones_like(batch["conditioned"]))
        predicted = self.dpd(noisy, angle * is_new, batch["tokens"], conditions=as_student).sample
        errors = (predicted.float() - target).square().mean(1)
        few = {name: tensor[::ORDINARY_EVERY] for name, tensor in batch.items()}
        losses = {"student": masked_mean(errors, is_new), "ordinary": self._drift(few)}
        if self.options["heard"]:
            clean = (math.cos(angle) * noisy - math.sin(angle) * v for v in (target, predicted))
            losses["heard"] = self._heard(*(torch.where(is_new[:, None], c, noisy) for c in clean))
        return losses

    def _heard(self, wanted: Tensor, made: Tensor) -> Tensor:
        """Most of the latents' error is not heard, and the little that sets the timbre is."""
        decoder, vae = self._decoder[0].to(made.device), self.pipe.vae
        spectra = [decoder(vae.denormalize(latents)).float() for latents in (wanted, made)]
        return spectral_losses(*spectra)["log_mel"]

    def compile_parts(self) -> None:
        for dpd in (self.dpd, *self._teacher):
            compile_blocks(dpd)

    def _drift(self, batch: Batch) -> Tensor:
        """How far the ordinary mode is from the teacher.

        The loss of Eq. 6 would hold it too, but its noise is ten times the student's whole error.
        """
        angles, conditions = batch["angles"], self.windows.conditions(batch)
        latents = self.pipe.vae.normalize(batch["latents"])
        inputs = self.pipe.scheduler.add_noise(latents, batch["noise"], angles), angles
        with torch.no_grad():
            target = self._teacher[0](*inputs, batch["tokens"], conditions=conditions).sample
        predicted = self.dpd(*inputs, batch["tokens"], conditions=conditions).sample
        return masked_mean((predicted.float() - target.float()).square().mean(1), angles > 0)

    @torch.no_grad()
    def _taught(
        self,
        latents: Tensor,
        is_new: Tensor,
        tokens: Tensor,
        conditions: Conditions,
        start: float,
        size: float,
        index: int,
    ) -> Tensor:
        """Where the teacher's steps lead, over the student's step `index`."""
        teacher, scheduler = self._teacher[0].to(latents.device), copy.copy(self.pipe.scheduler)
        scheduler.set_timesteps(self.lessons, latents.device, start, max(0.0, start - size))
        unprompted = replace(conditions, conditioned=torch.zeros_like(is_new[:, 0]))
        wanted = teacher.condition(tokens, conditions)
        avoided = teacher.condition(tokens, unprompted)
        scale, guided = self.settings.guidance_scale, self.settings.guided_share * self.steps
        for step, angle in enumerate(scheduler.timesteps, index * self.lessons):
            velocity = teacher(latents, angle * is_new, wanted).sample.float()
            if scale != 1 and step < guided * self.lessons:
                without = teacher(latents, angle * is_new, avoided).sample.float()
                velocity = torch.lerp(without, velocity, scale)
            velocity = confined(self.pipe.vae, velocity, latents, angle)
            stepped = scheduler.step(velocity, angle, latents, return_dict=False)[0]
            latents = torch.where(is_new[:, None], stepped, latents)
        return latents
