"""MIDI as sequencers, notation programs and pianists leave it."""

import random

import mido
import pytest

from melody_hf import Plan, Section
from melody_hf.files import is_ours
from melody_hf.music.chords import Chord, format_chords
from melody_hf.music.keys import SCALES, Key
from melody_hf.music.midi import read_tune
from melody_hf.music.plan import chords_in_beats, melody_in_beats, plan_from_midi
from melody_hf.music.tunes import TuneNote, format_tune, parse_tune

MELODY, CHORDS = "C5 D5 E5 G5 | F5 E5 D5 B4 | A4 C5 E5 C5 | A4 C5 F5 C5", "C | G | Am | F"
TUNE = parse_tune(MELODY, 4)


def triads(*chords):
    return [(4 * bar, 4, pitch) for bar, chord in enumerate(chords) for pitch in chord]


def moved(notes, step):
    return [(start, length, pitch + step) for start, length, pitch in notes]


def meta(kind, beat=0, **fields):
    return beat, mido.MetaMessage(kind, **fields)


def tempo(bpm, beat=0):
    return meta("set_tempo", beat, tempo=mido.bpm2tempo(bpm))


def track(events):
    events = sorted(events, key=lambda event: event[0])
    ticks = [0] + [round(480 * beat) for beat, _ in events]
    return mido.MidiTrack(m.copy(time=ticks[i + 1] - ticks[i]) for i, (_, m) in enumerate(events))


def note_events(notes, channel=0):
    return [
        (beat, mido.Message("note_on", channel=channel, note=pitch, velocity=velocity))
        for start, length, pitch in notes
        for beat, velocity in ((start, 90), (start + length, 0))
    ]


PIANO = triads((48, 52, 55), (43, 47, 50), (45, 48, 52), (41, 45, 48))
BAND = {"Melody": TUNE, "Piano": PIANO}


@pytest.fixture
def write(tmp_path):
    def write(voices, events=None, name="song.mid", charset="latin1"):
        """`voices` are each track's notes, by its name."""
        tracks = [track([tempo(100)] if events is None else events)]
        tracks += [track([meta("track_name", name=n), *note_events(voices[n])]) for n in voices]
        mido.MidiFile(tracks=tracks, charset=charset).save(tmp_path / name)
        return tmp_path / name

    return write


def assert_is_the_song(path):
    [section] = Plan.load(path).sections
    assert (section.melody, section.chords) == (MELODY, CHORDS)
    assert format_tune(read_tune(path).notes, 4) == MELODY


@pytest.mark.parametrize(
    "voices",
    [
        pytest.param(BAND | {"Lead Guitar": [(14, 1, 88), (15, 1, 86)]}, id="lead guitar"),
        pytest.param({"Flute": TUNE, "Piano": PIANO, "Glock": [(15, 1, 96)]}, id="glockenspiel"),
        pytest.param({"Piano": TUNE + PIANO}, id="one track"),
        pytest.param({"Piano Solo": TUNE + PIANO}, id="piano solo"),
        pytest.param({"Piano": TUNE + PIANO, "Bell": [(15, 1, 96)]}, id="one track and a bell"),
        pytest.param(BAND | {"Melody": [(0, 0.2, 24), (7.9, 0.2, 26), *TUNE]}, id="keyswitches"),
        pytest.param(
            BAND | {"Melody": [(s, min(1.5, 16 - s), pitch) for s, _, pitch in TUNE]}, id="legato"
        ),
    ],
)
def test_the_tune_and_the_chords_are_told_apart(write, voices):
    assert_is_the_song(write(voices))


@pytest.mark.parametrize("name", ["Vocals", "Flute"])
def test_backing_vocals_are_not_the_melody(write, name):
    path = write({name: TUNE, "Backing Vocals": moved(TUNE, 7)})
    assert read_tune(path).notes == TUNE


def test_block_chords_alone_are_no_tune(write):
    [section] = Plan.load(write({"Piano": moved(PIANO, 12)})).sections
    assert (section.melody, section.chords) == (None, CHORDS)


def test_repeated_notes_that_overlap_keep_their_length(write):
    notes = [(beat, 1.05 if beat < 7 else 1, 72 if beat < 4 else 74) for beat in range(8)]
    assert format_tune(read_tune(write({"Melody": notes})).notes, 4) == "C5 C5 C5 C5 | D5 D5 D5 D5"


def test_a_file_with_no_tempo_leaves_it_open(write):
    path = write(BAND, [])
    assert (read_tune(path).bpm, Plan.load(path).bpm) == (None, None)
    assert plan_from_midi(path, in_time=True).bpm == 120


def test_a_performance_has_its_usual_tempo_and_not_that_of_its_last_chord(write):
    tempi = [tempo(71 + (-1) ** beat * beat / 20, beat) for beat in range(12)] + [tempo(27, 12)]
    path = write({"Piano": TUNE[:12] + PIANO}, tempi)
    with pytest.warns(UserWarning, match="changes its tempo"):
        assert Plan.load(path).bpm == pytest.approx(71, abs=0.2)
    with pytest.warns(UserWarning, match="changes its tempo.*not read"):
        assert plan_from_midi(path, in_time=True) == Plan(key="C major", time_signature="4/4")


