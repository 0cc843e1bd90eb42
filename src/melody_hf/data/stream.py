"""Recordings streamed from Parquet files or from a data set on the Hub."""

import collections
import dataclasses
import hashlib
import itertools
import logging
import posixpath
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from melody_hf.data.folder import folder_source, list_files
from melody_hf.data.labels import Labels, column_role, labels_from_row, warn_of_unread_columns
from melody_hf.data.layout import MANIFEST
from melody_hf.data.source import Recording, Source

logger = logging.getLogger(__name__)

_ROWS_IN_MEMORY = 8


class PreparedError(ValueError):
    """A data set of the Hub is a prepared one."""

    address: str  # of its newest commit


@dataclasses.dataclass(frozen=True)
class _Share:
    """One process's rows of a stream. A row is named by its number in the whole."""

    rows: Any  # an `IterableDataset`
    origin: str
    files: dict[int, int]  # the number of each one's first row
    file_count: int
    done: set[int]
    turn: int  # of every `turns` rows, where processes share a file
    turns: int

    def __iter__(self) -> Iterator[Recording]:
        for file, first in self.files.items():
            rows = self.rows.shard(self.file_count, file)
            yield from _recordings(rows, self.origin, first, self._takes)

    def _takes(self, number: int) -> bool:
        return number % self.turns == self.turn and number not in self.done


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Stream(Source):
    origin: str
    # An `IterableDataset`, and the rows of each of its files if they can be counted unread.
    open: Callable[[], tuple[Any, list[int] | None]]

    def shares(self, done: Collection[str], count: int) -> Sequence[Iterable[Recording]]:
        """A file is read by as few processes as will do, and not at all if it is done."""
        rows, lengths = self.open()
        numbers = {int(name.partition("/")[0]) for name in done}
        edges = list(itertools.accumulate(lengths or [1 << 62], initial=0))
        waiting = {
            file: first
            for file, (first, end) in enumerate(itertools.pairwise(edges))
            if not all(number in numbers for number in range(first, end))
        }
        teams = max(1, min(len(waiting), count))
        sizes, shares = collections.Counter(rank % teams for rank in range(count)), []
        for rank in range(count):
            turn, team = divmod(rank, teams)
            files = dict(list(waiting.items())[team::teams])
            spans = (range(first, edges[file + 1]) for file, first in files.items())
            own = numbers.intersection(itertools.chain(*spans)) if lengths else numbers
            shares.append(_Share(rows, self.origin, files, len(edges) - 1, own, turn, sizes[team]))
        return shares


def holds_audio(parquet: Path) -> bool:
    """Whether a Parquet file is a data set, and not some table that lies beside the music."""
    try:
        fields = pq.read_schema(parquet)
    except pa.ArrowInvalid as error:
        raise ValueError(f"{parquet} is damaged, or not Parquet. Replace or remove it.") from error
    return any(pa.types.is_struct(field.type) or "binary" in str(field.type) for field in fields)


def parquet_source(files: list[Path]) -> Source:
    stamps = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]

    def open_rows() -> tuple[Any, list[int]]:
        import datasets

        names = [str(file) for file in files]
        rows = datasets.IterableDataset.from_parquet(names, batch_size=_ROWS_IN_MEMORY)
        return rows, [pq.read_metadata(file).num_rows for file in files]

    revision = hashlib.sha256(ascii(stamps).encode()).hexdigest()[:16]
    return _Stream(revision=revision, origin=str(files[0]), open=open_rows)


