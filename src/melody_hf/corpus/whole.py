"""Writing the corpus of whole pieces: audio, a plan beside each piece, metadata and credits."""

import dataclasses
import io
import itertools
import json
import logging
import multiprocessing
import random
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import soundfile
from tqdm import tqdm

from melody_hf.corpus.claim import METADATA, check_request, claim_folder
from melody_hf.corpus.pieces.captions import write_texts
from melody_hf.corpus.pieces.composer import compose_piece
from melody_hf.corpus.pieces.excerpt import ENDING_SECONDS, draw_excerpt
from melody_hf.corpus.pieces.form import MAX_SECONDS
from melody_hf.corpus.pieces.genre import genre_of
from melody_hf.corpus.pieces.lineup import guest_registers
from melody_hf.corpus.pieces.piece import Piece
from melody_hf.corpus.soundfont import REMEDY, find_soundfonts
from melody_hf.corpus.sources.manifest import Library, load_sources, write_credits
from melody_hf.corpus.sources.recordings import Recording, describe_recording, list_recordings
from melody_hf.corpus.studio.banks import build_banks
from melody_hf.corpus.studio.mixing import record
from melody_hf.corpus.style import SYNTHESIZED, Style, rotation, select_styles
from melody_hf.corpus.vorbis import encode_vorbis
from melody_hf.files import PathLike, replacing, user_path

logger = logging.getLogger(__name__)

VERSION = 1
CREDITS = "CREDITS.md"
ROWS = ".rows"  # a row of the metadata for each finished file
STEREO_RATE, MONO_RATE = 48_000, 24_000
MAX_RECORDED_SHARE = 0.2
MIN_EXCERPT = 2  # seconds
BATCH = 1000
Row = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class _Job:
    """What every piece of one corpus has in common."""

    folder: Path
    seed: int
    stereo: float
    excerpt: float | None
    library: Library


def write_pieces(
    folder: PathLike,
    hours: float,
    *,
    sources: PathLike | None = None,
    stereo: float = 0.04,
    excerpt: float | None = None,
    seed: int = 0,
    workers: int = 1,
    styles: str | Sequence[str] | None = None,
    soundfonts: Sequence[PathLike] | None = None,
    progress: bool = True,
) -> Path:
    """Fill `folder` with at least `hours` of whole pieces, keeping those that are finished.

    `sources` is a folder that `gather_sources` filled. `stereo` is the share of the pieces that
    are kept in stereo at 48 kHz; the others are mono at 24 kHz. Naming `styles` leaves out the
    recordings. With `excerpt`, only so many seconds of each piece are rendered, beside its whole
    plan, so that the same hours hold many more pieces.
    """
    check_request(hours, workers)
    if not 0 <= stereo <= 1:
        raise ValueError(f"stereo is a share from 0 to 1, not {stereo}.")
    if excerpt is not None and not MIN_EXCERPT <= excerpt <= MAX_SECONDS:
        raise ValueError(f"excerpt is from {MIN_EXCERPT} to {MAX_SECONDS} seconds, not {excerpt}.")
    chosen = select_styles(styles)
    library = _open_library(sources, soundfonts, chosen)
    if not library.fonts:
        chosen = _without_soundfonts(chosen, were_named=styles is not None)
    job = _Job(user_path(folder), seed, stereo, excerpt, library)
    recipe = {
        "version": VERSION,
        "seed": seed,
        "styles": [style.name for style in chosen],
        "soundfonts": [font.name for font in library.fonts],
        "sources": {name: len(library.files(name)) for name in library.names},
        "stereo": stereo,
    }
    if excerpt is not None:
        recipe["excerpt"] = float(excerpt)
    with claim_folder(job.folder, recipe), _mapper(workers) as run:
        (job.folder / ROWS).mkdir(exist_ok=True)
        build_banks(library, _possible_players(chosen), workers)
        rows = _finished_rows(job.folder)
        total = round(hours * 3600)
        with tqdm(
            total=total, desc="Composing", unit="s", disable=None if progress else True
        ) as bar:
            if styles is None:
                _add_recordings(job, MAX_RECORDED_SHARE * hours * 3600, rows, run, bar)
            _add_pieces(job, hours * 3600, chosen, rows, run, bar)
        _write_index(job, rows)
    return job.folder


