"""What the planner and the arranger share: a small LLaMA with a prompt added to every slot."""

import torch
from torch import Tensor, nn
from transformers import LlamaModel

from melody_hf.models.attention import Rotation, rotation
from melody_hf.models.base import LocalKernelsModel


class SentenceModel(LocalKernelsModel):
    main_input_name = "tokens"
    _supports_sdpa = True
    _no_split_modules = ("LlamaDecoderLayer",)
    llama: LlamaModel
    head: nn.Linear

    def embed(self, tokens: Tensor, prompt: Tensor) -> Tensor:
        """(B, T, ids of a token), and (B, hidden) -> (B, T, hidden)."""
        raise NotImplementedError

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
