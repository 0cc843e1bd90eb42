"""`melody-hf generate --sheet`: many files from one model, skipping those that are up to date."""

import argparse
import contextlib
import hashlib
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from melody_hf.cli import jobs
from melody_hf.cli.cues import read_cues
from melody_hf.cli.jobs import Job
from melody_hf.cli.recipes import find_recipe
from melody_hf.files import locked, real_path

if TYPE_CHECKING:
    from melody_hf.pipeline.melody import MeLoDyPipeline

NOT_HEARD = ("run", "output", "sheet", "device", "overwrite_input", "midi")


def run_sheet(
    args: argparse.Namespace,
    parser: argparse.ArgumentParser,
    job_of: Callable[[argparse.Namespace], Job],
) -> None:
    """A row's job is made anew for each pass, so that no row's inputs stay in memory."""
    if args.output is None or args.output.is_file() or args.stream or args.like or args.save_plan:
        raise ValueError("--sheet needs -o FOLDER, and takes no --stream, --like or --save-plan.")
    rows = list(read_cues(args, parser))
    _check_names(args.output, rows)
    for _, row in rows:
        row.output.parent.mkdir(parents=True, exist_ok=True)
    with locked(args.output / ".sheet.lock", f"Another run is writing to {args.output}."):
        due = []
        for where, row in rows:
            with _naming(where), warnings.catch_warnings(action="ignore"):  # they come again
                job = job_of(row)
                if not _is_done(row, job, mark := _mark(row)):
                    due.append((where, row, mark))
        print(f"{len(due)} of {len(rows)} rows to make.", file=sys.stderr)
        if not due:
            return
        pipe = jobs.load(args)
        for where, row, _ in due:
            with _naming(where), warnings.catch_warnings(action="ignore"):
                _rehearse(pipe, job_of(row))
        for where, row, mark in due:
            with _naming(where):
                job = job_of(row)
                job.mark = mark
                jobs.run_job(pipe, job)


@contextlib.contextmanager
def _naming(where: str) -> Iterator[None]:
    """Errors and warnings say which row they are about."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except (ValueError, OSError) as error:
        raise ValueError(f"{where}: {error}") from error
    for warning in caught:
        warnings.warn(f"{where}: {warning.message}", warning.category, stacklevel=2)


def _check_names(folder: Path, rows: list[tuple[str, argparse.Namespace]]) -> None:
    owners: dict[str, str] = {}
    for where, row in rows:
        paths = jobs.audio_paths(row, row.output)
        for path in paths + [each.with_suffix(".mid") for each in paths[: row.count] if row.midi]:
            if not real_path(path).is_relative_to(real_path(folder)):
                raise ValueError(
                    f"{where}: {path} is a link to outside {folder}. Choose another name."
                )
            if (owner := owners.setdefault(str(path).casefold(), where)) != where:
                raise ValueError(f"{where} would write {path}, as {owner} does. Rename one.")


def _mark(row: argparse.Namespace) -> str:
    """Changes with the row, with the files that it names, and with the model."""
    digest = hashlib.sha256()
    for name, value in sorted(vars(row).items()):
        if name in NOT_HEARD or value is None or value is False or value == []:
            continue
        path = Path(value).expanduser() if name in ("model", "lora", *jobs.INPUT_FLAGS) else None
        if path and path.is_dir():
            files = sorted([*path.glob("*.safetensors"), *path.glob("*/*.safetensors")])
            value = [(each.name, each.stat().st_size, each.stat().st_mtime_ns) for each in files]
        elif path and path.is_file():
            with path.open("rb") as file:
                value = hashlib.file_digest(file, "sha256").hexdigest()
        digest.update(ascii((name, value)).encode())
    return digest.hexdigest()[:16]


def _is_done(row: argparse.Namespace, job: Job, mark: str) -> bool:
    """Raises if a file that no sheet made is in the way."""
    marks, layers = {}, []
    for path in filter(Path.exists, jobs.audio_paths(row, job.path)):
        try:
            recipe = find_recipe(path) or {}
        except ValueError:
            recipe = {}
        if "mark" not in recipe:
            raise FileExistsError(
                f"{path} is not from a sheet, so it is not replaced. Move it away."
            )
        marks[path] = recipe["mark"]
        layers += [jobs.layer_path(job.path, part) for part in recipe.get("layers") or ()]
    wanted = jobs.audio_paths(row, job.path)[: row.count] + layers
    has_plans = all(path.is_file() for paths in job.plan_paths for path in paths)
    return has_plans and all(marks.get(path) == mark for path in wanted)


def _rehearse(pipe: "MeLoDyPipeline", job: Job) -> None:
    """All that can go wrong before the first sound."""
    import torch

    jobs.check_against(pipe, job)
    arguments: Any = job.arguments | {"generator": jobs.generator_of(job.seed)}
    duration, loop = arguments.pop("audio_duration"), arguments.pop("loop")
    request = pipe._check_piece(arguments.pop("prompt"), duration, loop, arguments)
    with torch.no_grad():
        pipe._director(request).arrange(pipe.lm, loop)
