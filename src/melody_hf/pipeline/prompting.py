"""From a row's texts, embeddings and audio to its cues."""

import torch
import torch.nn.functional as F
from torch import Tensor

from melody_hf.pipeline.request import Row
from melody_hf.pipeline.scoring import band_of
from melody_hf.prompts.embeddings import Cue, quantize_prompt
from melody_hf.prompts.encoding import PromptEncoder


def encode_cues(encoder: PromptEncoder, row: Row, sound: Tensor | None = None) -> list[Cue]:
    """One for each prompt of the row. A recording's embedding, `sound`, counts as much as each."""
    if row.negative_embeds is None:
        negative = encoder.blend(row.negative, is_wanted=False)
    else:
        negative = _as_unit(encoder, row.negative_embeds)
    if (score := row.constraints.score) and sound is None and not row.has_prompt:
        names = dict.fromkeys(name for own in band_of(score).values() for name in own)
        sound = encoder.text(", ".join(names), is_wanted=False)
    cues = []
    for seconds, blend in row.texts:
        texts, spoken_bpm = encoder.split_tempo(blend)
        embeds = encoder.blend(texts) if row.embeds is None else _as_unit(encoder, row.embeds)
        prompt = quantize_prompt(
            encoder.mulan,
            texts,
            bpm=row.constraints.bpm or spoken_bpm,
            embeds=F.normalize(embeds if sound is None else embeds + sound, dim=0),
            negative_embeds=F.normalize(negative, dim=0),
        )
        cues.append(Cue(seconds, prompt))
    return cues


def _as_unit(encoder: PromptEncoder, embeds: Tensor) -> Tensor:
    size = encoder.mulan.config.embedding_size
    if len(embeds) != size:
        raise ValueError(
            f"The embeddings are {len(embeds)} wide, and this checkpoint's are {size}. "
            "Make them with its own encode_prompt."
        )
    embeds = embeds.to(encoder.device, torch.float32)
    # Normalising again would change the last bits of what `encode_prompt` gave.
    return embeds if abs(float(embeds.norm()) - 1) < 1e-5 else F.normalize(embeds, dim=0)
