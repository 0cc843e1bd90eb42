"""The arranger: a small LLaMA that writes each instrument's notes for a plan. Not in the paper.

It reads the prompt through the text encoder and not through MuLan, so it trains on scores alone.
"""

import torch.nn.functional as F
from diffusers.utils.accelerate_utils import apply_forward_hook
from torch import Tensor, nn
from transformers import PreTrainedConfig

from melody_hf.models.arranger.context import CONTEXT_SIZE
from melody_hf.models.arranger.notation import IDS, PLACE_SIZES
from melody_hf.models.lm.model import causal_llama
from melody_hf.models.sentences import SentenceModel


class ArrangerConfig(PreTrainedConfig):
    model_type = "melody_arranger"

    hidden_size: int = 128
    intermediate_size: int = 320
    num_hidden_layers: int = 4
    num_attention_heads: int = 4
    text_size: int = 384  # of the text encoder's states
    instruments: list[str] | None = None  # in the order of its context; training sets them
    trained_with: dict[str, str] | None = None  # its MuLan, if that trains the text encoder


class Arranger(SentenceModel):
    config_class = ArrangerConfig
    place_sizes, gains = tuple(PLACE_SIZES.values()), (12, 4)

    def __init__(self, config: ArrangerConfig) -> None:
        super().__init__(config)
        size = config.hidden_size
        self.llama = causal_llama(config, len(IDS))
        self.places = nn.Embedding(sum(self.place_sizes), size)
        self.from_text = nn.Linear(config.text_size, 2 * size, bias=False)
        self.from_context = nn.Linear(CONTEXT_SIZE, 2 * size)
        self.to_prompt = nn.Linear(2 * size, size)
        self.head = nn.Linear(size, len(IDS), bias=False)
        self.post_init()

    @apply_forward_hook
    def read(self, context: Tensor, text: Tensor) -> Tensor:
        """The prompt (B, hidden), from a `context_of` and a text's mean state, or else zeros."""
        context = context.to(self.device)  # an offloaded model has only now moved there
        text = 4 * F.normalize(text.to(self.device).float(), dim=-1)
        both = self.from_context(context.to(self.dtype)) + self.from_text(text.to(self.dtype))
        return self.to_prompt(F.gelu(both))
