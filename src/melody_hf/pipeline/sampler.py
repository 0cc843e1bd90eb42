"""The paper's Algorithms 1 and 2 as one sampler.

Every task writes new tokens and latents between a known passage before and a known passage after; either may be
empty. The work goes window by window, and in each window only the new frames have an angle other than zero.
"""

import copy
import functools
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from melody_hf.audio.beats import Beat
from melody_hf.models.clock import TOKEN_RATE, clock_at
from melody_hf.models.lm.decoding import write_tokens
from melody_hf.models.mulan import MuLanTokens
from melody_hf.pipeline.conditioning import Direction
from melody_hf.pipeline.settings import Settings, arithmetic
from melody_hf.pipeline.tempo import choose_beat, likeliest_octave

AFTER_TOKENS = 50  # how much of the passage after a gap the models see
TURN_TOKENS = 4  # all that they see of the past when the prompt changes: with more, they follow it and not the prompt
LM_SHARE = 0.3  # of the progress bar


class Passage(NamedTuple):
    tokens: Tensor  # (B, T)
    latents: Tensor  # (B, D, L), normalised

    @property
    def length(self) -> int:
        return self.tokens.shape[1]

    def part(self, start: int, stop: int) -> "Passage":
        frames = self.latents.shape[-1] // max(1, self.length)
        return Passage(
            self.tokens[:, start:stop], self.latents[..., start * frames : stop * frames]
        )

    def tail(self, count: int) -> "Passage":
        return self.part(max(0, self.length - count), self.length)


def join(*passages: Passage) -> Passage:
    return Passage(*(torch.cat(parts, -1) for parts in zip(*passages, strict=True)))


