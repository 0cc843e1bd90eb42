"""`prepare`: bring a prepared data set up to date with its source."""

import contextlib
import dataclasses
import functools
import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from melody_hf.analysis.beats import Beat
from melody_hf.data import layout
from melody_hf.data.clips import Decoded, UnusableError, clip_beat, decoded
from melody_hf.data.dataset import PreparedDataset
from melody_hf.data.folder import folder_source, list_files, midi_source
from melody_hf.data.labels import own_tags
from melody_hf.data.plans import plan_of
from melody_hf.data.processes import Processes
from melody_hf.data.reading import is_address
from melody_hf.data.scores import drifting_beats, keeps_time, read_played_score, steady_beat
from melody_hf.data.shards import ShardWriter
from melody_hf.data.source import Recording, Source
from melody_hf.data.stereo import StereoSpool, spooled_stereo
from melody_hf.data.stored_scores import to_cell
from melody_hf.data.stream import PreparedError, holds_audio, hub_source, parquet_source
from melody_hf.data.update import Job, Report, Update
from melody_hf.files import PathLike, explaining_full_disk, locked
from melody_hf.music.plan import plan_to_text
from melody_hf.music.score import Score

logger = logging.getLogger(__name__)

_LOCK = ".lock"


class NoScoresError(ValueError):
    """A folder has no MIDI files."""


class _Steps:
    """What is optional: the paper's two steps, and stereo."""

    def __init__(
        self,
        tagger: str | None = None,
        threshold: float = 0,
        writer: str | None = None,
        stereo: bool = False,
    ):
        self.stereo, self.is_vocal, self.caption = stereo, None, None
        if tagger:
            from melody_hf.data.vocals import VocalDetector

            self.is_vocal = VocalDetector(tagger, threshold)
        if writer:
            from melody_hf.data.captions import Captioner

            self.caption = Captioner(writer)


def prepare(
    source: PathLike,
    output: PathLike,
    *,
    vocal_tagger: str | None = None,
    vocal_threshold: float = 0.2,
    caption_model: str | None = None,
    config: str | None = None,
    split: str = "train",
    encoding: str | None = None,
    overwrite: bool = False,
    stereo: bool = False,
    together: bool = False,
) -> Report:
    """Prepare a folder of audio, Parquet files or a Hub data set, doing only what is not done.

    `vocal_tagger` and `caption_model` are Hub ids or folders; without them, no model is loaded.
    `config` and `split` choose within a Hub data set. `encoding` is for text files that are not
    Unicode. With `overwrite`, a data set made from another source or with other models is replaced,
    and not refused. With `stereo`, recordings that have two channels are also kept as they are.
    With `together`, every process of an `accelerate launch` makes this call, and does a share.
    """
    if not 0 < vocal_threshold < 1:
        raise ValueError(f"The vocal threshold must be between 0 and 1, not {vocal_threshold}.")
    if is_address(output):
        raise ValueError(f"Cannot prepare into {output}. Name a folder, and then copy it there.")
    vocals = vocal_tagger and [str(vocal_tagger), vocal_threshold]
    captions = caption_model and str(caption_model)

    def find() -> tuple[Source, dict[str, Any]]:
        found = _open_source(str(source), config, split, encoding)
        settings = {"revision": found.revision, "vocals": vocals, "captions": captions}
        return found, settings | ({"stereo": True} if stereo else {})

    steps = functools.partial(_Steps, vocal_tagger, vocal_threshold, caption_model, stereo)
    return _update(source, Path(output).expanduser(), find, steps, overwrite, Processes(together))


