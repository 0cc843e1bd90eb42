"""Running a cue sheet: many files in one go, skipping those that are up to date."""

import contextlib
import functools
import hashlib
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from tqdm import tqdm

from melody_hf.audio.read import Audio, load_audio
from melody_hf.files import file_hash, is_ours, locked, real_path
from melody_hf.jobs.cues import NOT_WITH_A_SHEET, read_cues
from melody_hf.jobs.delivery import check_targets, deliver, layer_path, remove_layers, targets_of
from melody_hf.jobs.flags import INPUT_FLAGS, Flags, inputs_of
from melody_hf.jobs.job import (
    Job,
    Music,
    add_to_recipes,
    check_model,
    generator_of,
    job_of,
    new_seed,
    play,
)
from melody_hf.jobs.rehearsal import planning_may_refuse, request_of
from melody_hf.music.plan import Plan, plan_from_text
from melody_hf.music.score import Score
from melody_hf.notices import collected, warn
from melody_hf.options import dashed
from melody_hf.pipeline.revision import FORMAT
from melody_hf.pipeline.takes import find_recipe, find_score
from melody_hf.storage.defaults import SHIPPED_MODELS

if TYPE_CHECKING:
    from melody_hf.pipeline.melody import MeLoDyPipeline

Row = TypeVar("Row")
Loader = Callable[[str | None], "MeLoDyPipeline"]  # by a model's name, or None for the default
Reporter = Callable[[list[Path], Music | None], None]  # is given each row's new files
UNMARKED = ("output", "sheet", "device", "overwrite_input", "midi")


class DueRow(NamedTuple):
    where: str
    flags: Flags  # with its files' seed or a new one, and their model if they must stay
    mark: str
    approved: list[Path]  # its files, if they must stay the same music


def run_sheet(flags: Flags, load: Loader, say: Callable[[str], None], report: Reporter) -> None:
    """No row's inputs stay in memory, so each pass reads them anew."""
    folder = flags.get("output")
    if folder is None or folder.is_file() or flags.keys() & NOT_WITH_A_SHEET:
        others = ", ".join(map(dashed, NOT_WITH_A_SHEET))
        raise ValueError(f"--sheet needs -o FOLDER, and takes none of {others}.")
    if not (rows := dict(read_cues(flags))):
        raise ValueError(
            f"{flags['sheet']} has no rows. Give each file one, such as: intro.wav,harp"
        )
    _check_names(folder, rows)
    for row in rows.values():
        row["output"].parent.mkdir(parents=True, exist_ok=True)
    inputs = list({path for row in rows.values() for path in inputs_of(row)})
    with locked(folder / ".sheet.lock", f"Another run is writing to {folder}."):
        due = {}
        for where, row in _counted(rows.items(), "Reading"):
            with _naming(where), collected():  # the warnings come again when it is played
                job_of("generate", row)
                if found := _due(where, row):
                    check_targets(row, inputs)
                    due[where] = found
        say(f"{len(due)} of {len(rows)} rows to make.")
        if due:
            named = inputs + [row["output"] for row in rows.values()]
            _make(functools.cache(load), list(due.values()), named, report)
        for where, row in rows.items():
            if where not in due:
                with _naming(where):
                    report(_export_midi(row, inputs), None)


def _counted(rows: Collection[Row], step: str) -> Iterable[Row]:
    """With a progress bar, on a terminal."""
    return tqdm(rows, step, unit="row", leave=False, disable=None)


def _make(load: Loader, due: list[DueRow], named: list[Path], report: Reporter) -> None:
    """Each row is saved while the next is played."""
    for row in _counted(due, "Checking"):
        pipe = load(row.flags.get("model"))
        with _naming(row.where), collected():
            _rehearse(pipe, job_of("generate", row.flags))
    kept: list[Path] = []

    def save(row: DueRow, music: Music) -> None:
        with _naming(row.where):
            takes = targets_of(row.flags, row.flags["output"]).takes
            if not all(_holds(x, music, takes.index(x)) for x in row.approved):
                kept.extend(row.approved)
                return
            add_to_recipes(music, mark=row.mark)
            written = deliver(row.flags, music)
            remove_layers(row.flags["output"], keep=written + named)
        with tqdm.external_write_mode():
            report(written, music)

    with _exiting_on_sigterm(), ThreadPoolExecutor(1) as saver:
        saving = saver.submit(lambda: None)
        for row in _counted(due, "Making"):
            with _naming(row.where):
                music = play(load(row.flags.get("model")), job_of("generate", row.flags))
            saving.result()  # which raises its error, and keeps only two rows in memory
            saving = saver.submit(save, row, music)
        saving.result()
    if kept:
        raise ValueError(
            f"Could not repeat the takes in {', '.join(map(str, kept))}, so they are left as they "
            "are. Another machine or release made them, or they were edited. Delete a file to get "
            "a new take."
        )


