"""Writing the corpus of 20 s clips as an audio folder: FLAC files and a metadata.jsonl."""

import json
import math
import multiprocessing
import random
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import soundfile
from tqdm import tqdm

from melody_hf.audio.write import sndfile_cause
from melody_hf.corpus.captions import write_captions, write_tags
from melody_hf.corpus.claim import METADATA, check_request, claim_folder
from melody_hf.corpus.compose import SECONDS, compose
from melody_hf.corpus.effects import RATE
from melody_hf.corpus.render import render
from melody_hf.corpus.soundfont import find_soundfonts
from melody_hf.corpus.style import Style, rotation, select_styles
from melody_hf.files import PathLike, replacing

BATCH = 1000
Job = tuple[int, Style]


def write_corpus(
    folder: PathLike,
    hours: float,
    seed: int = 0,
    workers: int = 1,
    styles: str | Sequence[str] | None = None,
    soundfonts: Sequence[PathLike] | None = None,
    progress: bool = True,
) -> Path:
    """Fill `folder` with at least `hours` of captioned music, keeping the pieces that an earlier
    call finished.

    `styles="synthesized"` selects the styles that need neither FluidSynth nor a soundfont.
    """
    check_request(hours, workers)
    chosen = select_styles(styles)
    fonts = (
        find_soundfonts(soundfonts)
        if soundfonts or any(style.needs_soundfont for style in chosen)
        else ()
    )
    if not fonts:  # guests play from a soundfont
        chosen = [replace(style, guests=0) for style in chosen]
    folder = Path(folder).expanduser()
    recipe = {
        "seed": seed,
        "styles": [style.name for style in chosen],
        "soundfonts": [font.name for font in fonts],
    }
    with claim_folder(folder, recipe):
        _write_clips(folder, hours, seed, workers, chosen, fonts, progress)
    return folder


def _write_clips(
    folder: Path,
    hours: float,
    seed: int,
    workers: int,
    styles: list[Style],
    fonts: Sequence[Path],
    progress: bool,
) -> None:
    order = rotation(styles)
    finished = [int(path.name[:6]) for path in folder.glob("[0-9]" * 6 + "-*.flac")]
    numbers = sorted({*range(max(1, math.ceil(round(hours * 3600 / SECONDS, 6)))), *finished})
    rows: list[dict[str, Any]] = []
    with tqdm(
        total=len(numbers), desc="Composing", unit="piece", disable=None if progress else True
    ) as bar:
        for first in range(0, len(numbers), BATCH):
            # Pieces of one style share their rendered notes, so within a batch they are made
            # together.
            jobs = sorted(
                ((i, order[i % len(order)]) for i in numbers[first : first + BATCH]),
                key=lambda j: j[1].name,
            )
            for row in _run(jobs, folder, seed, fonts, workers):
                rows.append(row)
                bar.update()
            rows.sort(key=lambda row: row["file_name"])
            with replacing(folder / METADATA) as draft:
                draft.write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")


def _run(
    jobs: list[Job], folder: Path, seed: int, fonts: Sequence[Path], workers: int
) -> Iterator[dict[str, Any]]:
    write = partial(_write_piece, folder=folder, seed=seed, fonts=fonts)
    if workers == 1:
        yield from map(write, jobs)
        return
    # Forking is unsafe in a caller that has threads, as a training script does.
    with ProcessPoolExecutor(min(workers, len(jobs)), multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(write, jobs, chunksize=8)


def _write_piece(job: Job, folder: Path, seed: int, fonts: Sequence[Path]) -> dict[str, Any]:
    number, style = job
    # Separate streams, so that skipping the rendering of a finished piece leaves its captions as
    # they were.
    notes, sound, words = (
        random.Random(f"{seed}/{number}/{stream}") for stream in ("notes", "sound", "words")
    )
    piece = compose(style, notes)
    path = folder / f"{number:06d}-{style.name}.flac"
    if not path.exists():
        audio = render(piece, fonts, sound)
        with replacing(path) as draft:
            try:
                soundfile.write(draft, audio, RATE, subtype="PCM_16")
            except soundfile.LibsndfileError as error:
                raise OSError(f"Cannot write {path}: {sndfile_cause(error, folder)}") from error
    return {
        "file_name": path.name,
        "captions": write_captions(piece, words),
        "tags": write_tags(piece),
        "style": style.name,
        "bpm": piece.bpm,
        "beats_per_bar": piece.harmony.beats_per_bar,
        "first_beat": 0.0,
        "key": str(piece.harmony.key) if piece.pitched else None,
    }
