"""The audio that is measured, from a folder or a prepared data set."""

import logging
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from melody_hf.audio.channels import to_mono
from melody_hf.audio.read import load_audio
from melody_hf.data import PreparedDataset
from melody_hf.data.folder import folder_source, list_files
from melody_hf.data.layout import MANIFEST
from melody_hf.evaluation.musicality import SAMPLE_RATE, SHORTEST_SECONDS

logger = logging.getLogger(__name__)

FEWEST_CLIPS = 4


class Clip(NamedTuple):
    name: str
    caption: str | None
    audio: np.ndarray  # mono, 24 kHz
    costs: dict[str, float] | None = None  # of generating it


class UnreadClip(NamedTuple):
    """A clip that has not been read yet."""

    name: str
    caption: str | None
    read: Callable[[], np.ndarray]


class ClipRequest(NamedTuple):
    """A clip that has not been generated yet."""

    caption: str
    seed: int


def captioned_files(folder: Path) -> dict[str, tuple[Path, str | None]]:
    """By relative name, each audio file and the first caption that `prepare` would give it."""
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}. Name a folder of audio files.")
    return {
        recording.name: (recording.audio, next(iter(recording.labels.captions), None))
        for recording in folder_source(folder, list_files(folder)).recordings
        if isinstance(recording.audio, Path)
    }


def list_clips(folder: Path, split: str = "validation") -> list[UnreadClip]:
    """All the files of a plain folder, or one split of a prepared data set."""
    if not (folder / MANIFEST).is_file():
        files = captioned_files(folder).items()
        return [UnreadClip(name, text, partial(_read_mono, path)) for name, (path, text) in files]
    data, clips = PreparedDataset(folder), []
    for index in data.indices(split).tolist():
        name, caption = f"{data.recording(index)}#{index}", next(iter(data.captions(index)), None)
        clips.append(UnreadClip(name, caption, partial(data.audio, index)))
    return clips


def read_clips(
    entries: Iterable[UnreadClip], seconds: float | None, skipped: list[str]
) -> Iterator[Clip]:
    """The middle `seconds` of each, or all of it.

    Why one could not be used is logged, and added to `skipped`.
    """
    for name, caption, read in entries:
        try:
            audio = read()
            if len(audio) < SHORTEST_SECONDS * SAMPLE_RATE:
                raise ValueError(f"It is shorter than {SHORTEST_SECONDS:g} s.")
        except (ValueError, OSError) as error:
            logger.warning("Skipped %s. %s", name, error)
            skipped.append(name)
            continue
        length = len(audio) if seconds is None else min(len(audio), round(seconds * SAMPLE_RATE))
        start = (len(audio) - length) // 2
        yield Clip(name, caption, audio[start : start + length])


def check_enough(count: int, source: str) -> None:
    if count < FEWEST_CLIPS:
        raise ValueError(
            f"Too few usable clips in {source}: {count}. Give at least {FEWEST_CLIPS}, or better "
            "hundreds."
        )


def _read_mono(path: Path) -> np.ndarray:
    return to_mono(load_audio(path), SAMPLE_RATE)
