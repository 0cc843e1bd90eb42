import itertools
import json
import os
import shutil
import signal
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import av
import numpy as np
import pytest
import soundfile

from melody_hf.analysis.beats import Beat
from melody_hf.audio.loudness import TARGET_RMS, rms
from melody_hf.cli import main
from melody_hf.data import PreparedDataset, open_dataset, preparation, prepare, shards


@pytest.fixture
def output(tmp_path):
    return tmp_path / "prepared"


def test_long_recordings_are_cut_evenly_and_levelled_as_a_whole(music, output, record):
    record("a.flac", seconds=30, rate=8000, channels=3, level=0.01)
    tone = np.sin(np.arange(21 * 8000) * 0.3)
    soundfile.write(music / "b.wav", np.concatenate([0.8 * tone, 0.2 * tone, 0 * tone]), 8000)
    dataset = open_dataset(music, output)
    # The silent third is gone.
    assert dataset.lengths.tolist() == [30 * 24000, 21 * 24000, 21 * 24000]
    assert rms(dataset.audio(0)) == pytest.approx(TARGET_RMS, rel=0.01)
    assert rms(dataset.audio(1)) == pytest.approx(4 * rms(dataset.audio(2)), rel=0.01)
    assert np.abs(np.fft.rfft(dataset.audio(0, 0, 24000))).argmax() == 220


def test_peaks_do_not_clip(music, output):
    music.mkdir()
    soundfile.write(music / "clicks.wav", np.pad([0.2, 0.1], 24000), 24000)
    high, low = open_dataset(music, output).audio(0, 24000, 2)
    assert 0.9 < high < 1 and low < 0.7


def test_memory_does_not_grow_with_a_recording(music, output, record):
    record("long.wav", seconds=900, rate=1000)
    (music / "metadata.csv").write_text("file_name,bpm\nlong.wav,0")
    tracemalloc.start()
    report = prepare(music, output)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert report.clips == 30
    assert peak < 900 * 24000 * 4 / 2


def test_texts_come_from_the_best_place(music, output, record):
    record("1.flac", genre="Ignored")
    record("Film_Scores/2.flac", genre="Baroque", title="Air")
    record("calm_harp_03.wav")
    record("train/4.wav")
    row = {
        "file_name": "1.flac",
        "captions": ["A waltz", "In three\ud83c"],
        "tags": ["piano", "slow"],
        "seed": 3,
    }
    (music / "metadata.jsonl").write_text(json.dumps(row))
    dataset = open_dataset(music, output)
    assert [dataset.texts(index) for index in range(4)] == [
        ["A waltz", "In three", "piano, slow"],
        ["Baroque, Air, Film Scores"],
        ["calm harp"],
        ["music"],
    ]


def test_beats_are_given_or_estimated(music, output, record):
    record("a.wav", seconds=40, rate=2000)
    time = np.arange(12 * 8000) / 8000
    for name in "bcd":
        soundfile.write(
            music / f"{name}.wav",
            0.5 * np.sin(3000 * time) * np.exp(-30 * ((time - 0.2) % 0.6)),
            8000,
        )
    (music / "metadata.csv").write_text(
        "file_name,bpm,beats_per_bar,first_beat\na,90,3,0.5\nc,200,,\nd,0,,"
    )
    dataset = open_dataset(music, output)
    assert [dataset.beat(0), dataset.beat(1)] == [Beat(90, 3, 0.5), Beat(90, 3, -19.5)]
    assert dataset.beat(2).bpm == pytest.approx(100, rel=0.003)
    assert (dataset.beat(3).bpm, dataset.beat(3).first_beat % 0.3) == (
        200,
        pytest.approx(0.2, abs=0.015),
    )
    assert dataset.beat(4) is None


def test_bad_files_are_named_skipped_and_counted(music, output, record, caplog, capsys):
    record("good.wav")
    record("quiet.wav", level=0)
    (music / "empty.wav").touch()
    (music / "broken.mp3").write_bytes(b"ID3" + bytes(range(256)))
    (music / "metadata.csv").write_text("file_name,caption\ngone.wav,lost")
    for _ in range(2):
        caplog.clear()
        assert main(["prepare", str(music), "-o", str(output)]) == 0
        assert "Skipped 4: 1 missing, 1 silent, 2 unreadable" in capsys.readouterr().out
        assert all(
            name in caplog.text for name in ("quiet.wav", "empty.wav", "broken.mp3", "gone.wav")
        )
    record("empty.wav")
    assert prepare(music, output).recordings == 2


