"""The paper's Algorithms 1 and 2: from conditions to semantic tokens, and from those to latents.

Every task writes new music between a known passage before and a known passage after; either may be
empty. The work goes window by window, and in each only the new frames have an angle above zero.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.kernels.precision import autocast
from melody_hf.prompts.embeddings import Cue
from melody_hf.sampling.callbacks import call_step_hook
from melody_hf.sampling.conditioning import Conditioning, window_conditions
from melody_hf.sampling.denoising import (
    VelocityModel,
    check_finite,
    confined,
    guided_velocity,
    solver_for,
)
from melody_hf.sampling.session import Session
from melody_hf.sampling.timbre import TimbreMemory
from melody_hf.sampling.tokens import plan_gains, write_in_passes, write_window
from melody_hf.sampling.windows import Passage, join, plan_windows

# All that the models see of the past when the prompt changes. With more, they follow the past.
TOKENS_AT_CHANGE = 4
SHORTEST_SPAN = 25  # tokens
SCORED_CONTEXT = 25  # tokens; where the notes are known, the past need only give their sound
LM_SHARE = 0.3  # of the progress bar

Batch = Sequence[Conditioning]


class Original(NamedTuple):
    """Music whose latents, noised to `angle`, replace pure noise."""

    passage: Passage
    angle: float
    keeps_tokens: bool = True


def _window_sizes(config: Any, is_scored: bool) -> tuple[int, int, int]:
    """The `size`, `context` and `step` of `plan_windows`, for the model with `config`."""
    if not is_scored:
        return config.window_tokens, config.context_tokens, 1
    # In bf16 a CPU compiles kernels for each new length, which takes a third as long as a window.
    return config.window_tokens, min(SCORED_CONTEXT, config.context_tokens), SCORED_CONTEXT


class Sampler:
    """Goes through one batch from the second `start` on, after the music `before`."""

    def __init__(self, session: Session, start: float = 0.0, before: Passage | None = None) -> None:
        self.session = session
        self.seconds = start
        self._recent = before or session.empty_passage()  # a window's worth
        self._memories: list[TimbreMemory] = []  # each row's, if DPD reads a timbre
        self._given_cue: Cue | None = None  # the first row's present one
        self._cues: list[Cue] = []  # each row's, as a callback has left it
        self._steps_taken = 0

    def generate(
        self,
        batch: Batch,
        count: int,
        after: Passage | None = None,
        original: Original | None = None,
        noise: Tensor | None = None,
    ) -> Iterator[Passage]:
        """Algorithm 1: the next `count` tokens and their latents, a window at a time.

        They lead into `after`. `noise` (B, D, L) replaces the first frames of the noise drawn.
        """
        models, nothing = self.session.models, self.session.empty_passage()
        sizes = _window_sizes(models.dpd.config, batch[0].is_scored)
        angle = original.angle if original else math.pi / 2  # δ_T
        done = 0
        while done < count:
            span = self._begin_span(batch, count - done)
            ahead = after if after and done + span == count else nothing
            if original and original.keeps_tokens:
                tokens = original.passage.tokens[:, done : done + span]
                self.session.progress(LM_SHARE * span / TOKEN_RATE)
            else:
                tokens = self._write_tokens(batch, span, ahead.tokens)  # Eq. 1
            for window in plan_windows(self._recent.length, span, ahead.length, *sizes):
                latents = self._draw_noise(done, window.new, noise)  # z at δ_T
                if original:
                    clean = original.passage.part(done, done + window.new).latents
                    latents = models.scheduler.add_noise(clean, latents, angle)
                noisy = Passage(tokens[:, : window.new], latents)
                before, following = self._recent.tail(window.before), ahead.part(0, window.after)
                new = self._denoise(batch, before, noisy, following, angle)  # Algorithm 2
                self._recent = join(self._recent, new).tail(models.dpd.config.window_tokens)
                self.seconds += window.new / TOKEN_RATE
                tokens, done = tokens[:, window.new :], done + window.new
                yield new

    def _denoise(
        self, batch: Batch, before: Passage, noisy: Passage, after: Passage, start_angle: float
    ) -> Passage:
        """Algorithm 2. With nothing before or after, it is the loop of Algorithm 1."""
        session, models = self.session, self.session.models
        scheduler, scales, is_student = solver_for(models, session.settings, start_angle)
        tokens, latents = join(before, noisy, after).tokens, noisy.latents
        start = self.seconds - before.length / TOKEN_RATE
        first, frames = before.latents.shape[-1], latents.shape[-1]
        is_new = F.pad(latents.new_ones(frames), (first, after.latents.shape[-1]))
        middle = self.seconds + noisy.length / TOKEN_RATE / 2
        memories = list(zip(self._memories, batch, strict=False))
        timbres = [memory.timbre_at(row, middle) for memory, row in memories]

        @functools.lru_cache(1)  # the conditions are encoded once for all steps that share them
        def velocity_model(cues: tuple[Cue, ...], scale: float) -> VelocityModel:
            count, config = tokens.shape[1], models.dpd.config
            conditions = window_conditions(batch, cues, start, count, config, scale != 1, timbres)
            if is_student:
                marks = tokens.new_ones(len(conditions.prompt.codes), dtype=torch.bool)
                conditions = replace(conditions, as_student=marks)
            return guided_velocity(models, tokens, conditions, scale)

        for angle, scale in zip(scheduler.timesteps, scales, strict=True):
            predict = velocity_model(tuple(self._cues), scale)
            window = torch.cat([before.latents, latents, after.latents], -1)
            velocity = predict(window, angle * is_new)[..., first : first + frames]
            velocity = confined(models.codec, velocity, latents, angle)
            latents = scheduler.step(velocity, angle, latents, return_dict=False)[0]  # Eq. 9
            latents, self._cues = call_step_hook(
                session, self._steps_taken, angle, latents, self._cues
            )
            self._steps_taken += 1
            session.progress((1 - LM_SHARE) * noisy.length / TOKEN_RATE / len(scales))
        check_finite(latents)
        for (memory, row), own in zip(memories, latents, strict=False):
            memory.note(row, middle, own)
        return Passage(noisy.tokens, latents)

    def _write_tokens(self, batch: Batch, count: int, after: Tensor) -> Tensor:
        """The next tokens (B, count), which lead into `after`."""
        session, lm = self.session, self.session.models.lm
        is_in_passes = session.settings.lm_passes > 0 and batch[0].is_scored
        # A pass multiplies large matrices, and a row rounds the same way in any batch only alone.
        groups = [slice(i, i + 1) for i in range(len(batch))] if is_in_passes else [slice(None)]
        tokens, done = self._recent.tokens, 0
        sizes = _window_sizes(lm.config, is_in_passes)
        for window in plan_windows(self._recent.length, count, after.shape[1], *sizes):
            start = self.seconds + (done - window.before) / TOKEN_RATE
            uniform = session.draw(torch.rand, window.new, lm.config.vocab_size)
            before, gumbel = tokens[:, tokens.shape[1] - window.before :], -(-uniform.log()).log()
            new = []
            for rows in groups:
                own = before[rows], after[rows, : window.after], gumbel[rows]
                new.append(self._write(batch[rows], self._cues[rows], start, *own, is_in_passes))
            tokens, done = torch.cat([tokens, torch.cat(new)], 1), done + window.new
            session.progress(LM_SHARE * window.new / TOKEN_RATE)
        return tokens[:, self._recent.length :]

    def _write(
        self,
        batch: Batch,
        cues: Sequence[Cue],
        start: float,
        before: Tensor,
        after: Tensor,
        gumbel: Tensor,
        is_in_passes: bool,
    ) -> Tensor:
        """The new tokens of the window that begins at the second `start`."""
        models, settings = self.session.models, self.session.settings
        lm, known, count = models.lm, before.shape[1], gumbel.shape[1]
        slots, is_guided = known + count + after.shape[1] + 1, settings.lm_guidance_scale != 1
        conditions = window_conditions(batch, cues, start, slots, lm.config, is_guided)
        bias = None
        if (pull := settings.plan_guidance_scale - 1) and batch[0].plans:
            wanted = conditions.rows(torch.arange(len(batch), device=before.device))
            bias = pull * plan_gains(lm, wanted).narrow(1, known, count)
        arguments = lm, conditions, before, after, gumbel, settings, bias
        if not is_in_passes:
            return write_window(*arguments, is_fast=models.precision == "auto")
        # A GPU gains nothing from half precision here, and would round to other tokens.
        with autocast(models.device, models.precision if before.is_cpu else "fp32"):
            return write_in_passes(*arguments)

    def _begin_span(self, batch: Batch, limit: int) -> int:
        """Take up the cue that is due, and count the tokens until the next cue or stop."""
        cues = batch[0].cues
        waits = [self._tokens_until(cue.seconds) for cue in cues[1:]]
        due = sum(wait <= 0 for wait in waits)
        if cues[due] is not self._given_cue:
            if self._given_cue:
                self._recent = self._recent.tail(TOKENS_AT_CHANGE)
            if (config := self.session.models.dpd.config).timbre_reference:
                self._memories = [TimbreMemory(config.frames_per_token) for _ in batch]
            self._given_cue, self._cues = cues[due], [row.cues[due] for row in batch]
        limit = min([limit, *waits[due:]])
        # A stop that would leave a very short window is passed.
        stops = (self._tokens_until(seconds) for seconds in batch[0].stops)
        stop = next((tokens for tokens in stops if tokens >= SHORTEST_SPAN), limit)
        return stop if stop <= limit - SHORTEST_SPAN // 2 else limit

    def _tokens_until(self, seconds: float) -> int:
        return round((seconds - self.seconds) * TOKEN_RATE)

    def _draw_noise(self, first: int, count: int, given: Tensor | None) -> Tensor:
        """For `count` tokens. It is drawn even where it is given, so later draws stay the same."""
        config = self.session.models.dpd.config
        frames = config.frames_per_token
        noise = self.session.draw(torch.randn, config.latent_channels, count * frames)
        if given is not None:
            given = given[..., first * frames : (first + count) * frames]
            noise[..., : given.shape[-1]] = given
        return noise
