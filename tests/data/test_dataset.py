import json
import pickle
import shutil

import numpy as np
import psutil
import pyarrow as pa
import pytest

from melody_hf.data import PreparedDataset, open_dataset, shards


@pytest.fixture
def dataset(tmp_path, music, record):
    record("1.wav", seconds=5)
    record("2.wav", hertz=330)
    return open_dataset(music, tmp_path / "prepared")


def test_slices_are_padded_with_zeros(dataset):
    whole = dataset.audio(1)
    assert (whole.dtype, whole.shape, dataset.lengths.tolist()) == (
        np.float32,
        (12000,),
        [120000, 12000],
    )
    np.testing.assert_array_equal(dataset.audio(1, 11900, 300), np.pad(whole[11900:], (0, 200)))
    np.testing.assert_array_equal(dataset.audio(1, 99999, 5), np.zeros(5))
    with pytest.raises(ValueError, match="negative"):
        dataset.audio(1, -1)


def test_audio_is_mapped_and_not_copied(dataset):
    before = pa.total_allocated_bytes()
    opened = pickle.loads(pickle.dumps(dataset))
    assert pa.total_allocated_bytes() - before < 10_000 > len(pickle.dumps(dataset))
    np.testing.assert_array_equal(opened.audio(0), dataset.audio(0))


def test_no_shard_stays_open(tmp_path, music, record, monkeypatch):
    monkeypatch.setattr(shards, "SHARD_BYTES", 1)
    for name in "abc":
        record(f"{name}.wav")
    dataset = open_dataset(music, tmp_path / "prepared")
    assert all(dataset.audio(index).any() for index in range(3))
    assert len(list(dataset.folder.glob("*.arrow"))) == 3
    assert not [file for file in psutil.Process().open_files() if file.path.endswith(".arrow")]


def test_it_works_after_a_move_and_without_its_source(tmp_path, music, dataset):
    expected = dataset.audio(1)
    shutil.rmtree(music)
    moved = open_dataset(dataset.folder.rename(tmp_path / "moved"), tmp_path / "unused")
    assert moved.fingerprint == dataset.fingerprint
    np.testing.assert_array_equal(moved.audio(1), expected)
    assert not (tmp_path / "unused").exists()


def test_datasets_opens_it(dataset):
    import datasets

    rows = datasets.load_from_disk(str(dataset.folder)).with_format("numpy")
    assert list(rows["recording"]) == ["1.wav", "2.wav"]
    np.testing.assert_array_equal(rows[1]["audio"] / 32768, dataset.audio(1))


def test_a_newer_version_and_a_partial_copy_are_refused(dataset):
    shard = dataset.folder / "shard-00000.arrow"
    shard.write_bytes(shard.read_bytes()[:1000])
    with pytest.raises(OSError, match="cut short"):
        PreparedDataset(dataset.folder)
    manifest = dataset.folder / "melody_dataset.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 7}))
    with pytest.raises(ValueError, match="format version 7"):
        PreparedDataset(dataset.folder)


def test_splits_are_by_recording_and_stay_as_data_grows(tmp_path, music, record):
    def held_out():
        dataset = open_dataset(music, tmp_path / "prepared")
        train, validation = (
            {dataset.recording(i) for i in dataset.indices(s)} for s in ("train", "validation")
        )
        assert len(dataset.indices("train")) + len(dataset.indices("validation")) == len(dataset)
        assert train and not train & validation
        return validation

    record("0.wav", seconds=31, rate=2000)
    assert not held_out()
    for number in (1, 2):
        record(f"{number}.wav", seconds=31, rate=2000)
    assert len(held_out()) == 1
    for number in range(3, 100):
        record(f"{number}.wav", seconds=0.01)
    earlier = held_out()
    for number in range(100, 200):
        record(f"{number}.wav", seconds=0.01)
    later = held_out()
    assert earlier < later and len(later) <= 14
