"""Other people's MIDI files, loaded note for note."""

import io
import random

import mido
import pytest

from melody_hf.music.score import score_from_midi, score_to_midi
from melody_hf.music.score_beats import bar_lines
from melody_hf.music.tunes import parse_tune

# A ResourceWarning comes when the garbage of any earlier test is collected.
pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
MELODY = "C5 D5 E5 G5 | F5 E5 D5 B4 | A4 C5 E5 C5 | A4 C5 F5 C5"
TUNE = parse_tune(MELODY, 4)
CHORDS = ((48, 52, 55), (47, 50, 55), (48, 52, 57), (48, 53, 57))
TRIADS = [(4 * bar, 4, pitch) for bar, chord in enumerate(CHORDS) for pitch in chord]
ROOTS = [(4 * bar, 4, pitch) for bar, pitch in enumerate((36, 31, 33, 29))]
BEAT = [(beat, 0.25, 36 + 2 * (beat % 2)) for beat in range(16)]


def meta(kind, beat=0, **fields):
    return [(beat, mido.MetaMessage(kind, **fields))]


def send(kind, beat=0, **fields):
    return [(beat, mido.Message(kind, **fields))]


def control(number, value, beat=0, channel=0):
    return send("control_change", beat, control=number, value=value, channel=channel)


def metre(count, unit, beat=0):
    return meta("time_signature", beat, numerator=count, denominator=unit)


def play(notes, channel=0, program=None, name=None):
    events = meta("track_name", name=name) if name else []
    if program is not None:
        events += send("program_change", channel=channel, program=program)
    for start, length, pitch in notes:
        events += send("note_on", start, channel=channel, note=pitch, velocity=100)
        events += send("note_off", start + length, channel=channel, note=pitch)
    return events


def load(*tracks):
    """Of lists of a quarter note's number and a message. At 120 bpm, unless they say otherwise."""
    file = mido.MidiFile(type=int(len(tracks) > 1), ticks_per_beat=96)
    for events in tracks:
        last, track = 0, file.add_track()
        for beat, message in sorted(events, key=lambda event: event[0]):
            track.append(message.copy(time=round(96 * beat) - last))
            last = round(96 * beat)
    file.save(file=(stream := io.BytesIO()))
    return score_from_midi(stream.getvalue())


def players(score):
    return [(staff.instrument, staff.part, len(staff.notes)) for staff in score.staves]


def column(score, field, staff=0):
    return [getattr(note, field) for note in score.staves[staff].notes]


def form(score):
    return [(section.name, section.bars) for section in score.plan.sections]


@pytest.mark.parametrize("is_type_0", [False, True])
def test_a_band_gets_its_instruments_parts_and_plan(is_type_0):
    tracks = [
        meta("marker", text="Verse") + meta("marker", 8, text="Chorus"),
        play(TUNE, 0, 66),
        play(TRIADS, 1, 25),
        play(ROOTS, 2, 33),
        play(BEAT[8:], 9),
    ]
    score = load([event for track in tracks for event in track]) if is_type_0 else load(*tracks)
    assert players(score) == [
        ("saxophone", "lead", 16),
        ("acoustic guitar", "harmony", 12),
        ("bass guitar", "bass", 4),
        ("drums", "drums", 8),
    ]
    verse, chorus = score.plan.sections
    assert (score.plan.bpm, score.plan.key, score.duration) == (120, "C major", 8)
    assert (verse.name, verse.chords, chorus.chords) == ("Verse", "C | G", "Am | F")
    assert f"{verse.melody} | {chorus.melody}" == MELODY
    assert "drums" not in verse.parts and chorus.parts["drums"] == ("drums",)


def test_a_pianist_has_a_lead_and_a_harmony():
    assert players(load(play(TUNE + TRIADS))) == [("piano", "lead", 16), ("piano", "harmony", 12)]


def test_the_tune_may_pass_from_one_player_to_another():
    later = [(start + 16, length, pitch) for start, length, pitch in TUNE]
    backing = TRIADS + [(start + 16, length, pitch) for start, length, pitch in TRIADS]
    score = load(
        meta("marker", 16, text="B"), play(TUNE, 0, 73), play(later, 1, 68), play(backing, 2, 0)
    )
    assert [part for _, part, _ in players(score)] == ["lead", "lead", "harmony"]
    assert [section.melody for section in score.plan.sections] == [MELODY, MELODY]