def _update(
    source: PathLike,
    output: Path,
    find: Callable[[], tuple[Source, dict[str, Any]]],
    load_steps: Callable[[], _Steps],
    overwrite: bool,
    processes: Processes,
) -> Report:
    """`find` gives the source's recordings, and the settings that they are prepared with."""
    update: Update  # only the first process has one

    def divide() -> list[Job | None]:
        nonlocal update
        _check_output(output)
        found, settings = find()
        output.mkdir(parents=True, exist_ok=True)
        stack.enter_context(locked(output / _LOCK))
        for other in output.glob(f"{_LOCK}-*"):
            with locked(other):  # a failed launch's other machines may still be at work
                pass
        update = Update(output, found, settings, overwrite)
        return update.jobs(processes.count)

    with contextlib.ExitStack() as stack, explaining_full_disk(output):
        if job := processes.deal(divide):
            _check_shared([Path(source).expanduser(), output], processes)
            stack.enter_context(locked(output / f"{_LOCK}-{processes.rank}"))
            steps = load_steps()
            processes.once(lambda: update.begin())
            added = processes.total(_add_recordings(job, steps, output, processes.rank))
            processes.once(lambda: update.finish(added))
        return processes.once(lambda: update.report())


def open_dataset(
    source: PathLike,
    cache_folder: PathLike,
    needs_audio: bool = True,
    stereo: bool = False,
    together: bool = False,
) -> PreparedDataset:
    """Open a prepared data set; or prepare any other source in `cache_folder`, and open that.

    Without `needs_audio`, each MIDI file of a folder is a clip with a score and no samples. They
    are kept beside `cache_folder`, so that the two kinds do not replace each other.
    """
    folder = Path(source).expanduser()
    if is_address(source) or (folder / layout.MANIFEST).is_file():
        return PreparedDataset(source)

    def find_scores() -> tuple[Source, dict[str, Any]]:
        found = midi_source(folder, list_files(folder))
        if not found.recordings:
            raise NoScoresError(f"Found no MIDI file in {source}. Name a folder of .mid files.")
        return found, {"audio": False}

    if folder.is_dir() and not needs_audio:
        output = Path(f"{Path(cache_folder).expanduser()}-midi")
        _update(source, output, find_scores, _Steps, overwrite=True, processes=Processes(together))
        return PreparedDataset(output)
    try:
        prepare(source, cache_folder, overwrite=True, stereo=stereo, together=together)
    except PreparedError as prepared:
        return PreparedDataset(prepared.address)
    return PreparedDataset(cache_folder)


def _check_shared(paths: list[Path], processes: Processes) -> None:
    """Or else a machine would note its whole share as missing."""
    for path in processes.once(lambda: list(filter(Path.exists, paths))):
        if processes.total(not path.exists()):
            raise FileNotFoundError(f"Not every machine sees {path}. Put it on a shared disk.")


def _check_output(output: Path) -> None:
    advice = "Name a new or empty folder for the prepared data set."
    if output.exists() and not output.is_dir():
        raise NotADirectoryError(f"{output} is a file. {advice}")
    visible = [path.name for path in output.glob("[!.]*")]
    if visible and layout.MANIFEST not in visible:
        raise FileExistsError(f"{output} holds other files. {advice}")


def _open_source(source: str, config: str | None, split: str, encoding: str | None) -> Source:
    try:
        "".encode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(
            f"There is no encoding {encoding!r}. Name one such as cp1251 or shift_jis."
        ) from error
    if is_address(source):
        raise ValueError(f"Cannot prepare from {source}. Copy it to a folder, or mount it as one.")
    path = Path(source).expanduser()
    if (path / layout.MANIFEST).is_file():
        raise ValueError(f"{source} is already prepared. Give it to training as it is.")
    if path.is_dir():
        files = list_files(path)
        tables = [name for name in files if name.lower().endswith(".parquet")]
        tables = [name for name in tables if holds_audio(path / name)]
        if not tables:
            return folder_source(path, files, encoding)
        of_split = [name for name in tables if split in re.split(r"[/._-]", name)]
        if not of_split and split != "train":
            raise ValueError(
                f"No Parquet file in {source} has {split!r} in its path. Name another split."
            )
        return parquet_source([path / name for name in of_split or tables])
    if path.is_file():
        if path.suffix.lower() != ".parquet":
            raise ValueError(
                f"{source} is a single file, and not Parquet. Name the folder that holds the audio."
            )
        return parquet_source([path])
    is_hub_name = re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", source) and path.suffix != ".parquet"
    if is_hub_name and not path.parent.is_dir():
        return hub_source(source, config, split, encoding)
    raise FileNotFoundError(
        f"There is no {source}. Name a folder, a Parquet file or a Hub data set (owner/name)."
    )


