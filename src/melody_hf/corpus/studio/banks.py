"""The notes of each sampled instrument, played once through sfizz and kept beside the sources.

sfizz picks among round robins by what it played before. Playing every note once, in order and in a
new process, makes a piece independent of the others, and lets the workers share one copy.
"""

import math
import multiprocessing
import os
import re
import tempfile
import zlib
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from melody_hf.corpus.sources.manifest import Library, load_sources
from melody_hf.corpus.style import table
from melody_hf.files import locked, replacing
from melody_hf.music.keys import semitones_above_c

BANK_RATE = 48_000
VELOCITIES = (50, 84, 116)
SECONDS = 4
ONSET = 0.01  # of a note's peak


@dataclass(frozen=True)
class Bank:
    name: str
    source: str
    file: str
    low: int
    high: int
    instruments: Sequence[str]
    shift: int = 0
    share: float = 0.8
    drums: Sequence[str] = ()
    longest: float = math.inf

    def path(self, library: Library) -> Path:
        recipe = (self.file, self.low, self.high, self.shift, load_sources()[self.source].version)
        name = f"{self.name}-{zlib.crc32(repr(recipe).encode()):08x}.npy"
        return (library.folder or Path()) / ".banks" / name


def available_banks(library: Library) -> list[Bank]:
    banks = [Bank(name, **fields) for name, fields in table("samples")["sfz"].items()]
    return [bank for bank in banks if library.files(bank.source)]


def build_banks(library: Library, players: set[str], workers: int) -> None:
    """Those that any of `players` may need, and that are not there yet."""
    wanted = [bank for bank in available_banks(library) if players & set(bank.instruments)]
    if not (missing := [bank for bank in wanted if not bank.path(library).exists()]):
        return
    folder = missing[0].path(library).parent
    folder.mkdir(exist_ok=True)
    context = multiprocessing.get_context("spawn")
    with (
        locked(folder / ".lock"),
        ProcessPoolExecutor(workers, context, max_tasks_per_child=1) as pool,
    ):
        list(pool.map(_build, missing, [library] * len(missing)))


def _build(bank: Bank, library: Library) -> None:
    import pysfizz

    synth, files = pysfizz.Synth(BANK_RATE), library.find(bank.source, bank.file)
    with tempfile.TemporaryDirectory() as scratch:
        if not files or not synth.load_sfz_file(_sfz_of(files, Path(scratch))):
            raise ValueError(f"Cannot play {bank.file}. Delete {bank.source}, and gather it again.")
        keys = range(bank.low + bank.shift, bank.high + bank.shift + 1)
        # sfizz reads the samples as it plays, by their paths from the SFZ file.
        notes = np.array([[_play(synth, key, level) for level in VELOCITIES] for key in keys])
    # The layers differ in tone. How loud each is played is set where it is used.
    power = np.square(notes[..., : BANK_RATE // 2]).mean(-1, keepdims=True)
    notes *= np.array(VELOCITIES, np.float32)[:, None] ** 1.7 / np.sqrt(power + 1e-12)
    with replacing(bank.path(library)) as draft:
        np.save(draft, np.rint(notes * (32_000 / np.abs(notes).max())).astype(np.int16))


def _sfz_of(files: list[Path], scratch: Path) -> Path:
    """The given one, or one that plays each key from the nearest of files such as Fs4.wav."""
    if files[0].suffix == ".sfz":
        return files[0]
    samples = {}
    for path in files:
        if note := re.match(r"([A-G]s?)(\d)", path.name):
            samples[semitones_above_c(note[1].replace("s", "#")) + 12 * int(note[2]) + 12] = path
    regions = []
    for key in range(128):
        nearest = min(samples, key=lambda pitch: abs(pitch - key))
        file = os.path.relpath(samples[nearest].resolve(), scratch.resolve())
        regions.append(f"<region> key={key} pitch_keycenter={nearest} sample={file}\n")
    (scratch / "notes.sfz").write_text("".join(regions), encoding="utf-8")
    return scratch / "notes.sfz"


def _play(synth: Any, key: int, velocity: int) -> np.ndarray:
    """Without the silence before it, which in an MP3 file would make the note late."""
    note = synth.render_note(key, velocity, SECONDS + 0.2, SECONDS + 1).mean(0)
    opening = np.abs(note[: BANK_RATE // 5])
    start = np.argmax(opening >= ONSET * opening.max())
    note = note[start : start + SECONDS * BANK_RATE]
    return note * np.minimum(np.linspace(8, 0, len(note), dtype=np.float32), 1)


@cache
def _mapped(path: Path) -> np.ndarray:
    return np.load(path, mmap_mode="r")


def bank_note(path: Path, row: int, velocity: int, samples: int) -> np.ndarray:
    """At `BANK_RATE`, with silence after the note's end."""
    note = _mapped(path)[row, VELOCITIES.index(velocity), :samples]
    return np.pad(np.asarray(note, np.float32) / 32_768, (0, samples - len(note)))