def test_an_interrupted_run_goes_on(tmp_path, music, output, record, monkeypatch):
    record("a.wav")
    record("b.wav", seconds=31, rate=2000)

    def interrupt_in_second_clip(samples, start, labels):
        if start:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(preparation, "clip_beat", interrupt_in_second_clip)
        prepare(music, output)
    with pytest.raises(ValueError, match="not finished"):
        PreparedDataset(output)
    assert prepare(music, output).reused == 1
    resumed, whole = PreparedDataset(output), open_dataset(music, tmp_path / "whole")
    assert (resumed.fingerprint, resumed.lengths.tolist()) == (
        whole.fingerprint,
        whole.lengths.tolist(),
    )


def test_a_killed_run_loses_only_its_open_shard(music, output, record):
    for name in "abcd":
        record(f"{name}.wav")
    if not (child := os.fork()):
        try:
            shards.SHARD_BYTES, calls = 40_000, itertools.count()
            preparation.clip_beat = lambda *_: next(calls) == 3 and signal.raise_signal(9)
            prepare(music, output)
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    assert prepare(music, output).reused == 2
    assert len(PreparedDataset(output)) == 4
    assert not list(output.glob("*partial*"))


def test_changes_are_noticed_and_the_rest_reused(tmp_path, music, output, record, monkeypatch):
    monkeypatch.setattr(shards, "SHARD_BYTES", 1)
    for name in "bcde":
        record(f"{name}.wav")
    first = open_dataset(music, output).fingerprint
    assert prepare(music, output).reused == 4
    record("a.wav")
    record("b.wav", seconds=0.25)
    (music / "c.txt").write_text("new words")
    (music / "d.wav").unlink()
    assert prepare(music, output).reused == 1
    dataset = PreparedDataset(output)
    assert [dataset.recording(index) for index in range(len(dataset))] == [
        "a.wav",
        "b.wav",
        "c.wav",
        "e.wav",
    ]
    assert (dataset.lengths[1], dataset.captions(2)) == (6000, ["new words"])
    copy = shutil.copytree(music, tmp_path / "copy", copy_function=shutil.copy)
    assert first != dataset.fingerprint == open_dataset(copy, tmp_path / "fresh").fingerprint


def test_a_lost_shard_is_made_again(music, output, record):
    record("a.wav")
    fingerprint = open_dataset(music, output).fingerprint
    (output / "shard-00000.arrow").unlink()
    assert open_dataset(music, output).fingerprint == fingerprint


def test_simultaneous_runs_share_the_work(music, output, record):
    for name in "abc":
        record(f"{name}.wav")
    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(lambda _: prepare(music, output).reused, range(3))) == [0, 3, 3]


def test_nothing_is_replaced_unasked(music, output, record):
    record("x/a.wav")
    record("y/b.wav")
    with pytest.raises(FileExistsError, match="other files"):
        prepare(music / "x", music)
    prepare(music / "x", output)
    with pytest.raises(FileExistsError, match="--overwrite"):
        prepare(music / "y", output)
    prepare(music / "y", output, overwrite=True)
    assert PreparedDataset(output).recording(0) == "b.wav"


def test_sources_with_nothing_to_use(music, output, record):
    with pytest.raises(FileNotFoundError, match="Name a folder"):
        prepare(music, output)
    music.mkdir()
    with pytest.raises(ValueError, match="no audio"):
        prepare(music, output)
    record("a.wav", level=0)
    with pytest.raises(ValueError, match="None of the 1"):
        prepare(music, output)


@pytest.mark.parametrize(("right", "offset"), [(-1, 0), (-0.9, 0), (1, 0.4)])
def test_channels_out_of_phase_and_a_dc_offset_leave_the_level_alone(music, output, right, offset):
    music.mkdir()
    tone = 0.05 * np.sin(np.arange(24_000) * 0.1)
    noise = np.random.default_rng(0).normal(0, 0.004, 24_000)
    soundfile.write(music / "a.wav", np.stack([tone + noise, right * tone], 1) + offset, 24_000)
    audio = open_dataset(music, output).audio(0)
    assert audio.std() == pytest.approx(TARGET_RMS, rel=0.02)
    assert np.corrcoef(audio, tone)[0, 1] > 0.99


def test_a_videos_sound_is_read_and_other_files_are_named(music, output, caplog):
    music.mkdir()
    tone = (0.3 * np.sin(np.arange(48_000) * 0.1)).astype(np.float32)[None]
    for name, codec in (("a.mov", "aac"), ("b.avi", "pcm_s16le")):
        with av.open(str(music / name), "w") as file:
            stream = file.add_stream(codec, rate=48_000, layout="mono")
            frame = av.AudioFrame.from_ndarray(tone, format="fltp", layout="mono")
            frame.sample_rate, frame.pts = 48_000, 0
            file.mux([*stream.encode(frame), *stream.encode(None)])
    (music / "album.zip").write_bytes(b"PK")
    (music / "cover.jpg").write_bytes(b"")
    assert prepare(music, output).recordings == 2
    assert "album.zip" in caplog.text and "cover.jpg" not in caplog.text
