"""Writing a corpus: audio, a plan and a score beside each piece, metadata and credits."""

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

from melody_hf.corpus.captions.templates import write_texts
from melody_hf.corpus.claim import METADATA, VERSION, claim_folder
from melody_hf.corpus.composer.compose import compose_piece
from melody_hf.corpus.composer.excerpt import ENDING_SECONDS, draw_excerpt
from melody_hf.corpus.composer.form import MAX_SECONDS
from melody_hf.corpus.composer.rubato import with_rubato
from melody_hf.corpus.genre import genre_of
from melody_hf.corpus.piece import Piece
from melody_hf.corpus.sources.manifest import Library, load_sources, write_credits
from melody_hf.corpus.sources.recordings import (
    GatheredRecording,
    describe_recording,
    list_recordings,
)
from melody_hf.corpus.studio.banks import build_banks
from melody_hf.corpus.studio.mixing import record
from melody_hf.corpus.studio.soundfont import REMEDY, find_soundfonts
from melody_hf.corpus.style import SYNTHESIZED, Style, load_instruments, rotation, select_styles
from melody_hf.corpus.vorbis import encode_vorbis
from melody_hf.files import PathLike, replacing, user_path
from melody_hf.music.score import score_to_midi

logger = logging.getLogger(__name__)

CREDITS = "CREDITS.md"
ROWS = ".rows"  # a row of the metadata for each finished file
STEREO_RATE, MONO_RATE = 48_000, 24_000
MAX_HOURS = 5000  # keeps the pieces' numbers within six digits
MAX_RECORDED_SHARE = 0.2
MIN_EXCERPT = 2  # seconds
BATCH = 1000
SOUND_SOURCES = ("instruments", "responses")  # the kinds that any rendered piece may use
GENERAL_MIDI = Path("General MIDI")  # in place of a soundfont: a score may name any instrument
Row = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class _Corpus:
    """What every piece of one corpus has in common."""

    folder: Path
    seed: int
    stereo: float
    excerpt: float | None
    library: Library
    audio: bool


def write_corpus(
    folder: PathLike,
    hours: float,
    seed: int = 0,
    workers: int = 1,
    styles: str | Sequence[str] | None = None,
    soundfonts: Sequence[PathLike] | None = None,
    progress: bool = True,
    *,
    sources: PathLike | None = None,
    stereo: float = 0.04,
    excerpt: float | None = None,
    audio: bool = True,
) -> Path:
    """Fill `folder` with at least `hours` of whole pieces, keeping those that are finished.

    `sources` is a folder that `gather_sources` filled. `stereo` is the share of the pieces that
    are kept in stereo at 48 kHz; the others are mono at 24 kHz. Naming `styles` leaves out the
    recordings, and `styles="synthesized"` needs neither FluidSynth nor a soundfont. With `excerpt`,
    only so many seconds of each piece are rendered, beside its whole plan, so that the same hours
    hold many more pieces. With `audio=False`, a piece is only its score and its plan, which need no
    soundfont in any style.
    """
    if not 0 < hours <= MAX_HOURS:
        raise ValueError(f"hours must be above 0 and at most {MAX_HOURS}, not {hours}.")
    if workers < 1:
        raise ValueError(f"workers must be at least 1, not {workers}.")
    if not 0 <= stereo <= 1:
        raise ValueError(f"stereo is a share from 0 to 1, not {stereo}.")
    if excerpt is not None and not MIN_EXCERPT <= excerpt <= MAX_SECONDS:
        raise ValueError(f"excerpt is from {MIN_EXCERPT} to {MAX_SECONDS} seconds, not {excerpt}.")
    if not audio and (excerpt or soundfonts):
        raise ValueError("A corpus with no audio takes neither an excerpt nor soundfonts.")
    chosen = select_styles(styles)
    library = _open_library(sources, soundfonts, chosen if audio else [])
    if not audio:
        library = dataclasses.replace(library, fonts=(GENERAL_MIDI,))
    if sources or styles is None:
        _warn_of_missing_sources(library, audio)
    if not library.fonts:
        chosen = _without_soundfonts(chosen, were_named=styles is not None)
    corpus = _Corpus(user_path(folder), seed, stereo, excerpt, library, audio)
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
    if not audio:
        recipe["audio"] = False
    with claim_folder(corpus.folder, recipe), _mapper(workers) as run:
        (corpus.folder / ROWS).mkdir(exist_ok=True)
        if audio:
            build_banks(library, set(load_instruments()), workers)
        rows = _finished_rows(corpus.folder)
        total = round(hours * 3600)
        with tqdm(
            total=total, desc="Composing", unit="s", disable=None if progress else True
        ) as bar:
            if styles is None and audio:
                _add_recordings(corpus, MAX_RECORDED_SHARE * hours * 3600, rows, run, bar)
            _add_pieces(corpus, hours * 3600, chosen, rows, run, bar)
        _write_index(corpus, rows)
    return corpus.folder