def _add_recordings(job: Job, steps: _Steps, output: Path, rank: int) -> int:
    """Returns how many were stored or skipped. Only the first process shows its progress."""
    writer, count = ShardWriter(output, job.shard_numbers), 0
    try:
        with logging_redirect_tqdm():
            for recording in tqdm(job.recordings, "Preparing", unit="file", disable=rank or None):
                try:
                    _add_recording(recording, steps, writer, output)
                except UnusableError as error:
                    logger.warning("Skipped: %s", error)
                    writer.skip(recording.name, recording.stamp, error.reason)
                count += 1
    finally:
        writer.commit()
    return count


def _add_recording(recording: Recording, steps: _Steps, writer: ShardWriter, scratch: Path) -> None:
    name, source = recording.name, recording.audio
    if source is None and recording.midi_file:
        writer.add(name, recording.stamp, [_row_without_audio(recording, recording.midi_file)])
        return
    if source is None:
        raise UnusableError("missing", f"{name} is listed, but its audio is not there.")
    with decoded(source, name, scratch) as audio, contextlib.ExitStack() as stack:
        channels, stereo = len(audio.downmix.signs), None
        if steps.stereo and channels > 2:
            logger.warning("%s has %d channels, so it is kept in mono only.", name, channels)
        if steps.stereo and channels == 2:
            stereo = stack.enter_context(spooled_stereo(source, name, scratch))
        if not writer.add(name, recording.stamp, _rows(recording, audio, stereo, steps)):
            reason = "silent" if next(audio.clips(), None) is None else "vocal"
            raise UnusableError(reason, f"{name} is {reason}.")


def _rows(
    recording: Recording, audio: Decoded, stereo: StereoSpool | None, steps: _Steps
) -> Iterator[dict[str, Any]]:
    seconds = audio.length / layout.SAMPLE_RATE
    score = read_played_score(recording.midi_file, seconds) if recording.midi_file else None
    plan, labels = plan_of(recording, score, seconds)
    beats = drifting_beats(score, plan) if score else []
    score_cell = score and to_cell(score, beats)
    plan_text = plan and plan_to_text(plan)
    captions = labels.captions
    tags = labels.tags or (() if captions else own_tags(recording.path, audio.file_tags))
    for start, samples in audio.clips():
        if steps.is_vocal and steps.is_vocal(samples):
            continue
        if steps.caption and tags and not captions:
            captions = (steps.caption(tags),)
        if plan and beats:
            span = start / layout.SAMPLE_RATE, (start + len(samples)) / layout.SAMPLE_RATE
            beat = steady_beat(plan, beats, *span)
        else:
            beat = clip_beat(samples, start, labels)
        timing = dataclasses.asdict(beat) if beat else dict.fromkeys(Beat.__dataclass_fields__)
        row = {"start": start, "audio": samples, "captions": captions, "tags": tags, **timing}
        flac = stereo and stereo.clip(start, len(samples), audio.gain, audio.downmix)
        yield row | {"plan": plan_text, "stereo": flac, "score": score_cell}
        score_cell = None


def _row_without_audio(recording: Recording, file: Path) -> dict[str, Any]:
    try:
        score = Score.load(file)
    except (ValueError, OSError) as error:
        raise UnusableError("unreadable", str(error)) from error
    plan, labels = plan_of(recording, score, score.duration)
    if plan is None or plan.duration is None:
        cause = f"The notes of {recording.name} do not follow its bars."
        if keeps_time(score):
            cause = f"The plan of {recording.name} needs a bpm, a time_signature and sections."
        raise UnusableError("not in time", cause)
    tags = labels.tags or (() if labels.captions else own_tags(recording.path, {}))
    row = {"start": 0, "audio": np.zeros(0), "captions": labels.captions, "tags": tags}
    music = {"plan": plan_to_text(plan), "score": to_cell(score, drifting_beats(score, plan))}
    return row | dict.fromkeys(Beat.__dataclass_fields__) | music
