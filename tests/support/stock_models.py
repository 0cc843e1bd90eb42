"""Tiny untrained public parts, with the rates and strides of the published ones."""

import torch
from diffusers import AutoencoderOobleck
from tiny_models import shake
from tokenizers.pre_tokenizers import ByteLevel
from transformers import (
    ClapConfig,
    ClapFeatureExtractor,
    ClapModel,
    DacConfig,
    DacModel,
    EncodecConfig,
    EncodecModel,
    RobertaTokenizer,
)


def oobleck(rate=48_000, strides=(2, 4, 4, 6, 10)):
    model = AutoencoderOobleck(4, list(strides), [1] * len(strides), 2, 2, 2, rate)
    return shake(model)


def dac(rate=44_100, strides=(2, 4, 8, 8)):
    sizes = {"encoder_hidden_size": 2, "decoder_hidden_size": 32, "codebook_size": 16}
    config = DacConfig(
        sampling_rate=rate, downsampling_ratios=strides, n_codebooks=3, codebook_dim=2, **sizes
    )
    return shake(DacModel(config), 0.1)


def encodec(**changes):
    sizes = {"hidden_size": 4, "num_filters": 2, "num_lstm_layers": 1, "codebook_size": 64}
    model = EncodecModel(EncodecConfig(target_bandwidths=[1.5], **sizes, **changes))
    for number, layer in enumerate(model.quantizer.layers):
        layer.codebook.embed.normal_(std=0.5**number)
    return model.eval()


CODECS = {
    "ace-step": oobleck,
    "stable-audio": lambda: oobleck(44_100, (2, 4, 4, 8, 8)),
    "dac-44khz": dac,
    "dac-24khz": lambda: dac(24_000, (2, 4, 5, 8)),
    "encodec-24khz": encodec,
}


def save_codec(name, folder):
    torch.manual_seed(0)
    CODECS[name]().save_pretrained(folder)
    return folder


def save_clap(folder, fused=True, noise=0.3):
    """Its windows last a second. With no `noise`, every text has nearly the same embedding."""
    torch.manual_seed(0)
    pieces = ["<s>", "<pad>", "</s>", "<unk>", "<mask>", *sorted(ByteLevel.alphabet())]
    text = {"vocab_size": len(pieces), "max_position_embeddings": 130, "num_hidden_layers": 1}
    text |= {"hidden_size": 24, "num_attention_heads": 2, "intermediate_size": 16}
    audio = {"spec_size": 64, "num_mel_bins": 32, "window_size": 4, "enable_fusion": fused}
    audio |= {"depths": [1, 1], "num_attention_heads": [1, 2], "patch_embeds_hidden_size": 8}
    audio["hidden_size"] = 16
    model = ClapModel(ClapConfig(text_config=text, audio_config=audio, projection_dim=12))
    shake(model.audio_model, noise / 10)
    for name, parameter in model.named_parameters():
        if name.startswith("text") and parameter.ndim == 2:
            parameter.data += noise * torch.randn_like(parameter)
    model.save_pretrained(folder)
    RobertaTokenizer({piece: i for i, piece in enumerate(pieces)}, []).save_pretrained(folder)
    truncation = "fusion" if fused else "rand_trunc"
    features = {"feature_size": 32, "max_length_s": 1, "frequency_min": 50}
    ClapFeatureExtractor(truncation=truncation, **features).save_pretrained(folder)
    return folder
