"""The files of a prepared data set: what `datasets.load_from_disk` reads, and our manifest."""

import json
from pathlib import Path
from typing import Any

import pyarrow as pa

from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.data.reading import Folder, read_whole
from melody_hf.data.stored_scores import SCORE_TYPE
from melody_hf.files import replacing

VERSION = 3  # version 2 has no `score`, and version 1 no `plan` or `stereo` either
MANIFEST = "melody_dataset.json"
SAMPLE_RATE = ANALYSIS_RATE
FULL_SCALE = 32768
SCHEMA = pa.schema(
    {
        "recording": pa.string(),
        "start": pa.int64(),  # of the clip in its recording, in samples
        "audio": pa.list_(pa.int16()),
        "captions": pa.list_(pa.string()),
        "tags": pa.list_(pa.string()),
        "bpm": pa.float64(),  # null, like the next two, where there is no beat
        "beats_per_bar": pa.int32(),
        "first_beat": pa.float64(),
        "plan": pa.string(),  # of the whole recording, as in a plan file; or null
        "stereo": pa.binary(),  # the clip at the recording's own rate, as FLAC; or null
        "score": SCORE_TYPE,  # of the whole recording, in its first row only; or null
    }
)


def schema_of(version: int) -> pa.Schema:
    return pa.schema(list(SCHEMA)[: {1: -3, 2: -1}.get(version)])


def read_manifest(folder: Folder) -> dict[str, Any]:
    try:
        content = read_whole(folder, MANIFEST)
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError(
            f"{folder} is not a prepared data set. Make one: melody-hf prepare SOURCE -o FOLDER"
        ) from None
    try:
        manifest = json.loads(content)
        newer = manifest["version"] > VERSION
    except (ValueError, KeyError, TypeError) as error:
        advice = "Delete the folder and prepare it again."
        raise ValueError(f"{folder}/{MANIFEST} is damaged. {advice}") from error
    if newer:
        raise ValueError(
            f"{folder} has format version {manifest['version']}, and this melody-hf reads up to "
            f"version {VERSION}. Upgrade melody-hf, or prepare the data again in a new folder."
        )
    return manifest


def write_manifest(folder: Path, settings: dict[str, Any], **finished: Any) -> None:
    """Without `finished` (the files and the fingerprint), the data set counts as under way."""
    manifest = {"version": VERSION, "sample_rate": SAMPLE_RATE, "settings": settings, **finished}
    write_json(folder / MANIFEST, manifest)


def write_datasets_index(folder: Path, shards: list[str], fingerprint: str) -> None:
    """The two files that `Dataset.save_to_disk` adds, without its copy of all the audio."""
    description = f"Mono int16 clips at {SAMPLE_RATE} Hz, for melody-hf."
    write_json(folder / "dataset_info.json", {"description": description})
    state: dict[str, Any] = {
        "_data_files": [{"filename": name} for name in shards],
        "_fingerprint": fingerprint,
        "_format_columns": None,
        "_format_kwargs": {},
        "_format_type": None,
        "_output_all_columns": False,
        "_split": None,
    }
    write_json(folder / "state.json", state)


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as draft:
        draft.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")
