"""A run's record: losses in TensorBoard and in `losses.jsonl`, and samples as audio and spectrograms."""

import json
import warnings
from pathlib import Path

import torch
from torch.utils.tensorboard import SummaryWriter

from melody_hf.audio.loudness import soft_limit
from melody_hf.audio.spectra import log_mel
from melody_hf.training.stage import Stage


class Monitor:
    def __init__(self, folder: Path) -> None:
        self.writer, self.path = SummaryWriter(str(folder)), folder / "losses.jsonl"

    def losses(self, split: str, step: int, values: dict[str, float]) -> None:
        for name, value in values.items():
            self.writer.add_scalar(f"{split}/{name}", value, step)
        with self.path.open("a") as file:
            print(
                json.dumps(
                    {"split": split, "step": step} | {k: round(v, 6) for k, v in values.items()}
                ),
                file=file,
            )

    @torch.no_grad()
    def samples(self, stage: Stage, clip: int, step: int) -> None:
        rate = stage.data.sample_rate
        try:
            named = stage.samples(clip)
        except (
            ValueError,
            FloatingPointError,
        ) as error:  # another component may still be waiting for its own stage
            warnings.warn(f"No samples: {error}", stacklevel=2)
            return
        for name, samples in named.items():
            audio = torch.from_numpy(soft_limit(samples))
            self.writer.add_audio(f"audio/{name}", audio, step, rate)
            picture = ((log_mel(audio, rate, bands=128).T.flip(0) + 4) / 9).clamp(0, 1)
            self.writer.add_image(f"spectrogram/{name}", picture, step, dataformats="HW")

    def close(self) -> None:
        self.writer.close()
