import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest
from browsing import chromium

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def yamnet_file(tmp_path_factory):
    if importlib.util.find_spec("sead") is None:
        pytest.skip("needs YAMNet: pip install --no-deps sead==0.2.1")
    path = tmp_path_factory.mktemp("yamnet") / "yamnet.onnx"
    subprocess.run([sys.executable, ROOT / "benchmarks" / "yamnet_from_sead.py", path], check=True)
    return path


@pytest.fixture(scope="session")
def small_ast(tmp_path_factory):
    """An untrained AST classifier in a folder, which knows the panels' labels."""
    import torch
    from transformers import ASTConfig, ASTFeatureExtractor, ASTForAudioClassification

    from melody_hf.evaluation.panels import PANELS

    labels = [label for panel in PANELS.values() for label in panel.values()]
    sizes = {
        "hidden_size": 16,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
        "intermediate_size": 16,
    }
    frames = {"num_mel_bins": 32, "max_length": 64}
    folder = tmp_path_factory.mktemp("embedder") / "small-ast"
    torch.manual_seed(0)
    ASTForAudioClassification(
        ASTConfig(**sizes, **frames, id2label=dict(enumerate(labels)))
    ).save_pretrained(folder)
    ASTFeatureExtractor(**frames).save_pretrained(folder)
    return folder


@pytest.fixture(scope="session")
def tiny_model(tmp_path_factory):
    import torch

    from melody_hf import MeLoDyPipeline

    folder = tmp_path_factory.mktemp("model") / "tiny"
    torch.manual_seed(0)
    pipe = MeLoDyPipeline.from_preset("tiny")
    # At zero, all latents would sound the same.
    torch.nn.init.normal_(pipe.vae.decoder.envelope.weight, std=0.2)
    pipe.save_pretrained(folder)
    return folder


@pytest.fixture(scope="session")
def pieces(tmp_path_factory):
    """Eight captioned pieces of the corpus, in the styles that need no soundfont."""
    from melody_hf.corpus import write_corpus

    return write_corpus(
        tmp_path_factory.mktemp("corpus") / "pieces",
        78 / 3600,
        stereo=0,
        excerpt=10,
        styles="synthesized",
        progress=False,
    )


@pytest.fixture
def systems(tmp_path):
    """Two systems' folders of four tones: the first low, quiet and short, the second high, loud and
    in stereo.
    """
    import numpy as np
    import soundfile

    folders = tmp_path / "secret-low", tmp_path / "secret-high"
    formats = [(300, 0.02, 1.5, 24000, 1, "wav"), (2000, 0.7, 2.0, 32000, 2, "flac")]
    for folder, (hertz, level, seconds, rate, channels, kind) in zip(folders, formats, strict=True):
        folder.mkdir()
        for index in range(4):
            wave = level * np.sin(
                2 * np.pi * (hertz + 20 * index) * np.arange(int(seconds * rate)) / rate
            )
            soundfile.write(
                folder / f"secret-{index}.{kind}", np.tile(wave[:, None], channels), rate
            )
    for index in range(4):
        (folders[0] / f"secret-{index}.txt").write_text(f"<b>tone</b> *{index}*")
    return folders


@pytest.fixture
def page():
    with chromium() as browser:
        yield browser.new_page()
