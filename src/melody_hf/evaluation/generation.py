"""Generating the clips to measure, and counting what each cost."""

import collections
import contextlib
import json
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.write import write_audio
from melody_hf.evaluation.clips import Clip, ClipRequest
from melody_hf.files import drafting_folder
from melody_hf.pipeline.melody import MeLoDyPipeline
from melody_hf.scheduler import AngleScheduler

SHEET = "metadata.jsonl"


def generate_clips(
    pipe: MeLoDyPipeline,
    requests: Sequence[ClipRequest],
    seconds: float,
    steps: int,
    scheduler: AngleScheduler,
    **options: Any,
) -> Iterator[Clip]:
    """A clip's tokens and starting noise depend on its seed, not on `steps` or `scheduler`."""
    own = pipe.scheduler
    options |= {"num_inference_steps": steps, "sample_rate": ANALYSIS_RATE, "channels": 1}
    pipe.register_modules(scheduler=scheduler)
    try:
        for number, (caption, seed) in enumerate(requests):
            generator = torch.Generator().manual_seed(seed)
            with counting_evaluations(pipe) as counts:
                started = time.perf_counter()
                audios = pipe(caption, seconds, generator=generator, **options)[0]
                speed = seconds / (time.perf_counter() - started)
            name = f"{number:05d}-seed{seed}.flac"
            yield Clip(name, caption, audios[0, 0], {"speed": speed, **counts})
    finally:
        pipe.register_modules(scheduler=own)


@contextlib.contextmanager
def counting_evaluations(pipe: MeLoDyPipeline) -> Iterator[collections.Counter[str]]:
    """Count the rows at each network's output, so that a guided pass always counts twice."""
    counts: collections.Counter[str] = collections.Counter()
    outputs = {
        pipe.lm.head: "lm_evaluations",
        pipe.lm.beat_head: "lm_evaluations",
        pipe.dpd: "dpd_evaluations",
    }

    def count(module: torch.nn.Module, inputs: tuple[torch.Tensor, ...], _: Any) -> None:
        counts[outputs[module]] += len(inputs[0])

    with contextlib.ExitStack() as hooks:
        for module in outputs.keys() - {None}:
            hooks.enter_context(module.register_forward_hook(count))
        yield counts


def keeping(clips: Iterable[Clip], folder: Path) -> Iterator[Clip]:
    """Pass the clips on, and leave them with captions in `folder`, for `melody-hf listen`."""
    folder.mkdir(parents=True, exist_ok=True)
    with drafting_folder(folder, ".partial-") as draft:
        with (draft / SHEET).open("w", encoding="utf-8") as sheet:
            for clip in clips:
                write_audio(draft / clip.name, clip.audio, ANALYSIS_RATE)
                print(json.dumps({"file_name": clip.name, "caption": clip.caption}), file=sheet)
                yield clip
        for old in folder.glob("*.flac"):  # an earlier run's; a user's own files stay
            if re.fullmatch(r"\d{5}-seed\d+", old.stem):
                old.unlink()
        for path in sorted(draft.iterdir()):
            path.replace(folder / path.name)
