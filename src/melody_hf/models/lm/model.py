"""The semantic LM of the paper's Eq. 1: a LLaMA that writes semantic tokens after MuLan's 12.

Slot t of a window holds token t - 1 (or a start token) and predicts token t. To fill a gap, the
slots after the gap are moved to the front of the sequence and keep their rotary positions, so the
model sees what it must lead into and how far away that is.
"""

from typing import Any, NamedTuple

import torch
from diffusers.utils.accelerate_utils import apply_forward_hook
from torch import Tensor, nn
from transformers import AttentionInterface, LlamaConfig, LlamaModel, PreTrainedConfig

from melody_hf.attention import Rotation, attend, rotation
from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.models.base import LocalKernelsModel
from melody_hf.models.clock import BEAT_CLASSES, CLOCK_SIZE, clock_features
from melody_hf.models.conditions import Conditions
from melody_hf.models.mulan import MuLanTokens
from melody_hf.models.notes import NoteEncoder, PlayerEmbedding
from melody_hf.models.tokens import table_rows
from melody_hf.models.tracks import TrackEncoder


def _causal_attention(
    _: nn.Module, query: Tensor, key: Tensor, value: Tensor, *a: Any, **k: Any
) -> tuple[Tensor, None]:
    attended = attend(query.to(value.dtype), key.to(value.dtype), value, causal=True)
    return attended.transpose(1, 2), None


_ATTENTION = "melody_causal"
AttentionInterface.register(_ATTENTION, _causal_attention)


def causal_llama(config: PreTrainedConfig, vocab_size: int) -> LlamaModel:
    names = "hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads"
    sizes = {name: getattr(config, name) for name in names}
    return LlamaModel(LlamaConfig(vocab_size=vocab_size, attn_implementation=_ATTENTION, **sizes))


class SemanticLMConfig(PreTrainedConfig):
    """The defaults are the paper's."""

    model_type = "melody_semantic_lm"

    hidden_size: int = 1024  # the paper's 2048 would give 1.2B parameters, and not its 429.5M
    intermediate_size: int = 4096
    num_hidden_layers: int = 24
    num_attention_heads: int = 8
    vocab_size: int = 1024
    num_quantizers: int = 12
    codebook_size: int = 1024
    window_tokens: int = 250
    context_tokens: int = 187  # kept when the window moves on
    # If set, prefix tokens are embedded through MuLan's codebooks of this width, and their sum is
    # added to every slot: twelve fresh tables would memorise a small corpus.
    style_size: int = 0
    beat_clock: bool = False
    token_streams: int = 1  # see `tokens.py`; a slot predicts all of them at once
    plan_tracks: bool = False  # follow a plan; needs `beat_clock`
    note_tracks: bool = False  # play a score's notes; needs `plan_tracks`
    instruments: list[str] | None = None  # those that a plan may name; training finds them
    trained_with: dict[str, str] | None = None  # the `weights_id` of each model that made its data


class Prefix(NamedTuple):
    inputs: Tensor  # (B, 12, hidden)
    style: Tensor  # (B, 1, hidden), added to every slot


class SemanticLMOutput(NamedTuple):
    logits: Tensor  # (B, T, vocab_size)
    beat_logits: Tensor | None  # (B, BEAT_CLASSES)
    offsets: Tensor  # (B, T, hidden): the conditions, as the expert takes them


def _expert(size: int, vocab_size: int) -> nn.Module:
    """Predicts a token from its slot's conditions alone.

    The last token foretells the next so well that the LM is slow to learn what a plan adds.
    """
    layers = nn.LayerNorm(size), nn.Linear(size, size), nn.GELU(), nn.Linear(size, vocab_size)
    return nn.Sequential(*layers)


