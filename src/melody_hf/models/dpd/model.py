"""Dual-path diffusion: the velocity network v̂(z_noisy; c) of the paper's section 4.1."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from diffusers.configuration_utils import ConfigMixin, register_to_config
from diffusers.loaders import PeftAdapterMixin
from diffusers.models.modeling_utils import ModelMixin
from diffusers.utils import BaseOutput
from diffusers.utils.accelerate_utils import apply_forward_hook
from torch import Tensor, nn

from melody_hf.attention import Rotation, rotation
from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.models.clock import CLOCK_SIZE, clock_features
from melody_hf.models.conditions import Conditions
from melody_hf.models.dpd import blocks
from melody_hf.models.dpd.blocks import MLP, RMSNorm, TokenMemory
from melody_hf.models.dpd.segments import (
    column_positions,
    count_segments,
    overlap_add,
    sandglass_stride,
    segment,
)
from melody_hf.models.dpd.timbre import TimbreEncoder
from melody_hf.models.notes import NoteEncoder
from melody_hf.models.tokens import table_rows
from melody_hf.models.tracks import TrackEncoder

STUDENT_GAIN = 20  # so that a short run can make the mark as loud as the other conditions


@dataclass
class DualPathDiffusionOutput(BaseOutput):
    sample: Tensor  # (B, D, L) velocities


class WindowCondition(NamedTuple):
    """All that does not change from one sampling step to the next."""

    frames: Tensor  # (B, L or 1, hidden), added to the input
    pooled: Tensor  # (B, 1, hidden), for FiLM
    memories: list[TokenMemory | None]  # one for each block
    positions: list[Rotation]


class AngleEmbedding(nn.Module):
    """E_δ = MLP(cos δ ⊗ e_start + sin δ ⊗ e_end)."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.start, self.end = nn.Parameter(torch.randn(256)), nn.Parameter(torch.randn(256))
        self.mlp = MLP(256, size)

    def forward(self, angles: Tensor) -> Tensor:
        angles = angles[..., None]
        return self.mlp((angles.cos() * self.start + angles.sin() * self.end).to(self.start.dtype))


