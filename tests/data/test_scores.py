"""A recording's notes, from the MIDI file beside it."""

import shutil
from dataclasses import replace
from pathlib import Path

import datasets
import mido
import numpy as np
import pytest

from melody_hf.data import PreparedDataset, layout, open_dataset, prepare, shards
from melody_hf.music.plan import Plan, Section
from melody_hf.music.score import Score, Staff
from melody_hf.music.staves import note_rows

PLAN = Plan(120, "C", "4/4", [Section("verse", 20, "C | G", "E5 D5 C5 G5")], "final")
TUNE = [(beat, 1, 72 + beat % 5) for beat in range(80)]
BLOCKS = [(beat, 4, pitch) for beat in range(0, 80, 4) for pitch in (48, 52, 55)]
BROKEN = [(half / 2, 0.5, (48, 55, 52, 55)[half % 4]) for half in range(160)]


def score_of(beats=(), plan=PLAN):
    clock = Score([], plan, beats).seconds_at
    notes = [(clock(beat), 0.2, pitch, 80 + beat % 7) for beat, _, pitch in TUNE]
    notes = notes[: 4 * plan.sections[0].bars]
    return Score([Staff("flute", "lead", notes)], plan, beats)


def write_tracks(path, *tracks):
    """As another program would, at 120 bpm. Notes are a beat, a length and a pitch."""
    file = mido.MidiFile(ticks_per_beat=480)
    for channel, notes in enumerate(tracks):
        events = [(beat, 90, pitch) for beat, _, pitch in notes]
        events += [(beat + length, 0, pitch) for beat, length, pitch in notes]
        track, last = file.add_track(), 0
        for beat, velocity, pitch in sorted(events):
            tick = round(480 * beat)
            fields = {"channel": channel, "note": pitch, "velocity": velocity, "time": tick - last}
            track.append(mido.Message("note_on", **fields))
            last = tick
    file.save(path)


@pytest.fixture
def prepared(music, record):
    record("song.wav", 40, rate=4000)

    def run():
        prepare(music, music.parent / "data")
        return PreparedDataset(music.parent / "data")

    return run


def test_every_clip_has_the_score_which_is_stored_once(music, prepared):
    assert not prepared().has_score(0)
    score = score_of()
    score.save(music / "song.mid")
    data = prepared()
    for clip in (0, 1):
        [staff] = data.score(clip).staves
        assert (staff.instrument, staff.part, data.score(clip).plan) == ("flute", "lead", PLAN)
        np.testing.assert_allclose(note_rows(staff), note_rows(score.staves[0]), atol=2e-3)
    first, second = datasets.load_from_disk(data.folder)["score"]
    assert len(first["staves"][0]["notes"]) == 10 * len(TUNE)
    assert second is None


def test_a_plan_beside_the_score_stays_the_plan(music, prepared):
    score_of().save(music / "song.mid")
    plan = replace(PLAN, key="A minor")
    plan.save(music / "song.plan.toml")
    data = prepared()
    assert data.plan(0) == data.score(0).plan == plan


@pytest.mark.parametrize(
    ("tracks", "is_score"),
    [
        ([TUNE], False),
        ([BLOCKS], False),
        ([TUNE, BLOCKS], False),
        ([TUNE + BLOCKS], False),
        ([TUNE[:20], BROKEN[:40]], False),
        ([TUNE, BROKEN], True),
        ([TUNE + BROKEN], True),
        ([TUNE, BLOCKS, BROKEN], True),
    ],
)
def test_a_lead_sheet_or_a_fragment_gives_only_a_plan(music, prepared, caplog, tracks, is_score):
    write_tracks(music / "song.mid", *tracks)
    data = prepared()
    assert (data.has_score(0), data.plan(0).bpm, data.beat(0).bpm) == (is_score, 120, 120)
    assert ("gives only a plan" in caplog.text) != is_score


@pytest.mark.parametrize("chords", ["C | G", "C F G Am", None])
def test_an_exported_plan_is_never_a_score(music, prepared, chords):
    section = replace(PLAN.sections[0], chords=chords, melody=" | ".join(["E3 D3 C4 G3"] * 20))
    replace(PLAN, sections=[section]).save(music / "song.mid")
    data = prepared()
    assert data.has_plan(0)
    assert not data.has_score(0)


