"""The independent models that judge audio.

Nothing in this project trains on them or on what they give.
"""

import os
from pathlib import Path
from typing import Protocol

import numpy as np

from melody_hf.files import PathLike


class Embedder(Protocol):
    name: str
    weights_id: str  # figures can be compared only when this is the same
    labels: list[str]  # empty if it is no tagger

    def analyse(self, audio: np.ndarray, sample_rate: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Embeddings (frames, D) and probabilities (frames, labels) of mono, at any level."""


def load_embedder(name_or_path: PathLike) -> Embedder:
    """A VGGish or YAMNet ONNX file, or the Hub id or folder of a transformers audio model."""
    path = Path(name_or_path)
    if path.suffix.lower() == ".onnx" or path.is_file():
        from melody_hf.evaluation.embedders.onnx_file import OnnxEmbedder

        return OnnxEmbedder(path)
    from melody_hf.evaluation.embedders.pretrained import PretrainedEmbedder

    return PretrainedEmbedder(os.fspath(name_or_path))