class SemanticLM(LocalKernelsModel):
    config_class = SemanticLMConfig
    main_input_name = "tokens"
    _supports_sdpa = True
    _no_split_modules = ("LlamaDecoderLayer",)

    def __init__(self, config: SemanticLMConfig) -> None:
        super().__init__(config)
        size, style_size, has_clock = config.hidden_size, config.style_size, config.beat_clock
        self.start_token = config.vocab_size
        prefix_rows = 0 if style_size else config.num_quantizers * config.codebook_size
        self.llama = causal_llama(config, config.vocab_size + 1 + prefix_rows)
        self.marks = nn.Embedding(2, size)  # "no prompt", and "this slot is after the gap"
        self.style_projection = nn.Linear(style_size, 2 * size) if style_size else None
        self.clock_projection = nn.Linear(CLOCK_SIZE, size, bias=False) if has_clock else None
        self.beat_head = nn.Linear(size, BEAT_CLASSES) if has_clock else None
        self.head = nn.Linear(size, config.vocab_size, bias=False)
        self.track_encoder = TrackEncoder(size) if config.plan_tracks else None
        self.expert = _expert(size, config.vocab_size) if config.plan_tracks else None
        self.note_encoder = NoteEncoder(size) if config.note_tracks else None
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        if isinstance(module, PlayerEmbedding):
            module.reset_parameters()
        else:
            super()._init_weights(module)

    @apply_forward_hook
    def embed_prefix(self, prompt: MuLanTokens, conditioned: Tensor | None = None) -> Prefix:
        """Rows where `conditioned` (B,) is false get a blank prefix, for guidance."""
        prompt = MuLanTokens(*(part.to(self.device) for part in prompt))
        if self.style_projection is None:
            tables = torch.arange(self.config.num_quantizers, device=prompt.codes.device)
            rows = self.start_token + 1 + tables * self.config.codebook_size + prompt.codes
            inputs = self.llama.embed_tokens(rows)
            style = torch.zeros_like(inputs[:, :1])
        else:
            partial_sums = prompt.vectors.cumsum(1).to(self.dtype)
            inputs, styles = self.style_projection(4 * partial_sums).chunk(2, -1)
            style = styles[:, -1:]
        if conditioned is None:
            conditioned = inputs.new_ones(1, dtype=torch.bool)
        kept = conditioned.to(self.device)[:, None, None]
        return Prefix(torch.where(kept, inputs, self.marks.weight[0]), style * kept)

    def slot_offsets(self, prefix: Prefix, clock: Tensor | None, count: int) -> Tensor:
        """(B, count, hidden): what each slot gets besides its token."""
        offsets = prefix.style.expand(-1, count, -1)
        if self.clock_projection is None or clock is None:
            return offsets
        seconds = torch.arange(count, device=clock.device) / TOKEN_RATE
        return offsets + self.clock_projection(clock_features(clock, seconds).to(self.dtype))

    def embed(self, conditions: Conditions, count: int) -> tuple[Prefix, Tensor]:
        """The prefix, and what each of `count` slots gets besides its token.

        They are on the LM's device, which need not be that of the other models.
        """
        prefix = self.embed_prefix(conditions.prompt, conditions.conditioned)
        conditions = conditions.to(self.device)
        offsets = self.slot_offsets(prefix, conditions.clock, count)
        if self.track_encoder is not None and conditions.tracks is not None:
            offsets = offsets + self.track_encoder(conditions.tracks)
        if self.note_encoder is not None and conditions.notes is not None:
            offsets = offsets + self.note_encoder(conditions.notes, conditions.known_parts)
        return prefix, offsets

    def embed_tokens(self, tokens: Tensor) -> Tensor:
        """(...) -> (..., hidden)."""
        if self.config.token_streams == 1:
            return self.llama.embed_tokens(tokens)
        rows = table_rows(tokens, self.config.vocab_size, self.config.token_streams)
        return self.llama.embed_tokens(rows).sum(-2)

    def expert_logits(self, conditions: Conditions, count: int) -> Tensor:
        """(B, count, vocab_size), with no regard to other tokens. Needs `plan_tracks`."""
        assert self.expert is not None
        logits = self.expert(self.embed(conditions, count)[1])
        return logits.to(conditions.prompt.codes.device, torch.float32)

    def arrange(
        self, tokens: Tensor, prefix: Prefix, offsets: Tensor, ahead: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Inputs (B, 12 + T, hidden), the last `ahead` (B,) slots first; and their times (B, T)."""
        count = tokens.shape[1]
        index = torch.arange(count, device=tokens.device)
        times = (index - ahead[:, None]) % count
        start = self.llama.embed_tokens(torch.full_like(tokens[:, :1], self.start_token))
        slots = torch.cat([start, self.embed_tokens(tokens[:, :-1])], 1) + offsets
        is_ahead = (index < ahead[:, None])[..., None]
        slots = slots.take_along_dim(times[..., None], 1) + is_ahead * self.marks.weight[1]
        return torch.cat([prefix.inputs.to(slots.dtype), slots], 1), times

    def positions(self, times: Tensor) -> Rotation:
        """Rotary positions (B, 12 + T, head size) of the prefix and of slots at `times`."""
        prefix = torch.arange(-self.config.num_quantizers, 0, device=times.device)
        head_size = self.config.hidden_size // self.config.num_attention_heads
        return rotation(torch.cat([prefix.expand(len(times), -1), times], 1), head_size)

    def _run(self, hidden: Tensor, times: Tensor) -> Tensor:
        positions = self.positions(times)
        # Not `self.llama`, which takes positions out of order for packed sequences.
        for layer in self.llama.layers:
            hidden = layer(hidden, position_embeddings=positions)
        return self.llama.norm(hidden)

    @apply_forward_hook
    def beat_logits(self, prompt: MuLanTokens) -> Tensor:
        """(B, BEAT_CLASSES): the tempo and metre that suit a prompt. Needs `beat_clock`."""
        assert self.beat_head is not None
        hidden = self._run(self.embed_prefix(prompt).inputs, prompt.codes[:, :0].to(self.device))
        return self.beat_head(hidden[:, -1]).float()

    def forward(
        self, tokens: Tensor, conditions: Conditions, ahead: Tensor | None = None
    ) -> SemanticLMOutput:
        """Logits for each of `tokens` (B, T), given those before it and the last `ahead` (B,)."""
        if ahead is None:
            ahead = tokens.new_zeros(len(tokens))
        return self.predict(tokens, *self.embed(conditions, tokens.shape[1]), ahead)

    def predict(
        self, tokens: Tensor, prefix: Prefix, offsets: Tensor, ahead: Tensor
    ) -> SemanticLMOutput:
        """`forward`, with the conditions as `embed` gives them."""
        inputs, times = self.arrange(tokens, prefix, offsets, ahead)
        hidden = self._run(inputs, times)
        first = self.config.num_quantizers
        in_order = hidden[:, first:].take_along_dim(times.argsort(1)[..., None], 1)
        beat_logits = None if self.beat_head is None else self.beat_head(hidden[:, first - 1])
        return SemanticLMOutput(self.head(in_order), beat_logits, offsets)
