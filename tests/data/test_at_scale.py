"""Reading from an address, the index, and dividing a source among processes."""

import json
import pickle
import shutil
from pathlib import Path

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from open_files import files_in_use

from melody_hf.data import PreparedDataset, layout, open_dataset, prepare, reading, shards, stream
from melody_hf.data.index import INDEX
from melody_hf.data.source import Recording, Source
from melody_hf.data.update import Update
from melody_hf.music.plan import Plan, Section

RELEASED = sorted((Path(__file__).parents[1] / "promises/releases").glob("*/data"))


def contents(data):
    clips = [
        (data.recording(n), data.texts(n), data.plan(n), data.audio(n).tobytes())
        for n in range(len(data))
    ]
    return data.fingerprint, data.indices("validation").tolist(), clips


@pytest.fixture
def folder(music, record, tmp_path):
    for number in range(20):
        record(f"{number:02d}.wav", seconds=0.2, hertz=200 + number)
    prepare(music, tmp_path / "prepared")
    return tmp_path / "prepared"


@pytest.fixture
def bucket(monkeypatch):
    """fsspec's file system in memory. `requests` are the sizes of the reads from its files."""
    files, requests = fsspec.filesystem("memory"), []

    def read(file, count=-1):
        requests.append(len(content := super(type(file), file).read(count)))
        return content

    monkeypatch.setattr("fsspec.implementations.memory.MemoryFile.read", read)
    monkeypatch.setattr(files, "requests", requests, raising=False)
    yield files
    files.rm("/", recursive=True)


def test_only_the_clips_that_are_used_are_fetched_from_an_address(folder, bucket, tmp_path):
    bucket.put(str(folder), "/prepared", recursive=True)
    data = pickle.loads(pickle.dumps(open_dataset("memory://prepared/", tmp_path / "unused")))
    bucket.requests.clear()
    for clip in (17, 3, 9):
        assert (data.recording(clip), len(data.audio(clip))) == (f"{clip:02d}.wav", 4800)
    assert len(bucket.requests) == 3 and max(bucket.requests) < 1.2 * 2 * 4800
    bucket.requests.clear()
    assert contents(PreparedDataset(data.folder)) == contents(PreparedDataset(folder))
    assert len(bucket.requests) < 8  # for 20 clips in order
    shard = "/prepared/shard-00000.arrow"
    bucket.pipe(shard, bucket.cat(shard)[:5000])
    with pytest.raises(OSError, match="cut short"):
        data.audio(0)


@pytest.mark.parametrize("old", RELEASED, ids=lambda path: path.parent.name)
def test_a_data_set_without_an_index_opens_at_an_address(old):
    assert contents(PreparedDataset(f"file://{old}")) == contents(PreparedDataset(old))


def test_wrong_addresses_are_refused(music, folder, bucket, tmp_path):
    with pytest.raises(FileNotFoundError, match="memory://nothing is not a prepared"):
        open_dataset("memory://nothing", tmp_path / "unused")
    with pytest.raises(ValueError, match="nonsense"):
        PreparedDataset("nonsense://prepared")
    with pytest.raises(ValueError, match="Cannot prepare into"):
        prepare(music, "memory://prepared")
    with pytest.raises(ValueError, match="Cannot prepare from"):
        prepare("memory://music", tmp_path / "unused")


def test_few_shards_stay_mapped(music, record, tmp_path, monkeypatch):
    monkeypatch.setattr(shards, "SHARD_BYTES", 1)
    monkeypatch.setattr(reading, "_KEPT_MAPS", 2)
    monkeypatch.setattr("melody_hf.data.dataset._KEPT_ROWS", 2)
    for number in range(12):
        record(f"{number}.wav", seconds=0.1)
    data = open_dataset(music, tmp_path / "prepared")
    assert all(data.audio(clip).any() for clip in range(12))
    assert len(files_in_use(data.folder)) <= 5  # with the index


def test_a_lost_index_is_made_again_from_journals_of_any_version(music, folder):
    before, index = contents(PreparedDataset(folder)), (folder / INDEX).read_bytes()
    (folder / INDEX).unlink()
    with pytest.raises(OSError, match="missing or cut short"):
        PreparedDataset(folder)
    journal = folder / "shard-00000.json"
    layout.write_json(journal, json.loads(journal.read_text()) | {"clips": None})
    assert prepare(music, folder).reused == 20
    assert (contents(PreparedDataset(folder)), (folder / INDEX).read_bytes()) == (before, index)


def test_the_index_knows_plans_and_recordings(music, record, tmp_path):
    sections = [Section("verse", 4, "C", parts={"lead": ["oboe"]})]
    plans = [Plan(120, "C", "4/4", sections), Plan(120, "C", "4/4"), Plan(key="C")]
    plans += [Plan(None, "C", "4/4", sections), Plan(120, "C", None, sections)]
    for number, plan in enumerate(plans):
        record(f"{number}.wav", seconds=31 if number == 1 else 1, rate=2000)
        plan.save(music / f"{number}.plan.toml")
    data = open_dataset(music, tmp_path / "prepared")
    stored = [data.plan(clip) for clip in range(6)]
    whole = [bool(plan.bpm and plan.time_signature and plan.sections) for plan in stored]
    assert data.has_whole_plan(np.arange(6)).tolist() == whole and len(set(whole)) == 2
    assert [data.first_clip(clip) for clip in range(6)] == [0, 1, 1, 3, 4, 5]
    assert data.last_clips().tolist() == [0, 2, 3, 4, 5]
    assert layout.read_manifest(data.folder)["instruments"] == ["oboe"]


def test_recordings_that_a_machine_wrote_elsewhere_are_missed(folder):
    settings = layout.read_manifest(folder)["settings"]
    with pytest.raises(OSError, match="lacks 3 recordings"):
        Update(folder, Source(), settings, overwrite=False).finish(added=3)


def test_a_changed_recording_never_takes_an_outdated_shards_name(music, record, folder):
    record("00.wav", seconds=0.2, hertz=500)
    prepare(music, folder)
    assert [path.name for path in folder.glob("*.arrow")] == ["shard-00001.arrow"]


@pytest.mark.parametrize("count", [1, 2, 3, 7])
def test_a_folder_is_divided_evenly(count):
    recordings = [Recording(str(number), None, None) for number in range(1000)]
    shares = Source(recordings).shares({"0", "500"}, count)
    names = sorted(int(recording.name) for share in shares for recording in share)
    assert names == sorted(set(range(1000)) - {0, 500})
    assert min(map(len, shares)) > 0.9 * 998 / count


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("is_counted", [True, False])
def test_a_streams_rows_keep_their_names_however_it_is_divided(tmp_path, count, is_counted):
    files, numbers = [tmp_path / f"{name}.parquet" for name in "abcd"], iter(range(99))
    for file, rows in zip(files, (3, 2, 4, 1), strict=True):
        pq.write_table(pa.table({"audio": [bytes([next(numbers)]) for _ in range(rows)]}), file)
    source = stream.parquet_source(files)
    if not is_counted:
        rows, _ = source.open()
        source = type(source)(origin=source.origin, open=lambda: (rows, None))
    done = {f"{number:09d}" for number in (0, 3, 4)}
    shares = pickle.loads(pickle.dumps(source.shares(done, count)))
    if is_counted:
        shutil.move(files[1], tmp_path / "done")
        assert sum(len(share.files) for share in shares) == max(3, count)
    found = sorted((int(each.name), each.audio["bytes"][0]) for share in shares for each in share)
    assert found == [(number, number) for number in (1, 2, 5, 6, 7, 8, 9)]
