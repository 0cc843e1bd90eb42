"""VGGish and YAMNet from an ONNX file that takes their log-mel patches."""

import hashlib
import json
from pathlib import Path

import numpy as np
import torch

from melody_hf.audio.resample import resample
from melody_hf.audio.spectra import mel_filters, project
from melody_hf.evaluation.musicality import at_working_level
from melody_hf.kernels.runtime import open_session

RATE, WINDOW, HOP, FFT_SIZE = 16_000, 400, 160, 512
PATCH_FRAMES, PATCH_HOP, BANDS = 96, 48, 64
# By embedding width: the name, and the logarithm's offset.
FAMILIES = {1024: ("YAMNet", 0.001), 128: ("VGGish", 0.01)}
BATCH = 64


class OnnxEmbedder:
    """One frame every 0.48 s.

    A tagger's file lists its labels as JSON in the metadata entry "labels".
    """

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise FileNotFoundError(
                f"There is no embedder at {path}. Name a VGGish or YAMNet ONNX file."
            )
        try:
            self._session = open_session(str(path), torch.get_num_threads())
        except Exception as error:  # onnxruntime's errors share no other base
            raise OSError(
                f"{path} is damaged, or not an ONNX file. Copy or export it again."
            ) from error
        metadata = self._session.get_modelmeta().custom_metadata_map
        self.labels: list[str] = json.loads(metadata.get("labels", "[]"))
        self._input, *others = self._session.get_inputs()
        outputs = {each.shape[-1]: each.name for each in self._session.get_outputs() if each.shape}
        width = next((width for width in FAMILIES if width in outputs), None)
        patch = [size for size in self._input.shape[1:] if size != 1]
        if others or width is None or patch != [PATCH_FRAMES, BANDS]:
            raise ValueError(
                f"{path} is neither VGGish nor YAMNet. Export one that takes log-mel patches "
                "(batch, 96, 64) and gives embeddings 128 or 1024 wide."
            )
        self.name, self._offset = FAMILIES[width]
        self.labels = self.labels if len(self.labels) in outputs else []
        self._outputs = [outputs[width], *([outputs[len(self.labels)]] if self.labels else [])]
        self.weights_id = hashlib.sha256(path.read_bytes()).hexdigest()[:16]

    def analyse(self, audio: np.ndarray, sample_rate: int) -> tuple[np.ndarray, np.ndarray | None]:
        patches = self._patches(resample(at_working_level(audio), sample_rate, RATE))
        size = 1 if self._input.shape[0] == 1 else BATCH
        feeds = ({self._input.name: part.numpy()} for part in patches.split(size))
        runs = [self._session.run(self._outputs, feed) for feed in feeds]
        embeddings, *probabilities = (np.concatenate(parts) for parts in zip(*runs, strict=True))
        return embeddings, probabilities[0] if probabilities else None

    def _patches(self, audio: np.ndarray) -> torch.Tensor:
        missing = max(0, WINDOW + (PATCH_FRAMES - 1) * HOP - len(audio))
        frames = torch.from_numpy(np.pad(audio, (0, missing))).unfold(0, WINDOW, HOP)
        spectra = torch.fft.rfft(frames * torch.hann_window(WINDOW), FFT_SIZE).abs()
        mel = project(spectra, mel_filters(FFT_SIZE, BANDS, RATE, 125.0, 7500.0))
        patches = (mel + self._offset).log().unfold(0, PATCH_FRAMES, PATCH_HOP).transpose(1, 2)
        return patches.reshape(-1, *self._input.shape[1:]).contiguous()
