"""What the planner and the arranger share: a small LLaMA with a prompt added to every slot."""

import itertools

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import LlamaModel

from melody_hf.attention import Rotation, rotation
from melody_hf.models.base import LocalKernelsModel


class SentenceModel(LocalKernelsModel):
    main_input_name = "tokens"
    _supports_sdpa = True
    _no_split_modules = ("LlamaDecoderLayer",)
    llama: LlamaModel
    places: nn.Embedding
    head: nn.Linear
    # A token's ids are that of its word, and then those of its place, which have these sizes.
    place_sizes: tuple[int, ...]
    gains: tuple[int, int]  # on both, so that an untrained prompt does not drown the tokens

    def table(self) -> tuple[Tensor, list[int]]:
        """A row for every id, and the first row of each kind of id. A token is its rows' sum."""
        words, places = (
            gain * layer(torch.arange(layer.num_embeddings, device=self.device))
            for gain, layer in zip(self.gains, (self.llama.embed_tokens, self.places), strict=True)
        )
        firsts = itertools.accumulate([0, len(words), *self.place_sizes[:-1]])
        return torch.cat([words, places]), list(firsts)

    def embed(self, tokens: Tensor, prompt: Tensor) -> Tensor:
        """(B, T, ids of a token), and (B, hidden) -> (B, T, hidden)."""
        rows, firsts = self.table()
        own = F.embedding(tokens + tokens.new_tensor(firsts), rows).sum(-2)
        return own + prompt[:, None].to(own.dtype)

    def positions(self, count: int, device: torch.device) -> Rotation:
        head_size = self.config.hidden_size // self.config.num_attention_heads
        return rotation(torch.arange(count, device=device)[None], head_size)

    def forward(self, tokens: Tensor, prompt: Tensor) -> Tensor:
        """Logits (B, T, V) for what follows each of `tokens`."""
        hidden = self.embed(tokens, prompt)
        positions = self.positions(hidden.shape[1], hidden.device)
        for layer in self.llama.layers:
            hidden = layer(hidden, position_embeddings=positions)
        return self.head(self.llama.norm(hidden))