def test_notes_played_with_no_click_get_no_bars(music, prepared):
    beats = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 80))
    free = [(beat, 0.4, pitch) for beat in beats for pitch in (48, 55, 72)]
    write_tracks(music / "song.mid", free)
    data = prepared()
    assert sum(len(staff.notes) for staff in data.stored_score(0).staves) == 240
    assert (data.plan(0), data.score(0)) == (None, None)


def test_a_clip_has_a_steady_beat_only_where_its_score_keeps_one(music, prepared):
    beats = np.cumsum([0.1, *[0.48] * 42, *np.linspace(0.48, 0.58, 38)])
    score_of(beats).save(music / "song.mid")
    (music / "metadata.csv").write_text("file_name,bpm,first_beat\nsong.wav,120,0\n")
    data = prepared()
    np.testing.assert_allclose(data.score(0).beats, beats, atol=1e-3)
    assert (data.beat(0).bpm, data.beat(0).first_beat) == pytest.approx((125, 0.1), abs=1e-3)
    assert data.beat(1) is None


def test_an_excerpt_lays_its_beats_on_the_plan_of_the_whole_piece(music, prepared):
    beats = np.cumsum([0, *np.linspace(0.45, 0.6, 16)])
    score_of(beats, replace(PLAN, sections=[Section(None, 4)])).save(music / "song.mid")
    replace(PLAN, first_beat=-6.0).save(music / "song.plan.toml")
    np.testing.assert_allclose(prepared().score(0).beats[12:29], beats, atol=1e-3)


def test_a_version_2_data_set_has_no_scores_and_can_be_added_to(tmp_path):
    old = Path(__file__).parents[1] / "promises/releases/2da2b77/data"
    before = PreparedDataset(old)
    assert not any(before.has_score(clip) or before.score(clip) for clip in range(len(before)))
    folder = shutil.copytree(old, tmp_path / "old")
    shards.upgrade_shards(shards.read_journals(folder))
    [shard] = shards.read_journals(folder)
    table = datasets.Dataset.from_file(str(shard))
    assert table.column_names == layout.SCHEMA.names
    assert table.remove_columns("score").to_list() == datasets.load_from_disk(old).to_list()


def test_midi_files_alone_make_a_data_set_without_audio(music, record, tmp_path, caplog):
    def opened():
        return open_dataset(music, tmp_path / "data", needs_audio=False)

    record("song.wav")
    with pytest.raises(ValueError, match="no MIDI file"):
        opened()
    score_of().save(music / "song.mid")
    (music / "metadata.csv").write_text("file_name,caption\nsong.wav,a flute\n")
    write_tracks(music / "sheet.MID", TUNE, BLOCKS)
    write_tracks(music / "free.mid", [(beat * 0.913, 0.4, 60) for beat in range(80)])
    (music / "broken.mid").write_bytes(b"MThd")
    data = opened()
    assert [(data.texts(n), data.lengths[n]) for n in range(len(data))] == [
        (["sheet"], 0),
        (["a flute"], 0),
    ]
    assert data.score(1).plan == PLAN
    assert all(name in caplog.text for name in ("free.mid", "broken.mid"))
    score_of(plan=replace(PLAN, bpm=100)).save(music / "song.mid")
    assert opened().fingerprint != data.fingerprint


@pytest.mark.parametrize(
    ("text", "cause", "count"), [("bpm = fast", "is not TOML", 2), ('key = "C"', "needs a bpm", 1)]
)
def test_a_bad_plan_beside_a_midi_file_is_named(music, tmp_path, caplog, text, cause, count):
    music.mkdir(exist_ok=True)
    for name in ("good", "song"):
        score_of().save(music / f"{name}.mid")
    (music / "song.plan.toml").write_text(text)
    data = open_dataset(music, tmp_path / "data", needs_audio=False)
    assert [data.plan(clip) for clip in range(len(data))] == [PLAN] * count
    assert cause in caplog.text
    assert "follow its bars" not in caplog.text