@contextlib.contextmanager
def _exiting_on_sigterm() -> Iterator[None]:
    """By an exception, as on Ctrl-C, so that the row which is being saved is finished."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _holds(path: Path, music: Music, index: int) -> bool:
    """Whether that file has the music of that take."""
    from melody_hf.pipeline.replays import is_same_music

    samples, rate = np.asarray(music.output.audios[index]), music.output.sample_rate
    assert isinstance(rate, int)
    return is_same_music(Audio(samples, rate), load_audio(path))


@contextlib.contextmanager
def _naming(where: str) -> Iterator[None]:
    """Errors and warnings say which row they are about."""
    try:
        with collected() as notices:
            yield
    except (ValueError, OSError) as error:
        raise ValueError(f"{where}: {error}") from error
    for notice in notices:
        warn(f"{where}: {notice}")


def _check_names(folder: Path, rows: dict[str, Flags]) -> None:
    owners: dict[str, str] = {}
    for where, row in rows.items():
        for path in targets_of(row, row["output"]).paths:
            if not real_path(path).is_relative_to(real_path(folder)):
                raise ValueError(
                    f"{where}: {path} is a link to outside {folder}. Choose another name."
                )
            if (owner := owners.setdefault(str(path).casefold(), where)) != where:
                raise ValueError(f"{where} would write {path}, as {owner} does. Rename one.")


def _due(where: str, row: Flags) -> DueRow | None:
    """None if the row's audio is up to date."""
    takes = targets_of(row, row["output"]).takes
    recipes = {path: _marked_recipe(path) for path in takes if path.exists()}
    contents = _with_contents(row)
    if not recipes:
        return DueRow(where, {"seed": new_seed()} | row, _mark(contents), [])
    first = next(iter(recipes.values()))
    unnamed = contents | {"model": None}
    if row.get("model") == first["model"] and _is_redelivery(unnamed, first):
        contents = unnamed  # to name the default that made it is no change
    mark = _mark(contents)
    layers = [layer_path(row["output"], str(part)) for part in first.get("layers") or ()]
    if all(map(Path.exists, takes + layers)) and all(r["mark"] == mark for r in recipes.values()):
        return None
    approved = [path for path, recipe in recipes.items() if _is_redelivery(contents, recipe)]
    kept = {"seed": first["seed"]}
    if approved and first["model"] in SHIPPED_MODELS:  # the default may have changed since
        kept["model"] = first["model"]
    return DueRow(where, kept | row, mark, approved)


def _marked_recipe(path: Path) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        if "mark" in (recipe := find_recipe(path) or {}):
            return recipe
    raise FileExistsError(f"{path} is not from a sheet, so it is not replaced. Move it away.")


def _with_contents(row: Flags) -> Flags:
    """With what each file holds in place of its name."""
    contents = {"count": 1} | row
    for name in row.keys() & {"model", "lora", *INPUT_FLAGS}:
        path = Path(row[name]).expanduser()
        if path.is_dir():
            files = sorted([*path.glob("*.safetensors"), *path.glob("*/*.safetensors")])
            contents[name] = [(x.name, x.stat().st_size, x.stat().st_mtime_ns) for x in files]
        elif path.is_file():
            contents[name] = file_hash(path)
    return contents


def _mark(contents: Flags) -> str:
    """A hash of the row. Users' files hold it, so to change it would make all their cues anew."""
    items = [(n, x) for n, x in sorted(contents.items()) if n not in UNMARKED and x is not None]
    return hashlib.sha256("".join(map(ascii, items)).encode()).hexdigest()[:16]


def _is_redelivery(contents: Flags, recipe: dict[str, Any]) -> bool:
    """Whether the row differs from the one that made a file in nothing but its format."""
    then = contents | {name: recipe["arguments"].get(name) for name in FORMAT}
    return any(_mark(then | {"bits": bits}) == recipe["mark"] for bits in (None, 16, 24, 32))


def _export_midi(row: Flags, inputs: list[Path]) -> list[Path]:
    """Of a row that is up to date, from the scores or plans in its files."""
    targets, written = targets_of(row, row["output"]), []
    for index, path in targets.midis:
        notes = _notes_in(targets.takes[index])
        if path.exists():
            with tempfile.TemporaryDirectory() as folder, contextlib.suppress(ValueError):
                if notes.load(notes.save(Path(folder, path.name))) == notes.load(path):
                    continue
            if not is_ours(path) or any(map(path.samefile, inputs)):
                warn(f"{path} is kept, though it is not its take's MIDI. Move it away.")
                continue
        written.append(notes.save(path))
    return written


def _notes_in(take: Path) -> Score | Plan:
    if score := find_score(take):
        return score
    if not (text := _marked_recipe(take)["plan"]):
        raise ValueError("Its model follows no plan, so it takes no --midi.")
    return plan_from_text(text)


def _rehearse(pipe: "MeLoDyPipeline", job: Job) -> None:
    """All that can go wrong before the first sound."""
    check_model(pipe, job)
    arguments: Any = job.arguments | {"num_waveforms_per_prompt": 1}
    [row] = request_of(pipe, "__call__", arguments).rows
    if pipe.lm.config.plan_tracks and planning_may_refuse(row):
        pipe.plan(**arguments, generator=generator_of(job.flags["seed"]))