def test_the_notes_decide_what_an_empty_key_signature_means(write):
    minor = {
        "Melody": parse_tune("A4 C5 E5 A4 | D5 F5 A4 D5 | E5 B4 G#4 E5 | A4 C5 A4 A4", 4),
        "Piano": triads((45, 48, 52), (50, 53, 57), (40, 44, 47), (45, 48, 52)),
    }
    flat = {name: moved(notes, 3) for name, notes in BAND.items()}
    for voices, key in [(minor, "A minor"), (BAND, "C major"), (flat, "Eb major")]:
        path = write(voices, [meta("key_signature", key="C")])
        assert Plan.load(path).key == read_tune(path).key.name == key


@pytest.mark.parametrize("signature", [b"\x00\xff", b"\x0c\x00"])
def test_a_key_signature_out_of_range_is_skipped(write, signature):
    path = write(BAND, [meta("key_signature", key="D")])
    path.write_bytes(path.read_bytes().replace(b"\x59\x02\x02\x00", b"\x59\x02" + signature))
    assert_is_the_song(path)
    assert Plan.load(path).key == "C major"


def test_karaoke_and_riff_files_are_midi(write):
    assert_is_the_song(write(BAND, name="song.kar"))
    path = write(BAND, name="song.rmi")
    data = b"RMIDdata" + path.stat().st_size.to_bytes(4, "little") + path.read_bytes()
    path.write_bytes(b"RIFF" + len(data).to_bytes(4, "little") + data)
    assert_is_the_song(path)


@pytest.mark.parametrize(
    ("text", "charset", "name"),
    [
        ("サビ", "cp932", "サビ"),
        ("サビ", "utf-8", "サビ"),
        ("refrão", "cp1252", "refrão"),
        ("Припев", "cp1251", None),
    ],
)
def test_no_marker_is_garbled(write, text, charset, name):
    path = write({text: TUNE}, [meta("marker", text=text)], charset=charset)
    assert Plan.load(path).sections[0].name == name


def test_channels_of_one_track_are_voices_and_drums_are_none(tmp_path):
    events = note_events(TUNE) + note_events(PIANO, 1) + note_events([(0, 16, 90)], 9)
    mido.MidiFile(type=0, tracks=[track(events)]).save(tmp_path / "a.mid")
    assert_is_the_song(tmp_path / "a.mid")


def test_a_pickup_bar_moves_bar_one(write):
    metres = [meta("time_signature", numerator=1), meta("time_signature", 1, numerator=3)]
    path = write(BAND, [tempo(120), *metres])
    plan = Plan.load(path)
    pickup, first = plan.sections
    assert (plan.time_signature, first.start, pickup.melody) == ("3/4", 0.5, "r:2 C5")
    assert read_tune(path).notes[0].start == -1


@pytest.mark.parametrize(
    ("signature", "clocks"),
    [("4/4", 24), ("6/8", 36), ("9/8", 36), ("12/8", 36), ("6/16", 18), ("7/8", 12), ("2/2", 48)],
)
def test_the_exported_click_is_one_beat(tmp_path, signature, clocks):
    path = Plan(90, None, signature, [Section(None, 1)]).save(tmp_path / "a.mid")
    [stated] = [message for message in mido.MidiFile(path) if message.type == "time_signature"]
    assert stated.clocks_per_click == clocks


def test_an_exported_file_may_be_replaced_until_someone_changes_it(tmp_path):
    path = Plan(90, None, "4/4", [Section(None, 1)]).save(tmp_path / "a.mid")
    assert is_ours(path)
    path.write_bytes(path.read_bytes() + b"\0")
    assert not is_ours(path)


def test_any_plan_keeps_its_tempo_key_sections_chords_and_tune(tmp_path):
    rng = random.Random(0)
    for _ in range(25):
        signature, beats = rng.choice([("3/4", 3), ("4/4", 4), ("5/4", 5), ("6/8", 2), ("12/8", 4)])
        key, sections = Key(rng.randrange(12), rng.choice(list(SCALES))), []
        for name in rng.sample(["intro", "refrão", "サビ"], 2):
            chords = [(Chord(rng.randrange(12), rng.choice(["", "m", "7"])),) for _ in range(2)]
            halves = sorted(rng.sample(range(4 * beats), 5))
            notes = [TuneNote(half / 2, 0.5, rng.randrange(60, 84)) for half in halves]
            sections.append(Section(name, 2, format_chords(chords), format_tune(notes, beats)))
        plan = Plan(rng.randrange(40, 200), key.name, signature, sections)
        back = Plan.load(plan.save(tmp_path / "song.mid"))
        assert (back.key, back.time_signature) == (plan.key, signature)
        assert back.bpm == pytest.approx(plan.bpm, abs=0.002)
        assert [(s.name, s.bars) for s in back.sections] == [(s.name, 2) for s in sections]
        assert list(chords_in_beats(back)) == list(chords_in_beats(plan))
        assert list(melody_in_beats(back)) == list(melody_in_beats(plan))
