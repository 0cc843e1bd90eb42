import shutil
from pathlib import Path

import datasets
import numpy as np
import pytest
import soundfile
import soxr

from melody_hf import Plan, Section
from melody_hf.data import PreparedDataset, prepare

PLAN = Plan(
    90, "G", "3/4", [Section("verse", 20, "G | Em", "B4:3"), Section("outro", 1, "G")], "final"
)


@pytest.fixture
def music(tmp_path):
    (tmp_path / "music").mkdir()
    time = np.arange(42 * 32_000) / 32_000
    left, right = np.sin(2 * np.pi * 220 * time), 0.3 * np.sin(2 * np.pi * 14_000 * time)
    soundfile.write(tmp_path / "music/song.wav", np.stack([left, right], 1) * 0.5, 32_000)
    return tmp_path / "music"


def prepared(music, sheet="", **options):
    if sheet:
        (music / "metadata.csv").write_text(sheet, encoding="utf-8")
    prepare(music, music.parent / "data", **options)
    return PreparedDataset(music.parent / "data")


@pytest.mark.parametrize("name", ["song.plan.toml", "Song.MID"])
def test_a_file_beside_a_recording_gives_each_clip_its_plan_and_beat(music, name):
    PLAN.save(music / name)
    data = prepared(music)
    assert [(s.name, s.start) for s in data.plan(1).sections] == [
        ("verse", -21),
        ("outro", pytest.approx(19, abs=1e-3)),
    ]
    assert (data.plan(0).key, data.beat(0).bpm, data.beat(1).beats_per_bar) == ("G major", 90, 3)
    assert data.stereo(0) is None


def test_key_and_chords_columns_are_read_and_outrank_the_file(music):
    PLAN.save(music / "song.plan.toml")
    plan = prepared(music, "file_name,Key,chords\nsong.wav,B♭m,Bbm - Gb\n").plan(0)
    assert (plan.key, plan.sections[0].chords, plan.duration) == ("Bb minor", "Bbm - Gb", 42)


def test_chords_with_no_given_downbeat_have_no_times(music):
    plan = prepared(music, "file_name,bpm,chords\nsong.wav,90,C G\n").plan(1)
    assert (plan.sections[0].chords, plan.sections[0].start) == ("C G", None)


@pytest.mark.parametrize(
    ("cells", "chords"),
    [
        ("G,,I | V | vi", "G | D | Em"),
        (",2/4,C / / / G / / /", "C | C | G | G"),
        (",2,C / / / G / / /", "C | C | G | G"),
    ],
)
def test_chords_are_read_in_the_key_and_metre_of_their_row(music, cells, chords):
    plan = prepared(music, f"file_name,key,metre,chords\nsong.wav,{cells}\n").plan(0)
    assert [(s.chords, s.bars) for s in plan.sections] == [(chords, chords.count("|") + 1)]


def test_an_edited_plan_is_taken_in(music):
    PLAN.save(music / "song.plan.toml")
    prepared(music)
    Plan(key="F# minor").save(music / "song.plan.toml")
    assert prepared(music).plan(0).key == "F# minor"


def test_what_cannot_be_read_is_named_and_the_recording_is_kept(music, caplog):
    (music / "song.mid").write_bytes(b"MThd")
    (music / "other.mid").write_bytes(b"MThd")
    data = prepared(music, "file_name,key\nsong.wav,track-0017\n")
    assert len(data) == 2 and data.plan(0) is None
    assert all(name in caplog.text for name in ("song.mid", "other.mid", "track-0017"))


def test_stereo_keeps_both_channels_and_the_top_octave_in_step_with_the_mono(music):
    data = prepared(music, stereo=True)
    rate, (left, right) = data.stereo(1)
    assert (rate, len(left)) == (32_000, 21 * 32_000)
    assert np.abs(np.fft.rfft(right)).argmax() == 14_000 * 21
    assert right.std() / left.std() == pytest.approx(0.3, abs=0.01)
    mono = soxr.resample((left + right) / 2, rate, 24_000)
    np.testing.assert_allclose(mono[500:-500], data.audio(1)[500:-500], atol=1e-3)


def test_stereo_loses_its_offset_and_its_flipped_channel_as_the_mono_does(music):
    tone = 0.3 * np.sin(np.arange(96_000) / 9)
    soundfile.write(music / "song.wav", np.stack([tone + 0.2, -tone], 1), 24_000)
    data = prepared(music, stereo=True)
    np.testing.assert_allclose(data.stereo(0)[1], [data.audio(0)] * 2, atol=1e-3)


def test_a_version_1_data_set_opens_and_can_be_added_to(music, tmp_path):
    from melody_hf.data import layout, shards

    old = next(
        Path(__file__).parents[1].glob("promises/releases/9a03dde/**/" + layout.MANIFEST)
    ).parent
    folder = shutil.copytree(old, tmp_path / "old")
    before = PreparedDataset(old)
    assert before.plan(0) is None and before.stereo(0) is None
    shards.upgrade_shards(shards.read_journals(folder))
    (shard, entries), *_ = shards.read_journals(folder).items()
    table = datasets.Dataset.from_file(str(shard))
    assert table.column_names == layout.SCHEMA.names and set(entries) == set(table["recording"])
    assert (
        table.remove_columns(["plan", "stereo", "score"]).to_list()
        == datasets.load_from_disk(old).to_list()
    )
