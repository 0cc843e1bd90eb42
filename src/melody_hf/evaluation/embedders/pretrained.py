"""A transformers audio model as an embedder, and as a tagger if it is a classifier."""

import hashlib
import math
from pathlib import Path

import numpy as np
import torch
from transformers import (
    AutoConfig,
    AutoFeatureExtractor,
    AutoModel,
    AutoModelForAudioClassification,
)

from melody_hf.audio.resample import resample
from melody_hf.evaluation.musicality import at_working_level
from melody_hf.storage.hub import first_line
from melody_hf.storage.loading import available_device

WINDOW_SECONDS = 10  # the length of AudioSet's clips


class PretrainedEmbedder:
    """One frame for each ten seconds: the mean of the last hidden states."""

    def __init__(self, name: str) -> None:
        try:
            config = AutoConfig.from_pretrained(name, trust_remote_code=False)
            is_tagger = any(kind.endswith("Classification") for kind in config.architectures or ())
            loader = AutoModelForAudioClassification if is_tagger else AutoModel
            model = loader.from_pretrained(
                name,
                use_safetensors=True,
                use_kernels=False,
                dtype=torch.float32,
                trust_remote_code=False,
            )
            self._features = AutoFeatureExtractor.from_pretrained(name, trust_remote_code=False)
        except Exception as error:  # transformers passes on whatever its HTTP client raises
            raise OSError(
                f"Cannot load the embedder {name}. Name a VGGish or YAMNet ONNX file, or the Hub "
                "id or folder of a transformers audio model with safetensors weights. "
                f"({first_line(error)})"
            ) from error
        digest = hashlib.sha256()
        for parameter in model.parameters():
            digest.update(parameter.detach().contiguous().numpy().data)
        self.name = Path(name).resolve().name if Path(name).is_dir() else name
        self.weights_id = digest.hexdigest()[:16]
        self.labels: list[str] = (
            [config.id2label[index] for index in range(config.num_labels)] if is_tagger else []
        )
        self._model = model.to(available_device()).eval()
        try:
            self.analyse(np.zeros(16_000), 16_000)
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(
                f"{name} does not embed audio alone. Name an audio encoder or classifier."
            ) from error

    @torch.inference_mode()
    def analyse(self, audio: np.ndarray, sample_rate: int) -> tuple[np.ndarray, np.ndarray | None]:
        rate = self._features.sampling_rate
        audio = resample(at_working_level(audio), sample_rate, rate)
        audio = np.pad(audio, (0, max(0, rate - len(audio))))  # a filter bank needs some frames
        embeddings, probabilities = [], []
        for window in np.array_split(audio, math.ceil(len(audio) / (WINDOW_SECONDS * rate))):
            inputs = self._features(window, sampling_rate=rate, return_tensors="pt")
            output = self._model(**inputs.to(self._model.device), output_hidden_states=True)
            embeddings.append(output.hidden_states[-1].mean(1))
            if self.labels:
                probabilities.append(output.logits.sigmoid())
        tags = torch.cat(probabilities).cpu().numpy() if self.labels else None
        return torch.cat(embeddings).cpu().numpy(), tags
