"""Prompts and reference clips to MuLan tokens."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from melody_hf.audio.loudness import TARGET_RMS, rms
from melody_hf.audio.read import Audio
from melody_hf.audio.resample import resample
from melody_hf.models.mulan import SAMPLE_RATE, MuLanTokens, pool_text
from melody_hf.pipeline.prompts import Blend, split_tempo
from melody_hf.pipeline.spelling import respell

SILENCE = 1e-5  # RMS; levelling anything quieter would only raise noise
AVOIDANCE = 0.6  # how much of what a prompt shares with its negative is taken out: guidance alone barely moves it


class Direction(NamedTuple):
    """What a batch of rows is asked to play, from `seconds` on."""

    seconds: float
    embeddings: Tensor  # (B, E)
    prompt: MuLanTokens
    negative: MuLanTokens | None
    has_negative: Tensor  # (B,)
    bpms: list[float | None]


def to_mono(audio: Audio) -> np.ndarray:
    return resample(audio.samples.mean(0), audio.sample_rate, SAMPLE_RATE)


def gain_to_working_level(samples: np.ndarray) -> float:
    level = rms(samples) if samples.size else 0.0
    return TARGET_RMS / level if level > SILENCE else 1.0


class PromptEncoder:
    def __init__(self, pipe: Any) -> None:
        self.pipe, self.device = pipe, pipe._execution_device
        self._texts: dict[str, Tensor] = {}

    def text(self, text: str) -> Tensor:
        """(E,). Texts go one at a time: padding would make a text's embedding depend on its batch."""
        if text not in self._texts:
            tokenizer, encoder = self.pipe.tokenizer, self.pipe.text_encoder
            limit = min(tokenizer.model_max_length, encoder.config.max_position_embeddings)
            readable = text.encode(
                errors="replace"
            ).decode()  # the tokenizer refuses lone surrogates
            readable = respell(readable, self.pipe.mulan.config.lexicon, tokenizer)
            if (length := len(tokenizer(readable, verbose=False).input_ids)) > limit:
                warnings.warn(
                    f"The prompt has {length} tokens; only the first {limit} are read.",
                    stacklevel=2,
                )
            inputs = tokenizer(readable, truncation=True, max_length=limit, return_tensors="pt").to(
                self.device
            )
            pooled = pool_text(encoder, inputs.input_ids, inputs.attention_mask)
            self._texts[text] = self.pipe.mulan.embed_text(pooled)[0]
        return self._texts[text]

    def audio(self, mono: np.ndarray) -> Tensor:
        """(E,) of 24 kHz samples at any level."""
        levelled = (
            torch.from_numpy(mono * np.float32(gain_to_working_level(mono)))
            if mono.size
            else torch.zeros(1)
        )
        return self.pipe.mulan.embed_audio(levelled[None].to(self.device))[0]

    def blend(self, blend: Blend, heard: Tensor | None = None) -> Tensor:
        """(E,): the weighted texts and, with as much weight as all of them, an embedding of audio."""
        total = torch.zeros(self.pipe.mulan.config.embedding_size, device=self.device)
        for text, weight in blend.items():
            total += weight * self.text(text)
        return F.normalize(F.normalize(total, dim=0) + (0 if heard is None else heard), dim=0)

    def direction(
        self,
        seconds: float,
        blends: list[Blend],
        negatives: list[Blend],
        heard: list[Tensor | None],
        bpm: float | None,
    ) -> Direction:
        has_clock = self.pipe.lm.config.beat_clock
        texts, tempi = zip(
            *(split_tempo(blend) if has_clock else (blend, None) for blend in blends), strict=True
        )
        embeddings = torch.stack([self.blend(*row) for row in zip(texts, heard, strict=True)])
        quantize, avoided = (
            self.pipe.mulan.quantize,
            torch.stack([self.blend(negative) for negative in negatives]),
        )
        shared = (embeddings * avoided).sum(-1, keepdim=True).clamp(min=0)
        embeddings = torch.where(
            shared > 0, F.normalize(embeddings - AVOIDANCE * shared * avoided), embeddings
        )
        return Direction(
            seconds,
            embeddings,
            quantize(embeddings),
            quantize(avoided) if any(negatives) else None,
            torch.tensor([bool(negative) for negative in negatives], device=self.device),
            [bpm or tempo for tempo in tempi],
        )