def test_a_rhythm_guitar_is_no_lead_and_its_bare_fifths_are_chords():
    roots = [52, 52, 55, 57] * 4
    riff = [(i, 1, root + step) for i, root in enumerate(roots) for step in (0, 7, 12)]
    low = [(i, 1, root - 24) for i, root in enumerate(roots)]
    score = load(play(riff, 0, 30), play(riff, 1, 29), play(riff, 2, 18), play(low, 3, 84))
    assert [part for _, part, _ in players(score)] == ["harmony"] * 3 + ["bass"]
    assert score.plan.sections[0].chords.startswith("E5 E5 G5 A5 |")


@pytest.mark.parametrize(
    ("name", "instrument"),
    [
        ("Bass", "bass guitar"),
        ("01_UprightBass", "double bass"),
        ("Bassoon 2", "bassoon"),
        ("Bass Drum", "drums"),
        ("Kick", "drums"),
        ("Steel Drums", "steel drum"),
        ("Synth - Arp", "synth pluck"),
        ("Violins I", "violin"),
        ("Flutes", "flute"),
        ("Ac. Gtr", "acoustic guitar"),
        ("Rhodes", "electric piano"),
        ("Track 7", "piano"),
    ],
)
@pytest.mark.parametrize("program", [None, 0])
def test_without_programs_a_track_s_name_tells_its_instrument(name, instrument, program):
    assert load(play(BEAT, 0, program, name)).staves[0].instrument == instrument


def test_a_program_overrules_a_name_unless_they_agree():
    score = load(play(TUNE, 0, 73, "Violin"), play(TRIADS, 1, 24, "Ukulele"))
    assert [staff.instrument for staff in score.staves] == ["flute", "ukulele"]


def test_a_program_change_starts_another_staff():
    setup = send("program_change", program=73) + send("program_change", 12, program=40)
    assert players(load(setup, play(TUNE)))[:2] == [("flute", "lead", 12), ("violin", "lead", 4)]


def test_tracks_on_one_channel_keep_their_own_programs():
    score = load(play(TUNE, 0, 73), play(ROOTS, 0, 32))
    assert [staff.instrument for staff in score.staves] == ["flute", "double bass"]


GS_RESET = send("sysex", data=[0x41, 0x10, 0x42, 0x12, 0x40, 0, 0x7F, 0, 0x41])


@pytest.mark.parametrize(
    ("setup", "channel", "instrument"),
    [
        (send("sysex", data=[0x41, 0x10, 0x42, 0x12, 0x40, 0x1A, 0x15, 2, 0x0F]), 10, "drums"),
        (send("sysex", data=[0x41, 0x10, 0x42, 0x12, 0x40, 0x10, 0x15, 0, 0x1B]), 9, "piano"),
        (send("sysex", data=[0x43, 0x10, 0x4C, 8, 3, 7, 1]), 3, "drums"),
        (control(0, 127, channel=3), 3, "drums"),
        (control(0, 120, channel=3), 3, "drums"),
        (GS_RESET + control(0, 127, channel=3), 3, "piano"),
    ],
)
def test_any_channel_may_be_a_kit(setup, channel, instrument):
    assert load(setup, play(BEAT, channel, 0)).staves[0].instrument == instrument


def test_the_pedal_holds_notes_until_it_lifts_or_they_are_struck_again():
    pedal = control(64, 127, 0.5) + control(64, 0, 4) + control(64, 127, 6)
    notes = [(0, 0.5, 72), (1, 1, 74), (2, 1, 76), (3, 0.5, 76), (4, 1, 77), (6, 1, 79), (7, 1, 81)]
    score = load(play(notes, program=73) + pedal)
    assert column(score, "length") == pytest.approx([0.25, 1.5, 0.5, 0.5, 0.5, 1, 0.5])


def test_volume_and_expression_go_into_the_velocities():
    swell = control(11, 0, 1) + control(11, 127, 1.5) + control(11, 64, 2) + control(121, 0, 3)
    score = load(play(TUNE[:4], 0, 73) + swell, play(ROOTS[:1], 1, 32) + control(7, 50, channel=1))
    assert column(score, "velocity") == [100, 100, 50, 100]
    assert column(score, "velocity", 1) == [50]
    assert column(load(play(TUNE[:1]) + control(7, 127)), "velocity") == [100]


def test_overlapping_notes_of_one_pitch_and_strokes_of_no_length_all_stay():
    unreleased = send("note_on", 3, channel=9, note=49, velocity=90)
    strokes = play([(beat, 0, 36) for beat in range(4)], 9) + unreleased
    score = load(play([(beat, 1.5, 72) for beat in range(4)]), strokes)
    assert column(score, "length") == pytest.approx([0.5, 0.5, 0.5, 0.75])
    assert column(score, "start", 1) == pytest.approx([0, 0.5, 1, 1.5, 1.5])