def hub_source(repo: str, config: str | None, split: str, encoding: str | None) -> Source:
    """Stream a data set at its newest commit. A plain folder of audio is downloaded instead."""
    import huggingface_hub

    try:
        info = huggingface_hub.dataset_info(repo)
    except Exception as error:  # the HTTP library's own errors are not OSErrors
        raise FileNotFoundError(
            f"{repo} is no folder here, and the Hub did not give a data set of that name "
            f"({type(error).__name__}). Check the name and the connection, and run `hf auth "
            "login` if it is private."
        ) from error
    files = [sibling.rfilename for sibling in info.siblings or ()]
    if MANIFEST in files:
        refusal = PreparedError(f"{repo} is already prepared. Give it to training as it is.")
        refusal.address = f"hf://datasets/{repo}@{info.sha}"
        raise refusal
    tables = [name for name in files if name.endswith((".parquet", ".arrow", ".tar"))]
    if all("metadata." in name for name in tables):
        # `datasets` cannot open the audiofolder layout without torchcodec.
        path = huggingface_hub.snapshot_download(repo, repo_type="dataset", revision=info.sha)
        return folder_source(Path(path), list_files(Path(path)), encoding)

    def open_rows() -> tuple[Any, list[int] | None]:
        import datasets

        builder = datasets.load_dataset_builder(repo, config, revision=info.sha)
        rows = builder.as_streaming_dataset(split)
        names = builder.config.data_files.get(split, ())
        if builder.name != "parquet" or builder.config.filters or rows.num_shards != len(names):
            return rows, None
        return rows, [_count_rows(name) for name in names]

    revision = f"{repo}@{info.sha}/{config or ''}/{split}"
    return _Stream(revision=revision, origin=repo, open=open_rows)


def _count_rows(address: str) -> int:
    import fsspec

    files, path = fsspec.url_to_fs(address)
    with files.open(path) as file:
        return pq.read_metadata(file).num_rows


def _recordings(
    dataset: Any, origin: str, first: int, takes: Callable[[int], bool]
) -> Iterator[Recording]:
    features = dataset.features or {}
    # As Arrow, audio stays in its encoded bytes, so it needs no torchcodec.
    batches = dataset.with_format("arrow").iter(batch_size=_ROWS_IN_MEMORY)
    column = None
    for number, row in enumerate((row for batch in batches for row in batch.to_pylist()), first):
        if column is None:
            column = _audio_column(row, features, origin)
        if not takes(number):
            continue
        if number == 0:
            warn_of_unread_columns(row.keys() - {column}, origin)
        audio = row.pop(column) or {}
        audio = {"bytes": audio} if isinstance(audio, bytes) else audio
        path = posixpath.basename(audio.get("path") or "")
        known = filter(column_role, row)
        cells = [(each, _class_names(features.get(each), row[each])) for each in known]
        labels = _labels(cells, f"{origin}, row {number}")
        name = f"{number:09d}/{path}".rstrip("/")
        yield Recording(name, _fetched(audio, origin), labels, path=path)


def _labels(cells: list[tuple[str, Any]], where: str) -> Labels:
    """A stream cannot be checked beforehand, so a bad number must not end the run."""
    try:
        return labels_from_row(cells, where)
    except ValueError as error:
        logger.warning("%s The beat will be estimated.", error)
        texts = [cell for cell in cells if column_role(cell[0]) in ("captions", "tags")]
        return labels_from_row(texts, where)


def _audio_column(row: Mapping[str, Any], features: Mapping[str, Any], origin: str) -> str:
    declared = [name for name, feature in features.items() if type(feature).__name__ == "Audio"]
    structs = [name for name, value in row.items() if isinstance(value, dict)]
    shaped = [name for name in structs if {"bytes", "array"} & row[name].keys()]
    raw = [name for name, value in row.items() if isinstance(value, bytes)]
    if columns := declared or shaped or raw:
        return "audio" if "audio" in columns else columns[0]
    raise ValueError(f"{origin} has no audio column, only {', '.join(row)}. Name another data set.")


def _class_names(feature: Any, value: Any) -> Any:
    """The names behind a ClassLabel's numbers."""
    if isinstance(value, list):
        return [_class_names(getattr(feature, "feature", None), item) for item in value]
    if isinstance(value, int) and hasattr(feature, "int2str"):
        return feature.int2str(value) if value >= 0 else None
    return value


def _fetched(audio: Mapping[str, Any], origin: str) -> Path | Mapping[str, Any] | None:
    """A row may hold only the path of its audio, which for local Parquet may be relative to it."""
    if audio.get("bytes") is not None or audio.get("array") is not None:
        return audio
    if not audio.get("path"):
        return None
    if audio["path"].startswith("hf://"):
        from huggingface_hub import HfFileSystem

        try:
            return {"bytes": HfFileSystem().read_bytes(audio["path"])}
        except FileNotFoundError:
            return None
    return Path(origin).parent / audio["path"] if Path(origin).is_file() else None
