"""The paper trains on music without vocals. An AudioSet tagger finds the clips that have them."""

import math
import re

import numpy as np
import torch
from transformers import AutoFeatureExtractor, AutoModelForAudioClassification

from melody_hf.audio.resample import resample
from melody_hf.data.layout import SAMPLE_RATE

_WINDOW_SECONDS = 10  # the length of AudioSet's clips
# Whole labels, for AudioSet also has "Singing bowl" and "Bird vocalization".
_VOCAL_LABEL = re.compile(
    r"((male|female|child|synthetic) )?(singing|speech)(,.*)?"
    r"|choir|yodeling|chant|mantra|rapping|humming|a capella|vocal music|vocals?|voice",
    re.IGNORECASE,
)


class VocalDetector:
    """Says whether, in any ten seconds of a clip, a label for the voice reaches the threshold."""

    def __init__(self, model: str, threshold: float) -> None:
        try:
            self._features = AutoFeatureExtractor.from_pretrained(model)
            tagger = AutoModelForAudioClassification.from_pretrained(
                model, use_safetensors=True, use_kernels=False, dtype=torch.float32
            )
        except (OSError, ValueError) as error:
            raise OSError(
                f"Cannot load the tagger {model}. Name a Hub id or a folder of an AudioSet "
                f"classifier with safetensors weights. ({str(error).splitlines()[0]})"
            ) from error
        labels = tagger.config.id2label
        self._vocal = [int(index) for index in labels if _VOCAL_LABEL.fullmatch(labels[index])]
        if not self._vocal:
            raise ValueError(f"{model} has no label such as Singing. Name an AudioSet classifier.")
        self._tagger = tagger.to("cuda" if torch.cuda.is_available() else "cpu").eval()
        self._threshold = threshold

    @torch.inference_mode()
    def __call__(self, samples: np.ndarray) -> bool:
        rate = self._features.sampling_rate
        samples = resample(samples, SAMPLE_RATE, rate)
        # A filter bank needs some frames.
        samples = np.pad(samples, (0, max(0, rate - len(samples))))
        for window in np.array_split(samples, math.ceil(len(samples) / (_WINDOW_SECONDS * rate))):
            inputs = self._features(window, sampling_rate=rate, return_tensors="pt")
            logits = self._tagger(**inputs.to(self._tagger.device)).logits
            if logits[0, self._vocal].sigmoid().max() >= self._threshold:
                return True
        return False