class DualPathDiffusionModel(ModelMixin, ConfigMixin, PeftAdapterMixin):
    """Predicts the velocity of latents, each frame at its own angle. Defaults are the paper's."""

    _no_split_modules = ("DualPathBlock",)

    @register_to_config
    def __init__(
        self,
        latent_channels: int = 16,
        hidden_size: int = 768,
        num_blocks: int = 8,
        # This width and the next two are not published: they give the published 296.6M.
        num_heads: int = 12,
        feed_forward_size: int = 3072,
        sru_size: int = 1120,
        segment_size: int = 64,
        vocab_size: int = 1024,
        frames_per_token: int = 10,
        window_tokens: int = 250,
        context_tokens: int = 187,  # kept from the last window when continuing: all but ⌈250 / 4⌉
        near_identity: bool = True,  # not in the paper; without it a short training run gives mush
        # Add each token to its own frames, which attention is slow to learn.
        aligned_tokens: bool = False,
        # Add MuLan's quantised embedding, for tokens that carry notes and not timbre.
        style_size: int = 0,
        beat_clock: bool = False,  # place onsets more finely than a token's 40 ms
        trained_with: dict[str, str] | None = None,  # the `weights_id` of its data's makers
        token_attention: bool = True,  # the paper's; `aligned_tokens` can do without it
        token_streams: int = 1,  # see `tokens.py`
        plan_tracks: bool = False,  # follow a plan; needs `beat_clock`
        instruments: list[str] | None = None,  # those that a plan may name; training finds them
        # Of a distilled model: the `num_inference_steps` and `guidance_scale` that it has learned.
        student: dict[str, float] | None = None,
        note_tracks: bool = False,  # play a score's notes; needs `plan_tracks`
        timbre_reference: bool = False,  # keep the sound of a reference, or of what is edited
    ) -> None:
        super().__init__()
        if segment_size % 2 or hidden_size % (2 * num_heads):
            raise ValueError(
                "segment_size must be even, and hidden_size a multiple of twice num_heads."
            )
        size = hidden_size
        self.angle_embedding = AngleEmbedding(size)
        self.token_embedding, self.token_mlp = nn.Embedding(vocab_size, size), MLP(size, size)
        per_token = frames_per_token * size
        self.align = nn.Linear(3 * size, per_token, bias=False) if aligned_tokens else None
        self.style_mlp = MLP(style_size, size) if style_size else None
        self.clock_projection = nn.Linear(CLOCK_SIZE, size, bias=False) if beat_clock else None
        self.input_projection = nn.Linear(latent_channels, size, bias=False)
        self.input_norm = RMSNorm(size)
        # As loud as the conditions.
        nn.init.normal_(self.input_projection.weight, std=1.5 * latent_channels**-0.5)
        self.blocks = nn.ModuleList()
        for number in range(1, num_blocks + 1):
            stride = sandglass_stride(number, num_blocks)
            coarse = blocks.CoarsePath(
                size, num_heads, feed_forward_size, stride, near_identity, token_attention
            )
            fine = blocks.FinePath(size, sru_size, near_identity)
            self.blocks.append(blocks.DualPathBlock(coarse, fine))
        self.output_norm = RMSNorm(size)
        self.output_projection = nn.Linear(size, latent_channels, bias=False)
        self.track_encoder = TrackEncoder(size) if plan_tracks else None
        self.note_encoder = NoteEncoder(size) if note_tracks else None
        self.timbre_encoder = TimbreEncoder(latent_channels, size) if timbre_reference else None
        self.student_mark = nn.Parameter(torch.zeros(size)) if student else None

    @property
    def dtype(self) -> torch.dtype:
        """diffusers' own searches every layer, which takes half a millisecond."""
        return self.angle_embedding.start.dtype

    @apply_forward_hook
    def condition(self, tokens: Tensor, conditions: Conditions | None = None) -> WindowCondition:
        """Encode a window's tokens (B, T) and conditions. Unconditional rows see only the clock."""
        conditions = conditions or Conditions()
        conditioned = conditions.conditioned
        if conditioned is None:
            conditioned = tokens.new_ones(len(tokens), dtype=torch.bool)
        rows = table_rows(tokens, self.config.vocab_size, self.config.token_streams)
        embedded = self.token_mlp(self.token_embedding(rows).sum(-2))  # E_ST
        pooled = embedded.mean(1, keepdim=True)
        frames = torch.zeros_like(pooled) if self.align is None else self._aligned(embedded)
        if self.style_mlp is not None and (style := conditions.style) is not None:
            timbre = self.style_mlp(style.to(self.dtype) * self.config.style_size**0.5)[:, None]
            frames = frames + timbre
            pooled = pooled + timbre
        if self.timbre_encoder is not None and conditions.timbre is not None:
            timbre = self.timbre_encoder(conditions.timbre)
            frames, pooled = frames + timbre, pooled + timbre
        if self.track_encoder is not None and conditions.tracks is not None:
            planned = self.track_encoder(conditions.tracks)
            frames = frames + planned.repeat_interleave(self.config.frames_per_token, 1)
        if self.note_encoder is not None and conditions.known_parts is not None:
            known = conditions.known_parts & conditioned[:, None, None]  # saves embedding the rest
            per_token = self.config.frames_per_token
            frames = frames + self.note_encoder(conditions.notes, known, per_token)
        frames = frames * conditioned[:, None, None]
        pooled = pooled * conditioned[:, None, None]
        if self.student_mark is not None and conditions.as_student is not None:
            mark = STUDENT_GAIN * self.student_mark * conditions.as_student[:, None, None]
            frames, pooled = frames + mark, pooled + mark
        if self.clock_projection is not None and conditions.clock is not None:
            per_token = self.config.frames_per_token
            places = torch.arange(tokens.shape[1] * per_token, device=tokens.device)
            features = clock_features(conditions.clock, places / (per_token * TOKEN_RATE))
            frames = frames + self.clock_projection(features.to(self.dtype))
        return WindowCondition(frames, pooled, *self._attention_inputs(embedded, conditioned))

    def _aligned(self, embedded: Tensor) -> Tensor:
        """(B, T, hidden) -> (B, L, hidden): each frame from its own token and the two beside it."""
        assert self.align is not None
        padded = F.pad(embedded, (0, 0, 1, 1))
        neighbours = torch.cat([padded[:, :-2], embedded, padded[:, 2:]], -1)
        return self.align(neighbours).reshape(len(embedded), -1, self.config.hidden_size)

    def _attention_inputs(
        self, embedded: Tensor, conditioned: Tensor
    ) -> tuple[list[TokenMemory | None], list[Rotation]]:
        """For each block: the tokens' keys and values, and its columns' rotary positions."""
        config, device, count = self.config, embedded.device, embedded.shape[1]

        def rotation_at(times: Tensor) -> Rotation:  # latents and tokens share one axis, in tokens
            return rotation(times[..., None], config.hidden_size // config.num_heads)

        if config.token_attention:  # a GPU makes the host wait for these
            with_tokens = conditioned.nonzero()[:, 0]
            without_tokens = (~conditioned).nonzero()[:, 0]
        token_positions = rotation_at(torch.arange(count, device=device) + 0.5)
        segments = count_segments(count * config.frames_per_token, config.segment_size)
        memories: list[TokenMemory | None] = []
        positions = []
        for coarse in self.blocks.modules():
            if not isinstance(coarse, blocks.CoarsePath):
                continue
            memories.append(None)
            if attention := coarse.cross_attention:
                keys, values = attention.keys_and_values(embedded[with_tokens], token_positions)
                keys, values = keys.transpose(1, 2), values.transpose(1, 2)
                memories[-1] = TokenMemory(keys, values, with_tokens, without_tokens)
            columns = column_positions(config.segment_size, segments, coarse.stride, device)
            positions.append(rotation_at(columns / config.frames_per_token))
        return memories, positions

    def forward(
        self,
        sample: Tensor,
        angles: Tensor,
        tokens: Tensor | WindowCondition,
        conditions: Conditions | None = None,
        return_dict: bool = True,
    ) -> DualPathDiffusionOutput | tuple[Tensor]:
        """Eq. 13. `sample` is (B, D, L), and `angles` broadcasts to (B, L).

        The result of `condition(tokens, conditions)` may stand in for both.
        """
        window = self.condition(tokens, conditions) if isinstance(tokens, Tensor) else tokens
        batch, _, length = sample.shape
        angle_embedding = self.angle_embedding(angles.expand(batch, length))
        projected = self.input_projection(sample.transpose(1, 2).to(self.dtype))
        hidden = self.input_norm(projected + angle_embedding + window.frames)
        segments = segment(hidden, self.config.segment_size)  # (B, K, S, hidden)
        count = segments.shape[2]
        starts = torch.arange(count, device=sample.device) * length // count
        modulation = (angle_embedding[:, starts] + window.pooled)[:, None]  # (B, 1, S, hidden)
        layers = zip(self.blocks, window.positions, window.memories, strict=True)
        for block, positions, memory in layers:
            segments = block(segments, positions, memory, modulation)
        hidden = self.output_norm(overlap_add(segments, length))
        velocity = self.output_projection(hidden).transpose(1, 2)
        return DualPathDiffusionOutput(sample=velocity) if return_dict else (velocity,)