def _open_library(
    sources: PathLike | None, soundfonts: Sequence[PathLike] | None, styles: list[Style]
) -> Library:
    library = Library(user_path(sources).resolve() if sources else None)
    if sources and not library.names:
        raise FileNotFoundError(f"{sources} holds no sources. Run: melody-hf sources -o {sources}")
    missing = [source for source in load_sources().values() if source.name not in library.names]
    if missing := [source for source in missing if source.kind != "soundfonts"]:
        kinds = ", ".join(dict.fromkeys(source.kind for source in missing))
        names = f": {', '.join(source.name for source in missing)}" if sources else ""
        logger.warning(
            "Left out, since they were not gathered: %d sources of %s%s. To use them, run "
            "`melody-hf sources -o FOLDER` and pass --sources FOLDER.",
            *(len(missing), kinds, names),
        )
    if not soundfonts and not any(style.needs_soundfont for style in styles):
        return library
    gathered = [*library.files("fluid"), *library.files("musescore")]
    try:
        return dataclasses.replace(library, fonts=find_soundfonts(soundfonts or gathered))
    except OSError:
        if soundfonts:
            raise
        return library


def _without_soundfonts(styles: list[Style], were_named: bool) -> list[Style]:
    if sampled := [style.name for style in styles if style.needs_soundfont]:
        if were_named:
            raise FileNotFoundError(f"{sampled[0]} needs FluidSynth and a soundfont. {REMEDY}")
        logger.warning("Left out: %d styles that need a soundfont. %s", len(sampled), REMEDY)
        return select_styles(SYNTHESIZED)
    return styles


def _possible_players(styles: list[Style]) -> set[str]:
    parts = [
        part
        for style in styles
        for part in (*style.parts, *genre_of(style).layers, *genre_of(style).backing)
    ]
    kits = ("kit",)  # a borrowed groove brings its own
    return {name for part in parts for name in part.play} | {*guest_registers(), *kits}


@contextmanager
def _mapper(workers: int) -> Iterator[Callable[..., Iterator[Any]]]:
    if workers == 1:
        yield map
        return
    # Forking is unsafe in a caller that has threads, as a training script does.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        yield partial(pool.map, chunksize=4)
    finally:
        pool.shutdown(cancel_futures=True)


def _finished_rows(folder: Path) -> dict[str, Row]:
    rows = {path.stem: json.loads(path.read_bytes()) for path in (folder / ROWS).glob("[!.]*.json")}
    return {stem: row for stem, row in rows.items() if (folder / row["file_name"]).exists()}


def _add_recordings(
    job: _Job, seconds: float, rows: dict[str, Row], run: Callable[..., Iterator[Row]], bar: tqdm
) -> None:
    """In a shuffled order, for as long as they fit in `seconds`."""
    recordings = list_recordings(job.library)
    random.Random(job.seed).shuffle(recordings)
    lengths = (recording.seconds() for recording in recordings)
    count = sum(total <= seconds for total in itertools.accumulate(lengths))
    waiting = [recording for recording in recordings[:count] if recording.stem not in rows]
    for recording, row in zip(waiting, run(partial(_copy, job), waiting), strict=True):
        rows[recording.stem] = row
    bar.update(round(sum(row["seconds"] for row in rows.values() if "style" not in row)))


