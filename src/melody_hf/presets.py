"""The components' sizes. A preset lists what differs from the classes' defaults, the paper's."""

import string
from typing import Any

from transformers import BertConfig, BertModel, BertTokenizer

from melody_hf.models.codecs import AudioAutoencoderKL
from melody_hf.models.dpd import DualPathDiffusionModel
from melody_hf.models.lm import SemanticLM, SemanticLMConfig
from melody_hf.models.mulan import MuLanConfig, MuLanModel
from melody_hf.models.semantic import SemanticTokenizer, SemanticTokenizerConfig
from melody_hf.scheduler import AngleScheduler

Preset = dict[str, dict[str, Any]]


def _transformer(width: int, layers: int, heads: int, inner: int) -> dict[str, Any]:
    return {
        "hidden_size": width,
        "num_hidden_layers": layers,
        "num_attention_heads": heads,
        "intermediate_size": inner,
    }


PAPER: Preset = {"mulan": {"text_encoder_name": "google-bert/bert-base-uncased"}}

_SPECTRAL_CODEC = {"codec": "spectral", "hop_length": 480, "standardize": True, "tile_frames": 500}
_SMALL_AST = {"num_mel_bins": 64, "max_length": 256, "frequency_stride": 16, "time_stride": 16}
_SMALL_CONFORMER = {"position_embeddings_type": None, "conv_depthwise_kernel_size": 7}
_SMALL_DPD = {"frames_per_token": 2, "segment_size": 16, "aligned_tokens": True, "beat_clock": True}
_PLANNED = {"plan_tracks": True, "token_streams": 4}

MINI: Preset = {
    "vae": _SPECTRAL_CODEC
    | {"latent_channels": 64, "encoder_context": 8, "decoder_context": 14, "phase_rounds": 4},
    "text_encoder": _transformer(384, 6, 12, 1536),
    "mulan": {
        "ast": _SMALL_AST | _transformer(128, 4, 4, 384),
        "hop_length": 360,
        "text_size": 384,
        "embedding_size": 64,
        "text_encoder_name": "sentence-transformers/all-MiniLM-L6-v2",
        "freeze_text_encoder": True,
    },
    "semantic_tokenizer": {
        "front_end": "spectral",
        "conformer": _SMALL_CONFORMER | _transformer(160, 2, 4, 320),
    },
    "lm": _transformer(256, 4, 4, 704)
    | {"style_size": 64, "beat_clock": True, "context_tokens": 150},
    "dpd": _SMALL_DPD
    | {"latent_channels": 64, "hidden_size": 192, "num_blocks": 4, "num_heads": 3}
    | {"feed_forward_size": 576, "sru_size": 96, "style_size": 64, "context_tokens": 75},
    "scheduler": {"solver_order": 2},
    "pipeline": {"num_inference_steps": 3, "guidance_scale": 1.5, "guided_share": 0.3}
    | {"lm_guidance_scale": 2.0, "temperature": 0.9, "top_p": 0.95},
}

SMALL: Preset = {
    "vae": _SPECTRAL_CODEC
    | {"hop_length": 960, "latent_channels": 96, "tile_frames": 250, "phase_rounds": 4}
    | {"encoder_context": 5, "decoder_context": 7}
    | {"encoder_options": {"width": 320, "depth": 3, "kernel": 3, "unit_frames": True}}
    | {"decoder_options": {"width": 448, "depth": 4, "kernel": 3}},
    "text_encoder": MINI["text_encoder"],
    "mulan": MINI["mulan"] | {"embedding_size": 96, "codebook_size": 256},
    "semantic_tokenizer": {
        "front_end": "registers",
        "num_streams": 4,
        "conformer": _SMALL_CONFORMER | _transformer(160, 1, 4, 320),
    },
    "lm": _transformer(320, 4, 5, 768)
    | _PLANNED
    | {"style_size": 96, "beat_clock": True, "context_tokens": 150},
    "dpd": _SMALL_DPD
    | _PLANNED
    | {"token_attention": False, "frames_per_token": 1, "segment_size": 8, "latent_channels": 96}
    | {"hidden_size": 320, "num_blocks": 5, "num_heads": 5, "feed_forward_size": 768}
    | {"sru_size": 160, "style_size": 96, "context_tokens": 75},
    "scheduler": {"solver_order": 2},
    "pipeline": {"num_inference_steps": 3, "guidance_scale": 2.4, "guided_share": 0.3}
    | {"lm_guidance_scale": 2.2, "temperature": 0.8, "top_p": 0.9},
}