def plan_windows(
    before: int, count: int, after: int, window: int, context: int
) -> Iterator[tuple[int, int, int]]:
    """For each window that `count` new tokens need: how many it takes from before, writes, and takes from after."""
    after = min(after, AFTER_TOKENS, window // 4)
    while count:
        kept = min(before, context)
        room = window - max(kept, after + min(kept, after))
        new = (
            math.ceil(count / 2) if after and room < count < 2 * room else min(count, room)
        )  # room to lead into it
        ahead = after if new == count else 0
        yield min(before, context, window - new - ahead), new, ahead
        before, count = before + new, count - new


class Sampler:
    """One batch's way through a piece. It owns all the state, so that a pipeline can serve many at once."""

    def __init__(
        self,
        pipe: Any,
        settings: Settings,
        generators: list[torch.Generator],
        directions: list[Direction],
        progress: Callable[[float], Any] = lambda seconds: None,
    ) -> None:
        self.pipe, self.settings, self.generators, self.progress = (
            pipe,
            settings,
            generators,
            progress,
        )
        self.device, rows = pipe._execution_device, len(generators)
        self.scheduler = copy.copy(pipe.scheduler)
        self.direction, *self.coming = directions
        self.empty = self.recent = Passage(
            torch.zeros(rows, 0, dtype=torch.long, device=self.device),
            torch.zeros(rows, pipe.dpd.config.latent_channels, 0, device=self.device),
        )
        self.beats: list[Beat | None] = [None] * rows
        self.token_bias: Tensor | None = None  # (B, V), added to the LM's logits
        self.seconds = 0.0
        self.steps_taken = 0

    def start(
        self, seconds: float, before: Passage | None = None, beat: Beat | None = None
    ) -> None:
        """Move to `seconds` of the result. Music already there keeps its `beat`, unless a tempo is asked for."""
        while self.coming and self.coming[0].seconds <= seconds:
            self.direction = self.coming.pop(0)
        self.seconds, self.recent = seconds, before or self.empty
        self.beats = [beat] * len(self.generators)
        self._choose_beats(keep_unless_asked=before is not None)

    def beat_logits(self) -> Tensor:
        return self.pipe.lm.beat_logits(self.direction.prompt).cpu()

    def _choose_beats(self, keep_unless_asked: bool) -> None:
        if self.pipe.lm.config.beat_clock:
            rows = zip(
                self.beat_logits(), self.generators, self.direction.bpms, self.beats, strict=True
            )
            self.beats = [
                likeliest_octave(logits, beat)
                if keep_unless_asked and bpm is None
                else choose_beat(logits, generator, self.seconds, bpm, beat)
                for logits, generator, bpm, beat in rows
            ]

    def play(
        self,
        count: int,
        after: Passage | None = None,
        source: Passage | None = None,
        angle: float = math.pi / 2,
        keep_beat: bool = False,
    ) -> Iterator[Passage]:
        """The next `count` tokens' worth, a window at a time.

        With a `source`, its tokens stand in for the LM's, and its latents, noised to `angle`, for pure noise.
        """
        config, done = self.pipe.dpd.config, 0
        while done < count:
            span = self._follow_directions(count - done, keep_beat)
            following = after if after is not None and done + span == count else self.empty
            tokens = (
                self._write(span, following.tokens)
                if source is None
                else source.tokens[:, done : done + span]
            )
            plan = plan_windows(
                self.recent.length,
                span,
                following.length,
                config.window_tokens,
                config.context_tokens,
            )
            for kept, new, ahead in plan:
                noisy = self._draw(
                    torch.randn, (config.latent_channels, new * config.frames_per_token)
                )
                if source is not None:
                    noisy = self.scheduler.add_noise(
                        source.part(done, done + new).latents, noisy, angle
                    )
                    self.progress(LM_SHARE * new / TOKEN_RATE)
                self.scheduler.set_timesteps(self.settings.num_inference_steps, self.device, angle)
                fresh = self._denoise(
                    self.recent.tail(kept),
                    Passage(tokens[:, :new], noisy),
                    following.part(0, ahead),
                )
                self.recent = join(self.recent, fresh).tail(config.window_tokens)
                self.seconds += new / TOKEN_RATE
                tokens, done = tokens[:, new:], done + new
                yield fresh

    def _follow_directions(self, limit: int, keep_beat: bool) -> int:
        """Turn to the direction that is due, and return how many tokens it holds for."""
        while self.coming:
            if (until := round((self.coming[0].seconds - self.seconds) * TOKEN_RATE)) > 0:
                return min(limit, until)
            self.direction, self.recent = self.coming.pop(0), self.recent.tail(TURN_TOKENS)
            if not keep_beat:
                self._choose_beats(keep_unless_asked=False)
        return limit

    def _draw(self, distribution: Callable[..., Tensor], shape: tuple[int, ...]) -> Tensor:
        return torch.stack(
            [distribution(shape, generator=g, device="cpu") for g in self.generators]
        ).to(self.device)

    def _clock(self, tokens_from_now: int) -> Tensor:
        seconds = self.seconds + tokens_from_now / TOKEN_RATE
        return torch.stack([clock_at(beat, seconds) for beat in self.beats]).to(self.device)

    def _guided(self, scale: float) -> tuple[MuLanTokens, Tensor]:
        """The prompts and which of them count: B rows, or under guidance 2B, with what to steer away from last."""
        _, _, prompt, negative, has_negative, _ = self.direction
        present = torch.ones_like(has_negative)
        if scale == 1:
            return prompt, present
        both = MuLanTokens(
            *(torch.cat(pair) for pair in zip(prompt, negative or prompt, strict=True))
        )
        return both, torch.cat([present, has_negative])

    def _write(self, count: int, after: Tensor) -> Tensor:
        """Eq. 1: the LM's next `count` tokens."""
        lm, sampling, pack = self.pipe.lm, self.settings.tokens, self.pipe.precision == "auto"
        prefix = lm.embed_prefix(*self._guided(sampling.guidance_scale))
        tokens, known = self.recent.tokens, self.recent.length
        for kept, new, ahead in plan_windows(
            known, count, after.shape[1], lm.config.window_tokens, lm.config.context_tokens
        ):
            first = tokens.shape[1] - kept
            gumbel = -(-self._draw(torch.rand, (new, lm.config.vocab_size)).log()).log()
            if self.token_bias is not None:
                gumbel += self.token_bias[:, None]
            clock = self._clock(first - known)
            fresh = write_tokens(
                lm, prefix, clock, tokens[:, first:], after[:, :ahead], gumbel, sampling, pack
            )
            tokens = torch.cat([tokens, fresh], 1)
            self.progress(LM_SHARE * new / TOKEN_RATE)
        return tokens[:, known:]

    def _denoise(self, before: Passage, noisy: Passage, after: Passage) -> Passage:
        """Eq. 9 at each angle, for the new frames only. The known ones stay clean, at angle zero."""
        first, latents = before.latents.shape[-1], noisy.latents
        is_new = F.pad(latents.new_ones(latents.shape[-1]), (first, after.latents.shape[-1]))
        tokens, clock = join(before, noisy, after).tokens, self._clock(-before.length)
        fast = arithmetic(self.pipe.dpd, self.device, self.pipe.precision)
        model_at = functools.cache(functools.partial(self._velocity_model, fast, tokens, clock))
        guided_steps = self.settings.guided_share * len(self.scheduler.timesteps)
        for step, angle in enumerate(self.scheduler.timesteps):
            predict = model_at(self.settings.guidance_scale if step < guided_steps else 1)
            velocity = predict(
                torch.cat([before.latents, latents, after.latents], -1), angle * is_new
            )
            latents = self.scheduler.step(
                velocity[..., first : first + latents.shape[-1]], angle, latents
            ).prev_sample
            if callback := self.settings.callback_on_step_end:
                changed = callback(self.pipe, self.steps_taken, angle, {"latents": latents})
                latents = (changed or {}).get("latents", latents)
            self.steps_taken += 1
            self.progress(
                (1 - LM_SHARE) * noisy.length / TOKEN_RATE / len(self.scheduler.timesteps)
            )
        if not latents.isfinite().all():
            raise FloatingPointError(
                "The model produced non-finite values. Lower guidance_scale, load it with dtype=torch.float32, "
                "or check that its weights are intact."
            )
        return Passage(noisy.tokens, latents)

    def _velocity_model(
        self, fast: AbstractContextManager[Any], tokens: Tensor, clock: Tensor, scale: float
    ) -> Callable[[Tensor, Tensor], Tensor]:
        """v = v_uncond + scale (v_cond - v_uncond), with both passes in one batch and the conditions encoded once."""
        dpd, batch = self.pipe.dpd, len(tokens)
        prompt, present = self._guided(scale)
        # One row already fills a CPU's cores, and alone it rounds the same way in any batch.
        size = 1 if self.device.type == "cpu" else batch
        groups = torch.arange(len(present), device=self.device).view(-1, batch).split(size, 1)
        passes = []
        with fast:
            for group in groups:
                rows, own = group.flatten(), group.flatten() % batch
                passes.append(
                    (
                        own,
                        dpd.condition(
                            tokens[own], prompt.vectors[rows].sum(1), clock[own], present[rows]
                        ),
                    )
                )

        def predict(latents: Tensor, angles: Tensor) -> Tensor:
            with fast:
                outputs = [
                    dpd(latents[own], angles, condition).sample.float() for own, condition in passes
                ]
            velocities = torch.cat(
                [output.unflatten(0, (-1, size)) for output in outputs], 1
            )  # (1 or 2, B, D, L)
            return torch.lerp(velocities[-1], velocities[0], scale)

        return predict