def test_the_beats_follow_the_tempo_map():
    score = load(meta("set_tempo", 12, tempo=1_000_000), play(TUNE))
    assert score.plan.bpm == 120 and score.duration == pytest.approx(10)
    assert score.beats[11:15] == pytest.approx([5.5, 6, 7, 8])
    assert column(score, "start") == pytest.approx(score.beats[:16])


def test_the_bar_lines_follow_a_changing_metre():
    changes = metre(2, 4, 8) + metre(4, 4, 10) + metre(7, 8, 14) + metre(4, 4, 21)
    score = load(changes, play([(beat, 1, 72) for beat in range(25)]))
    assert score.plan.time_signature == "4/4"
    assert bar_lines(score.plan).tolist() == [0, 4, 8, 10, 14, 17.5, 21, 25]


def test_compound_time_counts_dotted_beats():
    score = load(metre(6, 8), play([(beat / 2, 0.5, 72) for beat in range(12)]))
    assert (score.plan.bpm, form(score), score.beats[1]) == (80, [(None, 2)], 0.75)


def test_a_pickup_is_the_end_of_a_bar():
    notes = [(0, 1, 67)] + [(start + 1, length, pitch) for start, length, pitch in TUNE]
    score = load(metre(1, 4) + metre(4, 4, 1), play(notes))
    assert form(score) == [("pickup", 1), (None, 4)] and score.plan.first_beat == -1.5
    assert score.plan.sections[0].melody == "r:3 G4" and column(score, "start")[0] == 0


def test_silence_at_the_start_stays_and_a_far_end_of_track_does_not():
    late = [(start + 4, length, pitch) for start, length, pitch in TUNE]
    score = load(meta("marker", 4, text="A") + meta("text", 900, text="bye"), play(late))
    assert (form(score), score.plan.first_beat, column(score, "start")[0]) == ([("A", 4)], 2, 2)


def test_one_notice_counts_what_is_left_out_or_changed():
    with pytest.warns(UserWarning) as notices:
        score = load(
            play([*TUNE, TUNE[0], (0, 1, 0), (1, 1, 120)], 0, 73)
            + send("pitchwheel", 14.5, pitch=4000),
            play(TRIADS, 1, 122),
            play(ROOTS, 2, 33) + control(7, 0, channel=2),
            play([*BEAT, (0, 1, 100), (1, 1, 100)], 9),
        )
    assert [str(notice.message) for notice in notices] == [
        "The MIDI is not played exactly as written. Notes left out: sound effects (12), muted (4), "
        "keyswitches (1), on keys that no drum has (2), doubles of others (1). Notes changed: "
        "moved by octaves into a piano's range (1), played without their pitch bends (2)."
    ]
    assert players(score) == [("flute", "lead", 17), ("drums", "drums", 16)]


def test_a_low_drone_is_no_keyswitch():
    assert sum(count for *_, count in players(load(play([(0, 16, 24), *TRIADS], 0, 48)))) == 13


def test_a_file_with_nothing_to_play_says_why():
    with pytest.raises(ValueError, match=r"no notes\. Export"):
        load(metre(3, 4))
    with pytest.raises(ValueError, match=r"no notes but those left out: sound effects \(16\)"):
        load(play(TUNE, 0, 125))


@pytest.mark.parametrize("seed", range(25))
def test_any_file_loads_with_every_note_at_its_time_and_then_survives_midi(seed):
    rng = random.Random(seed)
    conductor, tracks, beats = [], [], set()
    for _ in range(rng.randrange(4)):
        conductor += metre(
            rng.choice([1, 3, 4, 5, 6, 35]), rng.choice([1, 4, 8, 32]), rng.randrange(20)
        )
        conductor += meta("marker", rng.uniform(0, 40), text=rng.choice(["", "verse"]))
    tempo = rng.choice([90_000, 500_000, 4_000_000])
    for channel in rng.sample(range(16), rng.randint(1, 4)):
        starts = rng.sample(range(100), rng.randint(1, 30))
        notes = [(at / 3, rng.choice([0, 0.1, 1, 7]), rng.randrange(40, 80)) for at in starts]
        tracks.append(play(notes, channel, rng.randrange(48)))
        beats |= {(channel, at / 3) for at in starts}
    score = load(conductor + meta("set_tempo", tempo=tempo), *tracks)
    starts = sorted(note.start for staff in score.staves for note in staff.notes)
    assert starts == pytest.approx(sorted(beat * tempo / 1e6 for _, beat in beats))
    assert starts[-1] < score.duration
    back = score_from_midi(score_to_midi(score))
    assert back.plan == score.plan and players(back) == players(score)