BASE: Preset = SMALL | {
    "vae": SMALL["vae"] | {"phase_rounds": 2},
    "lm": SMALL["lm"] | _transformer(256, 3, 4, 640) | {"note_tracks": True},
    "dpd": SMALL["dpd"] | {"note_tracks": True, "timbre_reference": True},
    "arranger": {},
    "pipeline": {"num_inference_steps": 6, "guidance_scale": 1.0, "temperature": 0.8}
    | {"lm_passes": 1},
    "format": {"sample_rate": 48_000, "channels": 2},
}

# For about 1,000 hours on one GPU. A stock codec and a CLAP change the shapes of its inputs.
LARGE: Preset = SMALL | {
    "mulan": SMALL["mulan"] | {"codebook_size": 1024},
    "lm": SMALL["lm"] | _transformer(1024, 12, 16, 2816) | {"plan_tracks": False},
    "dpd": SMALL["dpd"]
    | {"hidden_size": 1024, "num_blocks": 10, "num_heads": 16, "feed_forward_size": 2816}
    | {"sru_size": 512, "plan_tracks": False},
    "pipeline": {"num_inference_steps": 20, "lm_guidance_scale": 2.0, "top_p": 0.95},
}

TINY: Preset = {
    "vae": _SPECTRAL_CODEC
    | {"latent_channels": 8, "encoder_context": 4, "decoder_context": 6, "phase_rounds": 2}
    | {"encoder_options": {"width": 16, "depth": 1}, "decoder_options": {"width": 16, "depth": 1}},
    "text_encoder": _transformer(16, 1, 2, 32)
    | {"vocab_size": 256, "max_position_embeddings": 128}
    | {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0},
    "mulan": {"ast": _SMALL_AST | _transformer(16, 1, 2, 32) | {"max_length": 64}, "text_size": 16}
    | {"projection_size": 16, "embedding_size": 8, "codebook_size": 16},
    "semantic_tokenizer": {"front_end": "spectral", "num_clusters": 32}
    | {"conformer": _SMALL_CONFORMER | _transformer(16, 1, 2, 32)},
    "lm": _transformer(16, 1, 2, 32) | {"vocab_size": 32, "style_size": 8, "beat_clock": True},
    "dpd": _SMALL_DPD
    | {"latent_channels": 8, "hidden_size": 16, "num_blocks": 2, "num_heads": 2, "vocab_size": 32}
    | {"feed_forward_size": 32, "sru_size": 8, "style_size": 8},
    "widener": {"width": 16, "depth": 1},
    "planner": _transformer(16, 1, 2, 32) | {"num_topics": 8},
    "arranger": _transformer(16, 1, 2, 32),
    "pipeline": {"num_inference_steps": 2, "lm_guidance_scale": 2.0},
}

PRESETS = {"large": LARGE, "paper": PAPER, "base": BASE, "small": SMALL, "mini": MINI, "tiny": TINY}
USUAL_RECIPES = {"large": "small"}  # for the stages that have no recipe of a preset's own


def build_components(name: str) -> dict[str, Any]:
    """The pipeline's arguments for a preset, untrained and with no download."""
    if name not in PRESETS:
        raise ValueError(f"There is no preset {name!r}. Choose from {', '.join(PRESETS)}.")
    preset = PRESETS[name]
    text_encoder = BertModel(BertConfig(**preset.get("text_encoder", {})))
    tokenizer_config = SemanticTokenizerConfig(**preset.get("semantic_tokenizer", {}))
    models = {
        "vae": AudioAutoencoderKL(**preset.get("vae", {})),
        "text_encoder": text_encoder,
        "mulan": MuLanModel(MuLanConfig(**preset.get("mulan", {}))),
        "semantic_tokenizer": SemanticTokenizer(tokenizer_config),
        "lm": SemanticLM(SemanticLMConfig(**preset.get("lm", {}))),
        "dpd": DualPathDiffusionModel(**preset.get("dpd", {})),
    }
    return {
        **{key: model.eval() for key, model in models.items()},
        "tokenizer": _letter_tokenizer(text_encoder.config.max_position_embeddings),
        "scheduler": AngleScheduler(**preset.get("scheduler", {})),
        "preset": name,
        "defaults": preset.get("pipeline"),
        "default_format": preset.get("format"),
    }


def _letter_tokenizer(limit: int) -> BertTokenizer:
    """Spells words out, until MuLan's training loads the pretrained encoder and its vocabulary."""
    letters = string.ascii_lowercase + string.digits
    special = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"]
    pieces = [*special, *letters, *(f"##{c}" for c in letters), *string.punctuation]
    vocab = {piece: index for index, piece in enumerate(pieces)}
    return BertTokenizer(vocab=vocab, model_max_length=limit)