def _add_pieces(
    job: _Job,
    seconds: float,
    styles: list[Style],
    rows: dict[str, Row],
    run: Callable[..., Iterator[Any]],
    bar: tqdm,
) -> None:
    """Pieces 0, 1, 2 and so on, until the folder holds `seconds`."""
    order = rotation([dataclasses.replace(s, weight=s.weight * genre_of(s).weight) for s in styles])
    seconds -= sum(row["seconds"] for row in rows.values() if "style" not in row)
    first, longest = 0, job.excerpt + ENDING_SECONDS if job.excerpt else MAX_SECONDS
    while seconds > 0:
        # No piece is longer, so a batch never holds one that is not needed.
        count = min(BATCH, int(seconds // longest) + 1)
        batch = [(n, order[n % len(order)]) for n in range(first, first + count)]
        # Pieces of one style share their rendered notes, so they are made together.
        waiting = sorted(
            (each for each in batch if _stem(*each) not in rows), key=lambda e: e[1].name
        )
        made = run(partial(_write_piece, job), waiting)
        for each in [each for each in batch if _stem(*each) in rows] + waiting:
            row = rows[_stem(*each)] = rows.get(_stem(*each)) or next(made)
            seconds -= row["seconds"]
            bar.update(round(row["seconds"]))
        first += count
        if count == BATCH:
            _write_index(job, rows)


def _stem(number: int, style: Style) -> str:
    return f"{number:06d}-{style.name}"


def _write_piece(job: _Job, numbered: tuple[int, Style]) -> Row:
    number, style = numbered
    notes, sound, words, layout = (
        random.Random(f"{job.seed}/{number}/{stream}")
        for stream in ("notes", "sound", "words", "layout")
    )
    piece = compose_piece(style, job.library, notes)
    channels, rate = (2, STEREO_RATE) if layout.random() < job.stereo else (1, MONO_RATE)
    heard, start = draw_excerpt(piece, job.excerpt, layout) if job.excerpt else (piece, 0.0)
    audio = record(heard, job.library, channels, rate, sound)
    stem, plan = _stem(number, style), dataclasses.replace(piece.plan, first_beat=0.0 - start)
    plan.save(job.folder / f"{stem}.plan.toml")
    row = _describe(piece, words)
    row |= {"first_beat": plan.first_beat, "seconds": round(heard.seconds, 3)}
    if channels == 1:  # as FLAC, these would take as much room as all else together
        return _store(job.folder / f"{stem}.ogg", encode_vorbis(audio, rate), row)
    flac = io.BytesIO()
    soundfile.write(flac, audio.T, rate, "PCM_16", format="FLAC")
    return _store(job.folder / f"{stem}.flac", flac.getvalue(), row)


def _describe(piece: Piece, rng: random.Random) -> Row:
    plan = piece.plan
    return write_texts(piece, rng) | {
        "style": piece.style.name,
        "bpm": plan.bpm,
        "beats_per_bar": plan.beats_per_bar,
        "key": plan.key,
        "sources": list(piece.sources),
    }


def _copy(job: _Job, recording: Recording) -> Row:
    fields = describe_recording(recording) | {"seconds": round(recording.seconds(), 3)}
    name = recording.stem + recording.path.suffix
    return _store(job.folder / name, recording.path.read_bytes(), fields)


def _store(path: Path, content: bytes, fields: Row) -> Row:
    with replacing(path) as draft:
        draft.write_bytes(content)
    row = {"file_name": path.name, **fields}
    with replacing(path.parent / ROWS / f"{path.stem}.json") as draft:
        draft.write_text(json.dumps(row), encoding="utf-8")
    return row


def _write_index(job: _Job, rows: dict[str, Row]) -> None:
    with replacing(job.folder / METADATA) as draft:
        draft.write_text(
            "".join(json.dumps(rows[s]) + "\n" for s in sorted(rows)), encoding="utf-8"
        )
    recorded = {name for row in rows.values() for name in row["sources"]}
    fonts = " ".join(font.name for font in job.library.fonts)
    used = [
        name
        for name, source in load_sources().items()
        if name in recorded
        or (source.kind in ("instruments", "responses") and job.library.files(name))
        or (source.kind == "soundfonts" and source.title.split()[0] in fonts)
    ]
    with replacing(job.folder / CREDITS) as draft:
        draft.write_text(write_credits(used), encoding="utf-8")
