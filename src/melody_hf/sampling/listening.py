"""Turning a user's audio into what the models take: tokens and latents."""

import numpy as np
import torch

from melody_hf.analysis.spectrogram import tiles
from melody_hf.audio.blocks import release
from melody_hf.audio.channels import with_channels
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.resample import resample
from melody_hf.models.codecs import Codec
from melody_hf.models.semantic import TILE_TOKENS
from melody_hf.sampling.decoding import EncodedAudio
from melody_hf.sampling.session import Models, Session
from melody_hf.sampling.windows import Passage, join

TOKENS_AT_ONCE = 30 * TILE_TOKENS  # four minutes


def for_analysis(samples: np.ndarray, codec: Codec) -> np.ndarray:
    """The codec's (..., channels, N) as mono at `ANALYSIS_RATE`."""
    return resample(with_channels(samples, 1)[..., 0, :], codec.sample_rate, ANALYSIS_RATE)


def encode_recording(session: Session, samples: np.ndarray) -> EncodedAudio:
    """`samples` are (B or 1, channels, whole tokens), at the codec's rate and the working level."""
    models, rows = session.models, len(session.generators)
    samples, hop = np.ascontiguousarray(samples, np.float32), models.codec.token_length
    parts = []
    for read, kept, _ in tiles(samples.shape[-1] // hop, TILE_TOKENS, TOKENS_AT_ONCE):
        part = _encoded(models, samples[..., read.start * hop : read.stop * hop])
        parts.append(part.part(kept.start, kept.stop))
        release(samples)
    tokens, latents = join(*parts)
    passage = Passage(tokens.expand(rows, -1), latents.expand(rows, -1, -1))
    return EncodedAudio(passage, torch.from_numpy(samples).to(models.device).expand(rows, -1, -1))


def _encoded(models: Models, samples: np.ndarray) -> Passage:
    audio = torch.from_numpy(samples).to(models.device)
    mono = torch.from_numpy(for_analysis(samples, models.codec)).to(models.device)
    tokens = torch.cat([models.semantic_tokenizer.encode(row) for row in mono.split(1)])
    latents = torch.cat([models.codec.encode(row).latent_dist.mode() for row in audio.split(1)])
    return Passage(tokens, models.codec.normalize(latents))
