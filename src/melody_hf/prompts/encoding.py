"""Texts and reference clips to MuLan embeddings."""

from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from melody_hf.audio.blocks import scaled
from melody_hf.audio.loudness import gain_to_working_level
from melody_hf.models.mulan import MuLanModel, pool_states
from melody_hf.models.planner import Planner
from melody_hf.notices import warn
from melody_hf.prompts.advice import warn_of_limits
from melody_hf.prompts.facts import without_intensity, without_numbers
from melody_hf.prompts.forms import Blend
from melody_hf.prompts.tempo import split_tempo

LEAST_FAMILIAR = 0.3  # a cosine


@dataclass
class PromptEncoder:
    """Its embeddings are unit vectors (E,). It remembers its texts, so make one for each call."""

    tokenizer: PreTrainedTokenizerBase
    text_encoder: PreTrainedModel
    mulan: MuLanModel
    device: torch.device
    planner: Planner | None  # knows which texts the models were trained on,
    is_adapted: bool  # unless a LoRA has taught them more
    reads_tempo: bool  # a tempo in a text goes to the beat clock, and not to MuLan

    def __post_init__(self) -> None:
        self._words: dict[str, Tensor] = {}
        self._texts: dict[str, Tensor] = {}

    def fresh(self) -> "PromptEncoder":
        return replace(self)

    def split_tempo(self, blend: Blend) -> tuple[Blend, float | None]:
        return split_tempo(blend) if self.reads_tempo else (blend, None)

    def text(self, text: str, is_wanted: bool = True) -> Tensor:
        """Texts go one at a time: padding would make a text's embedding depend on its batch."""
        if text not in self._texts:
            pooled = self.pooled(text)
            is_english = is_wanted and warn_of_limits(text, self.tokenizer.tokenize)
            if is_english and not self.is_adapted and not self.is_familiar(text):
                warn(
                    f"The prompt {text!r:.80} is like nothing that this model was trained on, so "
                    "the music is a guess. Name a style, an instrument or a mood."
                )
            self._texts[text] = self.mulan.embed_text(pooled)[0]
        return self._texts[text]

    def is_familiar(self, text: str) -> bool:
        """Whether it is like some training caption. An untrained planner, or none, cannot tell."""
        likeness = float(self.planner.familiarity(self.pooled(text))) if self.planner else 0
        return not 0 < abs(likeness) < LEAST_FAMILIAR

    def pooled(self, text: str) -> Tensor:
        """The text encoder's one state (1, text_size) for the whole text."""
        words = self.words(text)
        return pool_states(self.text_encoder, words, torch.ones_like(words[..., 0]))

    def words(self, text: str) -> Tensor:
        """The text encoder's states (1, tokens, text_size)."""
        if text not in self._words:
            self._words[text] = self._read(text)
        return self._words[text]

    def _read(self, text: str) -> Tensor:
        tokenizer, encoder = self.tokenizer, self.text_encoder
        if tokenizer is None or encoder is None:
            raise ValueError(
                "This pipeline has no text encoder. Load it with one, or give prompt_embeds or "
                "reference_audio in place of a text."
            )
        text = text.encode(errors="replace").decode()  # the tokenizer refuses lone surrogates
        limit = min(tokenizer.model_max_length, encoder.config.max_position_embeddings)
        length = len(tokenizer(text, verbose=False).input_ids)
        if length > limit:
            warn(f"The prompt has {length} tokens; only the first {limit} are read.")
        inputs = tokenizer(text, truncation=True, max_length=limit, return_tensors="pt")
        ids, mask = inputs.input_ids.to(self.device), inputs.attention_mask.to(self.device)
        return encoder(input_ids=ids, attention_mask=mask).last_hidden_state.float()

    def audio(self, mono: np.ndarray) -> Tensor:
        """Of samples at `ANALYSIS_RATE`, at any level."""
        if not mono.size:
            mono = np.zeros(1, np.float32)
        levelled = torch.from_numpy(scaled(mono, gain_to_working_level(mono)))
        return self.mulan.embed_audio(levelled[None].to(self.device))[0]

    def blend(self, blend: Blend, is_wanted: bool = True) -> Tensor:
        """The weighted mean of the texts, or zeros. Lengths and chords are left to planning."""
        total = torch.zeros(self.mulan.config.embedding_size, device=self.device)
        for text, weight in blend.items():
            wanted = is_wanted and weight > 0
            if words := text if wanted or not self.planner else without_intensity(text):
                total += weight * self.text(without_numbers(words), wanted)
        return F.normalize(total, dim=0)
