"""Diffusion in angles: z_δ = cos δ · z + sin δ · ε, for δ from 0 (clean) to π/2 (noise)."""

import math
from dataclasses import dataclass

import torch
from diffusers.configuration_utils import ConfigMixin, register_to_config
from diffusers.schedulers.scheduling_utils import SchedulerMixin
from diffusers.utils import BaseOutput
from torch import Tensor


@dataclass
class AngleSchedulerOutput(BaseOutput):
    prev_sample: Tensor
    pred_original_sample: Tensor


def step_sizes(schedule: str, steps: int) -> Tensor:
    """ω_T … ω_1, which sum to π/2. Linear is Eq. 4: ω_t = π / 6T + 2πt / 3T(T + 1), large first."""
    t = torch.arange(steps, 0, -1, dtype=torch.float64)
    if schedule == "uniform":
        return torch.full_like(t, math.pi / (2 * steps))
    return math.pi / (6 * steps) + 2 * math.pi * t / (3 * steps * (steps + 1))


def chunk_angles(angles: Tensor, frames: int) -> Tensor:
    """Eq. 8: (B, M) -> (B, L). Chunk m covers the frames from ⌊(m - 1) L / M⌋ up to ⌊m L / M⌋."""
    edges = torch.arange(angles.shape[-1] + 1, device=angles.device) * frames // angles.shape[-1]
    return angles.repeat_interleave(edges.diff(), -1, output_size=frames)


def _per_frame(angles: Tensor | float, sample: Tensor) -> Tensor:
    """One angle, one a row (B,) or one a frame (B, L), shaped to broadcast over (B, D, L)."""
    angles = torch.as_tensor(angles, device=sample.device)
    return angles[:, None] if angles.ndim == 2 else angles.reshape(-1, *[1] * (sample.ndim - 1))


class AngleScheduler(SchedulerMixin, ConfigMixin):
    """The paper's DDIM sampler, whose timesteps are angles. `solver_order=2` needs fewer steps."""

    order = 1
    init_noise_sigma = 1.0

    @register_to_config
    def __init__(self, schedule: str = "linear", solver_order: int = 1) -> None:
        if schedule not in ("linear", "uniform"):
            raise ValueError(f'schedule must be "linear" or "uniform", not {schedule!r}.')
        if solver_order not in (1, 2):
            raise ValueError(f"solver_order must be 1 or 2, not {solver_order!r}.")
        # Diffusers would take a positional argument for unset.
        self.register_to_config(_use_default_values=[])
        self.set_timesteps(20)

    def set_timesteps(
        self,
        num_inference_steps: int,
        device: str | torch.device | None = None,
        start: float = math.pi / 2,
        end: float = 0.0,
    ) -> None:
        """Eq. 3: the angles at which the network is called, scaled to run from `start` to `end`."""
        if num_inference_steps < 1:
            raise ValueError(f"num_inference_steps must be at least 1, not {num_inference_steps}.")
        sizes = step_sizes(self.config.schedule, num_inference_steps)
        sizes = sizes * (start - end) / (math.pi / 2)
        self.num_inference_steps = num_inference_steps
        self.timesteps = (start - sizes.cumsum(0) + sizes).float().to(device)
        self.step_sizes = sizes.float().to(device)
        self._earlier: tuple[Tensor, Tensor] | None = None

    def scale_model_input(self, sample: Tensor, timestep: Tensor | float | None = None) -> Tensor:
        return sample

    def add_noise(
        self, original_samples: Tensor, noise: Tensor, timesteps: Tensor | float
    ) -> Tensor:
        """Eq. 2: z_δ = cos δ · z + sin δ · ε."""
        angles = _per_frame(timesteps, original_samples)
        return angles.cos() * original_samples + angles.sin() * noise

    def get_velocity(self, sample: Tensor, noise: Tensor, timesteps: Tensor | float) -> Tensor:
        """Eq. 5: v = cos δ · ε - sin δ · z."""
        angles = _per_frame(timesteps, sample)
        return angles.cos() * noise - angles.sin() * sample

    def step(
        self,
        model_output: Tensor,
        timestep: Tensor | float,
        sample: Tensor,
        return_dict: bool = True,
    ) -> AngleSchedulerOutput | tuple[Tensor, Tensor]:
        """Eq. 9: z_{δ-ω} = cos ω · z_δ - sin ω · v̂, where `timestep` δ is one of `timesteps`."""
        angle = torch.as_tensor(timestep, device=self.timesteps.device)
        index = (self.timesteps - angle).abs().argmin()
        size = self.step_sizes.gather(0, index[None])[0]  # MPS has no `take`
        previous = size.cos() * sample - size.sin() * model_output
        clean = angle.cos() * sample - angle.sin() * model_output
        if self.config.solver_order == 2:
            previous = previous + self._correction(angle, size, clean)
        return AngleSchedulerOutput(previous, clean) if return_dict else (previous, clean)

    def _correction(self, angle: Tensor, size: Tensor, clean: Tensor) -> Tensor | float:
        """Eq. 9 integrates d(z / sin δ) = ẑ d(cot δ) for a constant ẑ. This adds ẑ's slope."""
        earlier, self._earlier = self._earlier, (angle, clean)
        if earlier is None:
            return 0.0
        slope = torch.where(earlier[0] > angle, (earlier[1] - clean) / (earlier[0] - angle), 0)
        target = (angle - size).clamp(min=0)
        ratio = target.sin() / angle.sin().clamp(min=1e-6)
        return -slope * (size * target.cos() + torch.xlogy(target.sin(), ratio))
