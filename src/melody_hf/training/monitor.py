"""A run's record: losses in TensorBoard and `losses.jsonl`, and samples as audio and pictures."""

import json
import os
import time
import warnings
from pathlib import Path
from typing import Any

import torch
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from melody_hf.audio.loudness import soft_limit
from melody_hf.audio.spectra import log_mel
from melody_hf.files import explaining_full_disk
from melody_hf.training.stage import Stage


class Monitor:
    """It writes at once: `SummaryWriter`'s thread would die with a traceback on a full disk."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.events = folder / f"events.out.tfevents.{time.time_ns() // 1000}.{os.getpid()}"
        self._record(Event(wall_time=time.time(), file_version="brain.Event:2"))

    def losses(self, split: str, step: int, values: dict[str, float]) -> None:
        self._show(step, [summary.scalar(f"{split}/{name}", values[name]) for name in values])
        line = {"split": split, "step": step} | {name: round(values[name], 6) for name in values}
        with explaining_full_disk(self.folder), (self.folder / "losses.jsonl").open("a") as file:
            print(json.dumps(line), file=file)

    @torch.no_grad()
    def samples(self, stage: Stage, clip: int, step: int) -> None:
        rate = stage.data.sample_rate
        try:
            with stage.pipeline_on_device():
                named = stage.samples(clip)
        except (ValueError, FloatingPointError) as error:  # another component may await its stage
            warnings.warn(f"No samples: {error}", stacklevel=2)
            return
        for name, samples in named.items():
            audio = torch.from_numpy(soft_limit(samples))
            picture = ((log_mel(audio, rate, bands=128).T.flip(0) + 4) / 9).clamp(0, 1)
            sound = summary.audio(f"audio/{name}", audio, rate)
            spectrogram = summary.image(f"spectrogram/{name}", picture, dataformats="HW")
            self._show(step, [sound, spectrogram])

    def _show(self, step: int, summaries: list[Any]) -> None:
        self._record(*(Event(wall_time=time.time(), step=step, summary=each) for each in summaries))

    def _record(self, *events: Any) -> None:
        with explaining_full_disk(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            with self.events.open("ab") as file:
                for event in events:
                    RecordWriter(file).write(event.SerializeToString())
