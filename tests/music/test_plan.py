import dataclasses
import random
import subprocess
import sys

import mido
import pytest

from melody_hf import Plan, Section
from melody_hf.music.midi import read_midi, read_tune
from melody_hf.music.plan import chords_in_beats, melody_in_beats

SONG = Plan(
    120,
    "Dm",
    "3/4",
    [
        Section("intro", 2, "Dm | A7", "", {"harmony": ["piano"]}),
        Section(
            "refrão",
            4,
            "Gm7 | C | Fmaj7 | Bb",
            "D5 E5:1/2 F5:3/2 | -:1 r A4 | C5:3",
            {"lead": ['a "fiddle"'], "bass": []},
        ),
    ],
    "final",
)


def test_sections_are_timed_by_the_tempo():
    assert [(s.start, s.end) for s in SONG.sections] == [(0, 3), (3, 9)]
    assert (SONG.key, SONG.duration) == ("D minor", 9)
    assert dataclasses.replace(SONG, bpm=60, first_beat=-1).sections[1].start == 5
    assert dataclasses.replace(SONG, bpm=None).duration is None
    assert Plan(60, None, "6/8", [Section(None, 2)]).duration == 4


@pytest.mark.parametrize(
    "plan", [SONG, Plan(), Plan(key="F", sections=[Section(None, 1, parts={})])]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_saved_plan_opens_whole_after_any_editor(tmp_path, plan, encoding):
    path = plan.save(tmp_path / "song.toml")
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert Plan.load(path) == plan


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("version = 1", "version = 2", "Upgrade"),
        ("version = 1", 'version = "1"', "no quotes"),
        ("bpm", "bmp", "Did you mean 'bpm'"),
        ("120.0", '"fast"', "bpm is 'fast'"),
        ("120.0", "nan", "bpm"),
        ("Fmaj7", "Fmag7", r"Section 2 \(refrão\): Bar 3.*Fmag7"),
        ("bars = 4", "bars = 3", "chords for 4"),
        ("bars = 4", "bars = 0", "bars is 0"),
        ("bars = 2", "", "no length"),
        ('"D minor"', "“D minor”", "straight quotes"),
        ("parts.lead", "parts.solo", "no part 'solo'"),
        ('"final"', '"big"', "no ending"),
    ],
)
def test_a_slip_in_a_plan_file_is_named(tmp_path, old, new, named):
    path = SONG.save(tmp_path / "song.toml")
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=f"song.toml.*{named}"):
        Plan.load(path)


@pytest.mark.parametrize("signature", ["3/4", "4/4", "5/4", "12/8"])
def test_midi_keeps_the_tempo_key_sections_chords_and_tune(tmp_path, signature):
    sections = [
        SONG.sections[0],
        dataclasses.replace(SONG.sections[1], melody="D5 E5:1/2 F5:3/2 | r A4"),
    ]
    plan = dataclasses.replace(SONG, time_signature=signature, sections=sections)
    back = Plan.load(plan.save(tmp_path / "song.mid"))
    assert (back.bpm, back.key, back.time_signature) == (120, "D minor", signature)
    assert [(s.name, s.bars) for s in back.sections] == [("intro", 2), ("refrão", 4)]
    assert list(chords_in_beats(back)) == list(chords_in_beats(plan))
    assert list(melody_in_beats(back)) == list(melody_in_beats(plan))


def write_type_0(path, *meta):
    """Eight beats of a tune in Eb over two chords, as a sequencer that states C major writes it."""
    events = [(0, mido.MetaMessage("key_signature", key="C")), *meta]
    notes = [(0, i, 1, p) for i, p in enumerate((75, 77, 79, 75, 80, 79, 77, 75))]
    notes += (
        [(1, 0, 4, p) for p in (51, 55, 58)]
        + [(1, 4, 4, p) for p in (56, 60, 63)]
        + [(9, 0, 1, 38)]
    )
    for channel, start, length, pitch in notes:
        for beat, velocity in ((start, 90), (start + length - 0.02, 0)):
            events.append(
                (
                    round(beat * 96),
                    mido.Message("note_on", channel=channel, note=pitch, velocity=velocity),
                )
            )
    events.sort(key=lambda event: event[0])
    ticks = [0] + [tick for tick, _ in events]
    track = mido.MidiTrack(
        m.copy(time=t - before) for before, (t, m) in zip(ticks, events, strict=False)
    )
    mido.MidiFile(type=0, ticks_per_beat=96, tracks=[track]).save(path)
    return path


def test_a_sequencers_file_gives_its_key_chords_and_tune(tmp_path):
    plan = Plan.load(write_type_0(tmp_path / "a.mid"))
    assert (plan.bpm, plan.key, plan.sections[0].chords) == (120, "Eb major", "Eb | Ab")
    assert plan.sections[0].melody == "Eb5 F5 G5 Eb5 | Ab5 G5 F5 Eb5"


def test_a_pickup_bar_moves_bar_one(tmp_path):
    metres = [
        (tick, mido.MetaMessage("time_signature", numerator=n)) for tick, n in ((0, 1), (96, 3))
    ]
    plan = Plan.load(write_type_0(tmp_path / "a.mid", *metres))
    pickup, first = plan.sections
    assert (plan.time_signature, first.start, pickup.melody) == ("3/4", 0.5, "r:2 Eb5")
    assert read_tune(tmp_path / "a.mid").notes[0].start == -1


def test_a_change_of_tempo_is_not_passed_off_as_a_steady_one(tmp_path):
    path = write_type_0(tmp_path / "a.mid", (384, mido.MetaMessage("set_tempo", tempo=900_000)))
    with pytest.warns(UserWarning, match="changes its tempo.*not read"):
        assert read_midi(path, in_time=True) == Plan(key="Eb major", time_signature="4/4")
    with pytest.warns(UserWarning, match="changes its tempo.*at 120 bpm"):
        assert Plan.load(path).sections[0].chords == "Eb | Ab"


@pytest.mark.filterwarnings("ignore:.*changes its")
@pytest.mark.parametrize("name", ["song.mid", "song.toml"])
def test_a_damaged_file_opens_or_is_refused_with_its_name(tmp_path, name):
    path, rng, refused = SONG.save(tmp_path / name), random.Random(0), 0
    whole = path.read_bytes()
    for _ in range(400):
        damaged = bytearray(whole[: rng.choice((None, None, rng.randrange(1, len(whole))))])
        damaged[rng.randrange(len(damaged))] = rng.randrange(256)
        path.write_bytes(damaged)
        try:
            Plan.load(path)
        except ValueError as error:
            assert name in str(error)
            refused += 1
    assert 0 < refused < 400


def test_plans_need_no_torch():
    code = "import sys, melody_hf.music.midi; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
