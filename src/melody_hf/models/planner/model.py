"""The planner: a small LLaMA that writes a plan after a prompt. Not in the paper.

The prompt is added to every slot: its MuLan embedding, and for an outline also a reading of its
words, since MuLan cannot tell "bass, no drums" from "drums, no bass".
"""

import torch
import torch.nn.functional as F
from diffusers.utils.accelerate_utils import apply_forward_hook
from torch import Tensor, nn
from transformers import PreTrainedConfig
from transformers import initialization as init

from melody_hf.models.lm.model import causal_llama
from melody_hf.models.planner.notation import IDS, PLACES
from melody_hf.models.sentences import SentenceModel


class PlannerConfig(PreTrainedConfig):
    model_type = "melody_planner"

    hidden_size: int = 192
    intermediate_size: int = 512
    num_hidden_layers: int = 3
    num_attention_heads: int = 4
    style_size: int = 128  # of MuLan's embedding
    text_size: int = 768  # of the text encoder's states
    num_topics: int = 256  # clusters of the captions, to notice a prompt that is like none
    instruments: list[str] | None = None  # those that it casts; training finds them
    trained_with: dict[str, str] | None = None  # the `weights_id` of its MuLan


class PromptReader(nn.Module):
    """A convolution over every three words in a row, then each feature's maximum."""

    def __init__(self, text_size: int, size: int) -> None:
        super().__init__()
        self.words = nn.Sequential(nn.LayerNorm(text_size), nn.Linear(text_size, size))
        self.phrases = nn.Linear(3 * size, 2 * size)
        self.output = nn.Linear(2 * size, size, bias=False)

    def forward(self, states: Tensor, mask: Tensor) -> Tensor:
        words = F.pad(self.words(states) * mask[..., None], (0, 0, 1, 1))
        features = self.phrases(torch.cat([words[:, :-2], words[:, 1:-1], words[:, 2:]], -1))
        return self.output((features.relu() * mask[..., None]).amax(1))


class Planner(SentenceModel):
    config_class = PlannerConfig
    place_sizes, gains = (PLACES,), (6, 6)
    topics: Tensor

    def __init__(self, config: PlannerConfig) -> None:
        super().__init__(config)
        size = config.hidden_size
        self.llama = causal_llama(config, len(IDS))
        self.places = nn.Embedding(PLACES, size)
        self.style_projection = nn.Linear(config.style_size, size)
        self.reader = PromptReader(config.text_size, size)
        self.head = nn.Linear(size, len(IDS), bias=False)
        self.register_buffer("topics", torch.empty(config.num_topics, config.text_size))
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if module is self:
            init.zeros_(self.topics)

    @apply_forward_hook
    def read(self, states: Tensor, mask: Tensor) -> Tensor:
        """Text states (B, words, text_size) -> (B, hidden). Zeros for a prompt with no words."""
        return self.reader(states.to(self.device, self.dtype), mask.to(self.device, torch.bool))

    @apply_forward_hook
    def embed_style(self, style: Tensor) -> Tensor:
        """MuLan's embeddings (B, E) -> (B, hidden). With a reading added, it is the prompt."""
        return self.style_projection(4 * style.to(self.device, self.dtype))

    def familiarity(self, pooled: Tensor) -> Tensor:
        """(B, text_size) -> (B,): the cosine to the nearest cluster of the training captions."""
        topics = F.normalize(self.topics.float(), dim=-1).to(pooled.device)
        return (F.normalize(pooled.float(), dim=-1) @ topics.T).amax(-1)