def _open_library(
    sources: PathLike | None, soundfonts: Sequence[PathLike] | None, styles: list[Style]
) -> Library:
    library = Library(user_path(sources).resolve() if sources else None)
    if sources and not library.names:
        raise FileNotFoundError(f"{sources} holds no sources. Run: melody-hf sources -o {sources}")
    if not soundfonts and not any(style.needs_soundfont for style in styles):
        return library
    gathered = [*library.files("fluid"), *library.files("musescore")]
    try:
        return dataclasses.replace(library, fonts=find_soundfonts(soundfonts or gathered))
    except OSError:
        if soundfonts:
            raise
        return library


def _warn_of_missing_sources(library: Library, audio: bool) -> None:
    missing = [source for source in load_sources().values() if source.name not in library.names]
    unused = ("soundfonts",) if audio else ("soundfonts", "recordings", *SOUND_SOURCES)
    if missing := [source for source in missing if source.kind not in unused]:
        kinds = ", ".join(dict.fromkeys(source.kind for source in missing))
        names = f": {', '.join(source.name for source in missing)}" if library.names else ""
        logger.warning(
            "Left out, since they were not gathered: %d sources of %s%s. To use them, run "
            "`melody-hf sources -o FOLDER` and pass --sources FOLDER.",
            *(len(missing), kinds, names),
        )


def _without_soundfonts(styles: list[Style], were_named: bool) -> list[Style]:
    if sampled := [style.name for style in styles if style.needs_soundfont]:
        if were_named:
            raise FileNotFoundError(f"{sampled[0]} needs FluidSynth and a soundfont. {REMEDY}")
        logger.warning("Left out: %d styles that need a soundfont. %s", len(sampled), REMEDY)
        return select_styles(SYNTHESIZED)
    return styles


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
    corpus: _Corpus,
    seconds: float,
    rows: dict[str, Row],
    run: Callable[..., Iterator[Row]],
    bar: tqdm,
) -> None:
    """In a shuffled order, for as long as they fit in `seconds`."""
    recordings = list_recordings(corpus.library)
    random.Random(corpus.seed).shuffle(recordings)
    lengths = (recording.seconds() for recording in recordings)
    count = sum(total <= seconds for total in itertools.accumulate(lengths))
    waiting = [recording for recording in recordings[:count] if recording.stem not in rows]
    for recording, row in zip(waiting, run(partial(_copy, corpus), waiting), strict=True):
        rows[recording.stem] = row
    bar.update(round(sum(row["seconds"] for row in rows.values() if "style" not in row)))


