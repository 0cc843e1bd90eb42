"""Untrained models that are small enough for tests."""

import torch
from diffusers import ConfigMixin
from transformers import ASTConfig, ASTFeatureExtractor, ASTForAudioClassification, ASTModel

import melody_hf
from melody_hf import (
    Arranger,
    AudioAutoencoderKL,
    DualPathDiffusionModel,
    MeLoDyPipeline,
    Planner,
    SemanticLM,
    SemanticTokenizer,
    Widener,
)
from melody_hf.models.arranger import ArrangerConfig
from melody_hf.models.lm import SemanticLMConfig
from melody_hf.models.planner import PlannerConfig
from melody_hf.models.semantic import SemanticTokenizerConfig
from melody_hf.presets import BASE, TINY, build_components
from melody_hf.storage.layout import SHIPPED, read_index, stored_components

INSTRUMENTS = ["bass guitar", "drums", "flute", "piano"]


def shake(model, size=0.05):
    """Layers that start at zero would hide whether anything reaches them."""
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(size * torch.randn_like(parameter))
    return model.eval()


def shaken_tiny(seed=0):
    """An untrained pipeline in which every input matters."""
    torch.manual_seed(seed)
    pipe = MeLoDyPipeline.from_preset("tiny")
    for model in (pipe.dpd, pipe.lm, pipe.vae):
        shake(model)
    shake(pipe.text_encoder, 0.5)
    pipe.set_progress_bar_config(disable=True)
    pipe.precision = "fp32"
    return pipe


def planned_tiny(seed=0, note_tracks=False):
    """`shaken_tiny` with the code paths of the `small` preset: plans, streams and a widener."""
    pipe = shaken_tiny(seed)
    planned = {"plan_tracks": True, "token_streams": 4, "instruments": INSTRUMENTS}
    planned["note_tracks"] = note_tracks
    sizes = {"style_size": 8, "text_size": 16, "instruments": INSTRUMENTS}
    tokenizer = TINY["semantic_tokenizer"] | {"front_end": "registers", "num_streams": 4}
    dpd = TINY["dpd"] | planned | {"token_attention": False}
    pipe.register_modules(
        semantic_tokenizer=SemanticTokenizer(SemanticTokenizerConfig(**tokenizer)).eval(),
        lm=shake(SemanticLM(SemanticLMConfig(**TINY["lm"] | planned))),
        dpd=shake(DualPathDiffusionModel(**dpd, timbre_reference=note_tracks)),
        widener=shake(Widener(**TINY["widener"])),
        planner=shake(Planner(PlannerConfig(**TINY["planner"] | sizes))),
    )
    pipe.register_to_config(defaults=TINY["pipeline"] | {"plan_guidance_scale": 2.0})
    return pipe


def scored_tiny(seed=0):
    """`planned_tiny` with the code paths of the `base` preset: it plays a score's notes."""
    return planned_tiny(seed, note_tracks=True)


def arranging_tiny(seed=0):
    """`scored_tiny` with an arranger, so that it writes the notes too."""
    pipe = scored_tiny(seed)
    config = ArrangerConfig(**TINY["arranger"], text_size=16, instruments=INSTRUMENTS)
    pipe.register_modules(arranger=shake(Arranger(config)))
    pipe.register_to_config(defaults=pipe.config.defaults | {"lm_passes": 1})
    return pipe


def base_tiny(seed=0):
    """`arranging_tiny` with the format of the `base` preset, to stand in for `melody-base`."""
    pipe = arranging_tiny(seed)
    pipe.register_to_config(default_format=BASE["format"])
    return pipe


def papers_shape(pipe, **codec_options):
    """`pipe` with the code paths of the `paper` preset, at tiny sizes."""
    narrow = {"stack_kernels": [3], "dilations": [1], "widths": [4] * 4}
    layers = {"num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
    sizes = {"hidden_size": 8, "vocab_size": 32}
    conformer = layers | {"hidden_size": 32, "conv_dim": [8] * 8}
    pipe.register_modules(
        vae=AudioAutoencoderKL(encoder_options=narrow, decoder_options=narrow, **codec_options),
        semantic_tokenizer=SemanticTokenizer(
            SemanticTokenizerConfig(conformer=conformer, num_clusters=32)
        ).eval(),
        lm=SemanticLM(SemanticLMConfig(**sizes, **layers, codebook_size=16)),
        dpd=DualPathDiffusionModel(
            **sizes, num_blocks=2, num_heads=2, feed_forward_size=8, sru_size=4
        ),
    )
    return pipe


def random_twin(name):
    """A shipped checkpoint's shapes and settings with random weights. It reads only its configs."""
    torch.manual_seed(0)
    index = read_index(SHIPPED / name)
    parts = build_components(index["preset"]) | {"defaults": index["defaults"]}
    for component in stored_components(index):
        kind, folder = getattr(melody_hf, index[component][1]), SHIPPED / name / component
        if issubclass(kind, ConfigMixin):
            parts[component] = kind.from_config(kind.load_config(folder))
        else:
            parts[component] = kind(kind.config_class.from_pretrained(folder))
    shake(parts["dpd"], 0.01)
    return MeLoDyPipeline(**parts)


def small_embedder(folder):
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    frames = {"num_mel_bins": 32, "max_length": 64}
    ASTModel(ASTConfig(**sizes, **frames, intermediate_size=8)).save_pretrained(folder)
    ASTFeatureExtractor(**frames).save_pretrained(folder)
    return folder


def small_tagger(folder):
    """It hears no singing in anything."""
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    frames = {"num_mel_bins": 16, "max_length": 32}
    config = ASTConfig(**sizes, **frames, intermediate_size=8, id2label={0: "Music", 1: "Singing"})
    model = ASTForAudioClassification(config)
    torch.nn.init.constant_(model.classifier.dense.bias, -9)
    model.save_pretrained(folder)
    ASTFeatureExtractor(**frames).save_pretrained(folder)


def small_captioner(folder):
    from tokenizers import Tokenizer, models
    from transformers import PreTrainedTokenizerFast, T5Config, T5ForConditionalGeneration

    words = models.WordLevel({"<pad>": 0, "</s>": 1, "music": 2}, unk_token="music")
    special = {"pad_token": "<pad>", "eos_token": "</s>"}
    PreTrainedTokenizerFast(tokenizer_object=Tokenizer(words), **special).save_pretrained(folder)
    sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    config = T5Config(vocab_size=3, decoder_start_token_id=0, **sizes)
    T5ForConditionalGeneration(config).save_pretrained(folder)
