"""The planner: a small LLaMA that writes a plan after a prompt. Not in the paper.

Its first slot holds the prompt's MuLan embedding. For an outline, a few more hold a reading of the
prompt's words: one pooled vector cannot tell "bass, no drums" from "drums, no bass".
"""

import torch
import torch.nn.functional as F
from diffusers.utils.accelerate_utils import apply_forward_hook
from torch import Tensor, nn
from transformers import LlamaConfig, LlamaModel, PreTrainedConfig
from transformers import initialization as init

from melody_hf.models.attention import Rotation, rotation
from melody_hf.models.base import LocalKernelsModel
from melody_hf.models.lm.model import CAUSAL_ATTENTION
from melody_hf.models.planner.notation import IDS, PLACES


class PlannerConfig(PreTrainedConfig):
    model_type = "melody_planner"

    hidden_size: int = 192
    intermediate_size: int = 512
    num_hidden_layers: int = 3
    num_attention_heads: int = 4
    style_size: int = 128  # of MuLan's embedding
    text_size: int = 768  # of the text encoder's states
    reading_slots: int = 6
    num_topics: int = 256  # clusters of the captions, to notice a prompt that is like none
    instruments: list[str] | None = None  # those that it casts; training finds them
    trained_with: dict[str, str] | None = None  # the `weights_id` of its MuLan


class PromptReader(nn.Module):
    """Each slot, with each head, takes a weighted mean of the words."""

    def __init__(self, text_size: int, size: int, slots: int, heads: int) -> None:
        super().__init__()
        self.slots, self.heads = slots, heads
        self.words = nn.Sequential(
            nn.LayerNorm(text_size), nn.Linear(text_size, 2 * size), nn.GELU()
        )
        self.to_scores, self.to_values = (
            nn.Linear(2 * size, slots * heads),
            nn.Linear(2 * size, size),
        )

    def forward(self, states: Tensor, mask: Tensor) -> Tensor:
        words = self.words(states)
        scores = self.to_scores(words).float().masked_fill(~mask[..., None], -1e9)
        weights = scores.softmax(1).unflatten(-1, (self.slots, self.heads))
        values = self.to_values(words).unflatten(-1, (self.heads, -1))
        return torch.einsum("bwsh,bwhd->bshd", weights.to(values.dtype), values).flatten(2)


class Planner(LocalKernelsModel):
    config_class = PlannerConfig
    main_input_name = "tokens"
    _supports_sdpa = True
    _no_split_modules = ("LlamaDecoderLayer",)
    topics: Tensor

    def __init__(self, config: PlannerConfig) -> None:
        super().__init__(config)
        size, heads = config.hidden_size, config.num_attention_heads
        llama = LlamaConfig(
            vocab_size=len(IDS),
            hidden_size=size,
            intermediate_size=config.intermediate_size,
            num_hidden_layers=config.num_hidden_layers,
            num_attention_heads=heads,
            attn_implementation=CAUSAL_ATTENTION,
        )
        self.llama = LlamaModel(llama)
        self.places = nn.Embedding(PLACES, size)
        self.style_projection = nn.Linear(config.style_size, size)
        self.reader = PromptReader(config.text_size, size, config.reading_slots, heads)
        self.head = nn.Linear(size, len(IDS), bias=False)
        self.register_buffer("topics", torch.empty(config.num_topics, config.text_size))
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if module is self:
            init.zeros_(self.topics)

    @apply_forward_hook
    def read(self, states: Tensor, mask: Tensor) -> Tensor:
        """The text encoder's states (B, words, text_size) -> (B, reading_slots, hidden).

        A prompt with no words, such as a reference clip, has a reading of zeros.
        """
        return self.reader(states.to(self.dtype), mask.bool())

    @apply_forward_hook
    def embed_style(self, style: Tensor) -> Tensor:
        """MuLan's embeddings (B, E) -> (B, 1, hidden)."""
        return self.style_projection(4 * style.to(self.dtype))[:, None]

    def embed(self, tokens: Tensor) -> Tensor:
        """(..., 2) pairs of `Token.ids` -> (..., hidden)."""
        return self.llama.embed_tokens(tokens[..., 0]) + self.places(tokens[..., 1])

    def positions(self, count: int, device: torch.device) -> Rotation:
        head_size = self.config.hidden_size // self.config.num_attention_heads
        return rotation(torch.arange(count, device=device)[None], head_size)

    def familiarity(self, pooled: Tensor) -> Tensor:
        """(B, text_size) -> (B,): the cosine to the nearest cluster of the training captions."""
        topics = F.normalize(self.topics.float(), dim=-1).to(pooled.device)
        return (F.normalize(pooled.float(), dim=-1) @ topics.T).amax(-1)

    def forward(self, tokens: Tensor, style: Tensor, reading: Tensor | None = None) -> Tensor:
        """Logits (B, T, V) for what follows each of `tokens` (B, T, 2)."""
        parts = [
            self.embed_style(style),
            *([] if reading is None else [reading]),
            self.embed(tokens),
        ]
        hidden = torch.cat([part.to(parts[-1].dtype) for part in parts], 1)
        positions = self.positions(hidden.shape[1], hidden.device)
        for layer in self.llama.layers:
            hidden = layer(hidden, position_embeddings=positions)
        return self.head(self.llama.norm(hidden[:, -tokens.shape[1] :]))
