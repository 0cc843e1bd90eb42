"""Texts and reference clips to MuLan embeddings."""

import warnings

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from melody_hf.audio.loudness import gain_to_working_level
from melody_hf.models.mulan import MuLanModel, pool_text
from melody_hf.prompts.forms import Blend
from melody_hf.prompts.spelling import respell


class PromptEncoder:
    """Every method gives a unit vector (E,). It remembers its texts, so make one for each call."""

    def __init__(
        self,
        tokenizer: PreTrainedTokenizerBase,
        text_encoder: PreTrainedModel,
        mulan: MuLanModel,
        device: torch.device,
    ) -> None:
        self.tokenizer, self.text_encoder, self.mulan = tokenizer, text_encoder, mulan
        self.device = device
        self._texts: dict[str, Tensor] = {}

    def fresh(self) -> "PromptEncoder":
        return PromptEncoder(self.tokenizer, self.text_encoder, self.mulan, self.device)

    def text(self, text: str) -> Tensor:
        """Texts go one at a time: padding would make a text's embedding depend on its batch."""
        if text not in self._texts:
            self._texts[text] = self._embed(text)
        return self._texts[text]

    def _embed(self, text: str) -> Tensor:
        tokenizer, encoder = self.tokenizer, self.text_encoder
        if tokenizer is None or encoder is None:
            raise ValueError(
                "This pipeline has no text encoder. Load it with one, or give prompt_embeds or "
                "reference_audio in place of a text."
            )
        text = text.encode(errors="replace").decode()  # the tokenizer refuses lone surrogates
        text = respell(text, self.mulan.config.lexicon, tokenizer)
        limit = min(tokenizer.model_max_length, encoder.config.max_position_embeddings)
        length = len(tokenizer(text, verbose=False).input_ids)
        if length > limit:
            message = f"The prompt has {length} tokens; only the first {limit} are read."
            warnings.warn(message, stacklevel=2)
        inputs = tokenizer(text, truncation=True, max_length=limit, return_tensors="pt")
        inputs = inputs.to(self.device)
        pooled = pool_text(encoder, inputs.input_ids, inputs.attention_mask)
        return self.mulan.embed_text(pooled)[0]

    def audio(self, mono: np.ndarray) -> Tensor:
        """Of samples at `ANALYSIS_RATE`, at any level."""
        if not mono.size:
            mono = np.zeros(1, np.float32)
        levelled = torch.from_numpy(mono * np.float32(gain_to_working_level(mono)))
        return self.mulan.embed_audio(levelled[None].to(self.device))[0]

    def blend(self, blend: Blend) -> Tensor:
        """The weighted mean of the texts; all zeros if there are none."""
        total = torch.zeros(self.mulan.config.embedding_size, device=self.device)
        for text, weight in blend.items():
            total += weight * self.text(text)
        return F.normalize(total, dim=0)