def _add_pieces(
    corpus: _Corpus,
    seconds: float,
    styles: list[Style],
    rows: dict[str, Row],
    run: Callable[..., Iterator[Any]],
    bar: tqdm,
) -> None:
    """Pieces 0, 1, 2 and so on, until the folder holds `seconds`."""
    order = rotation([dataclasses.replace(s, weight=s.weight * genre_of(s).weight) for s in styles])
    seconds -= sum(row["seconds"] for row in rows.values() if "style" not in row)
    # By number, since a folder of version 1 had other styles at the same numbers.
    finished = {int(stem.split("-")[0]): row for stem, row in rows.items() if "style" in row}
    first, longest = 0, corpus.excerpt + ENDING_SECONDS if corpus.excerpt else MAX_SECONDS
    while seconds > 0:
        # No piece is longer, so a batch never holds one that is not needed.
        count = min(BATCH, int(seconds // longest) + 1)
        batch = [(n, order[n % len(order)]) for n in range(first, first + count)]
        # Pieces of one style share their rendered notes, so they are made together.
        missing = [(number, style) for number, style in batch if number not in finished]
        waiting = sorted(missing, key=lambda each: each[1].name)
        kept = [finished[number] for number, _ in batch if number in finished]
        for row in itertools.chain(kept, run(partial(_write_piece, corpus), waiting)):
            rows[Path(row["file_name"]).stem] = row
            seconds -= row["seconds"]
            bar.update(round(row["seconds"]))
        first += count
        if count == BATCH:
            _write_index(corpus, rows)


def _write_piece(corpus: _Corpus, numbered: tuple[int, Style]) -> Row:
    number, style = numbered
    notes, sound, words, layout = (
        random.Random(f"{corpus.seed}/{number}/{stream}")
        for stream in ("notes", "sound", "words", "layout")
    )
    piece = compose_piece(style, corpus.library, notes)
    if not corpus.excerpt:  # an excerpt is placed in its plan by the steady tempo
        piece = with_rubato(piece, notes)
    channels, rate = (2, STEREO_RATE) if layout.random() < corpus.stereo else (1, MONO_RATE)
    heard, start = draw_excerpt(piece, corpus.excerpt, layout) if corpus.excerpt else (piece, 0.0)
    stem = f"{number:06d}-{style.name}"
    plan = dataclasses.replace(piece.plan, first_beat=-start) if start else piece.plan
    plan.save(corpus.folder / f"{stem}.plan.toml")
    row = _describe(piece, words)
    row |= {"first_beat": plan.first_beat, "seconds": round(heard.seconds, 3)}
    midi = score_to_midi(heard.score)
    if not corpus.audio:
        return _store(corpus.folder / f"{stem}.mid", midi, row)
    with replacing(corpus.folder / f"{stem}.mid") as draft:
        draft.write_bytes(midi)
    audio = record(heard, corpus.library, channels, rate, sound)
    if channels == 1:  # as FLAC, these would take as much room as all else together
        return _store(corpus.folder / f"{stem}.ogg", encode_vorbis(audio, rate), row)
    flac = io.BytesIO()
    soundfile.write(flac, audio.T, rate, "PCM_16", format="FLAC")
    return _store(corpus.folder / f"{stem}.flac", flac.getvalue(), row)


def _describe(piece: Piece, rng: random.Random) -> Row:
    plan = piece.plan
    return write_texts(piece, rng) | {
        "style": piece.style.name,
        "bpm": plan.bpm,
        "beats_per_bar": plan.beats_per_bar,
        "key": plan.key,
        "sources": list(piece.sources),
    }


def _copy(corpus: _Corpus, recording: GatheredRecording) -> Row:
    fields = describe_recording(recording) | {"seconds": round(recording.seconds(), 3)}
    name = recording.stem + recording.path.suffix
    return _store(corpus.folder / name, recording.path.read_bytes(), fields)


def _store(path: Path, content: bytes, fields: Row) -> Row:
    with replacing(path) as draft:
        draft.write_bytes(content)
    row = {"file_name": path.name, **fields}
    with replacing(path.parent / ROWS / f"{path.stem}.json") as draft:
        draft.write_text(json.dumps(row), encoding="utf-8")
    return row


def _write_index(corpus: _Corpus, rows: dict[str, Row]) -> None:
    with replacing(corpus.folder / METADATA) as draft:
        lines = [json.dumps(rows[stem]) + "\n" for stem in sorted(rows)]
        draft.write_text("".join(lines), encoding="utf-8")
    recorded = {name for row in rows.values() for name in row["sources"]}
    fonts = " ".join(font.name for font in corpus.library.fonts)
    used = [
        name
        for name, source in load_sources().items()
        if name in recorded
        or (corpus.audio and source.kind in SOUND_SOURCES and corpus.library.files(name))
        or (source.kind == "soundfonts" and source.title.split()[0] in fonts)
    ]
    with replacing(corpus.folder / CREDITS) as draft:
        draft.write_text(write_credits(used), encoding="utf-8")
