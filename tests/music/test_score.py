"""A score, and its own MIDI file: saved, loaded, and edited in between."""

import io
import math
import random
from dataclasses import replace

import mido
import numpy as np
import pytest

from melody_hf.files import is_ours
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.plan import Plan, Section
from melody_hf.music.score import Score, Staff, is_saved_score, score_from_midi, score_to_midi
from melody_hf.music.score_beats import bar_lines, steady_beats

# A ResourceWarning comes when the garbage of any earlier test is collected.
pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
BAND = {"lead": ["flute"], "harmony": ["ukulele"], "bass": ["808 bass"], "drums": ["maracas"]}
VERSE = Section("verse", 2, "Cmaj7 | Am", "E5:4 | C5:2 A4:2", BAND, intensity=0.3)
CHORUS = Section("chorus", 2, "F6 | G", "A5:4 | G5:4", BAND, intensity=0.9)
PLAN = Plan(120, "C major", "4/4", [VERSE, CHORUS], "final")
CHORDS = ((60, 64, 67), (57, 60, 64), (60, 65, 69), (59, 62, 67))
TUNE = [(0, 2, 76, 90), (2, 1, 72, 90), (3, 1, 69, 90), (4, 2, 81, 90), (6, 2, 79, 90)]
SCORE = Score(
    [
        Staff("flute", "lead", TUNE),
        Staff("ukulele", "harmony", [(2 * i, 2, p, 70) for i in range(4) for p in CHORDS[i]]),
        Staff("808 bass", "bass", [(2 * i, 2, p, 99) for i, p in enumerate((36, 33, 29, 31))]),
        Staff("maracas", "drums", [(i / 2, 0.1, 70, 60) for i in range(16)]),
    ],
    PLAN,
)
CONDUCTOR, FLUTE, UKULELE, BASS, MARACAS = range(5)


def random_score(seed):
    rng = random.Random(seed)
    lengths = [rng.choice([1, 2, 4, 2.5, 0.25, 1.333]) for _ in range(rng.randint(1, 4))]
    sections = [
        Section(
            rng.choice([None, "verse", "サビ"]),
            bars + 1,
            "Dm7 | G7",
            "r A4",
            intensity=rng.random(),
        )
        for bars in lengths
    ]
    first_beat = rng.choice([0, 0, 0.004, -0.004, rng.uniform(0, 6), -rng.uniform(0, 0.5)])
    signature = rng.choice(["4/4", "3/4", "6/8", "7/8", "2/2", "12/8"])
    key = rng.choice([None, "F# minor", "D dorian", "Eb minor", "F# major"])
    plan = Plan(
        rng.uniform(50, 200), key, signature, sections, rng.choice(["fade", None]), first_beat
    )
    beats = steady_beats(plan)
    if seed % 2:
        beats = first_beat + np.cumsum(
            [0, *(gap * rng.uniform(0.7, 1.5) for gap in np.diff(beats))]
        )
    staves = []
    for name in rng.choices(list(INSTRUMENTS), k=rng.choice([0, 1, 5, 17, 30])):
        starts = rng.sample(range(round(50 * beats[-1]) + 30), rng.choice([0, 1, 20]))
        notes = [
            (start / 49, rng.uniform(0.01, 2), rng.choice([0, 60, 61, 127]), rng.randint(1, 127))
            for start in starts
        ]
        staves.append(Staff(name, rng.choice(INSTRUMENTS[name].parts), notes))
    return Score(staves, plan, beats)


def opened(score):
    return mido.MidiFile(file=io.BytesIO(score_to_midi(score)), charset="utf-8")


def loaded(file):
    file.save(file=(stream := io.BytesIO()))
    return score_from_midi(stream.getvalue())


def without(track, is_dropped):
    """In place, with the times of the other messages as they were."""
    kept, wait = [], 0
    for message in track:
        wait += message.time
        if not is_dropped(message):
            kept.append(message.copy(time=wait))
            wait = 0
    track[:] = kept


def without_texts(file):
    for track in file.tracks:
        without(track, lambda m: m.type in ("text", "sequencer_specific", "instrument_name"))


def transpose(file, step):
    for track in file.tracks[FLUTE:MARACAS]:
        for message in track:
            if message.type in ("note_on", "note_off"):
                message.note += step


def first(track, kind):
    return next(message for message in track if message.type == kind)


def players(score):
    return [(staff.instrument, staff.part) for staff in score.staves]


def bar_lines_in_a_daw(file):
    """In seconds, from the time signatures and the tempi alone."""
    lines, tick, seconds, tempo, next_line, bar = [], 0, 0.0, 500_000, 0, None
    for message in file.tracks[CONDUCTOR]:
        while bar and next_line < tick + message.time:
            lines.append(seconds + mido.tick2second(next_line - tick, file.ticks_per_beat, tempo))
            next_line += bar
        seconds += mido.tick2second(message.time, file.ticks_per_beat, tempo)
        tick += message.time
        if message.type == "set_tempo":
            tempo = message.tempo
        elif message.type == "time_signature":
            assert next_line == tick
            bar = 4 * file.ticks_per_beat * message.numerator / message.denominator
    return np.array(lines)


@pytest.mark.parametrize("seed", range(40))
def test_a_score_survives_midi_and_back(seed):
    score = random_score(seed)
    back = score_from_midi(content := score_to_midi(score))
    assert back.plan == score.plan and players(back) == players(score)
    np.testing.assert_allclose(back.beats, score.beats, atol=1e-6)
    tick = np.diff(score.beats).max() / 480
    for old, new in zip(score.staves, back.staves, strict=True):
        assert [note[2:] for note in new.notes] == [note[2:] for note in old.notes]
        np.testing.assert_allclose(new.notes, old.notes, atol=tick)
    assert score_to_midi(back) == content


@pytest.mark.parametrize("seed", range(40))
def test_another_program_finds_the_notes_and_the_bar_lines_at_their_seconds(seed):
    score = random_score(seed)
    file, now, onsets = opened(score), 0.0, []
    for message in file:
        now += message.time
        onsets += [now] * (message.type == "note_on")
    starts = sorted(note.start for staff in score.staves for note in staff.notes)
    np.testing.assert_allclose(onsets, starts, atol=0.002)
    if all(section.bars % 1 == 0 for section in score.plan.sections[:-1]):
        lines = score.seconds_at(bar_lines(score.plan)[:-1])
        found = bar_lines_in_a_daw(file)
        assert all(np.abs(found - line).min() < 0.001 for line in lines[lines > 0.1])


def test_a_later_clip_starts_with_the_rest_of_its_bar():
    plan = replace(PLAN, first_beat=-4.5)
    score = Score([Staff("flute", "lead", [(-2, 1, 60, 80), (-0.5, 1, 62, 80)])], plan)
    file = opened(score)
    assert bar_lines_in_a_daw(file) == pytest.approx([0, 1.5])
    assert [m.text for m in file if m.type == "marker"] == ["chorus"]
    back = loaded(file)
    assert back.plan == plan and back.staves[0].notes == ((0, 0.5, 62, 80),)


def test_a_short_bar_ends_a_section_that_ends_within_one():
    plan = replace(PLAN, sections=[Section("a", 1.5), Section("b", 0.75), Section("c", 2)])
    assert bar_lines_in_a_daw(opened(Score([], plan))) == pytest.approx([0, 2, 3, 4.5, 6.5])


def test_the_file_names_its_tracks_programs_key_and_sections():
    file = opened(replace(SCORE, plan=replace(PLAN, key="Eb minor")))
    names = ["flute (lead)", "ukulele (harmony)", "808 bass (bass)", "maracas (drums)"]
    assert file.type == 1 and [track.name for track in file.tracks[1:]] == names
    programs = [first(track, "program_change") for track in file.tracks[1:]]
    assert [(m.channel, m.program) for m in programs] == [(0, 73), (1, 24), (2, 39), (9, 0)]
    assert first(file, "key_signature").key == "Ebm"
    assert [m.tempo for m in file if m.type == "set_tempo"] == [500_000]
    assert [m.text for m in file if m.type == "marker"] == ["verse", "chorus"]


@pytest.mark.parametrize("programs", [15, 20])
def test_staves_share_a_channel_only_if_they_share_its_program(programs):
    pitched = {kind.program: name for name, kind in INSTRUMENTS.items() if not kind.is_kit}
    names = ["piano"] * 3 + list(pitched.values())[:programs] + ["drums", "drum machine"]
    score = Score([Staff(name, "drums", [(0, 1, 60, 80)]) for name in names], PLAN)
    tracks = opened(score).tracks[1:]
    places = [(first(t, "midi_port").port, first(t, "note_on").channel) for t in tracks]
    assert places[-2:] == [(0, 9), (0, 9)] and all(channel != 9 for _, channel in places[:-2])
    assert len(set(places[:-2])) == len(set(zip(places[:-2], names, strict=False))) == programs
    assert max(port for port, _ in places) == (programs > 15)


def test_saving_is_safe_and_loading_names_what_is_wrong(tmp_path):
    path = SCORE.save(tmp_path / "song.mid")
    assert is_ours(path) and is_saved_score(path.read_bytes())
    assert not is_saved_score(PLAN.save(tmp_path / "plan.mid").read_bytes())
    assert Score.load(path.rename(tmp_path / "no suffix")).plan == PLAN
    with pytest.raises(ValueError, match=r"End its name in \.mid"):
        SCORE.save(tmp_path / "song.toml")
    with pytest.raises(FileNotFoundError, match="no file"):
        Score.load(path)
    with pytest.raises(ValueError, match="neither MIDI nor a take"):
        Score.load(PLAN.save(tmp_path / "plan.toml"))
    path.write_bytes(score_to_midi(SCORE)[:-20])
    with pytest.raises(ValueError, match=r"song\.mid: This is not MIDI, or is damaged"):
        Score.load(path)
    with pytest.raises(ValueError, match="Upgrade melody-hf"):
        score_from_midi(score_to_midi(SCORE).replace(b'{"version":1', b'{"version":2'))


def test_a_damaged_file_loads_or_is_refused_by_name(recwarn):
    rng, content, loads = random.Random(0), score_to_midi(SCORE), 0
    for _ in range(300):
        damaged = bytearray(content)
        damaged[rng.randrange(len(content))] = rng.choice([0, 48, 57, 255, rng.randrange(256)])
        try:
            loads += score_from_midi(bytes(damaged)).duration > 0
        except ValueError as error:
            assert str(error).endswith((" it.", " again.", " beats.", " melody-hf.", " music."))
    assert 100 < loads < 300


def test_a_plan_that_is_given_is_not_worked_out():
    plan = replace(PLAN, key="A minor", ending="fade")
    file = opened(SCORE)
    assert score_from_midi(score_to_midi(SCORE), plan).plan == plan
    without_texts(file)
    file.save(file=(stream := io.BytesIO()))
    back = score_from_midi(stream.getvalue(), plan)
    assert back.plan == plan and back.beats == SCORE.beats and players(back) == players(SCORE)


def test_a_changed_note_outdates_only_its_own_section():
    file = opened(SCORE)
    for message in file.tracks[FLUTE]:
        if getattr(message, "note", None) == 76:
            message.note = 79
    verse, chorus = (plan := loaded(file).plan).sections
    assert (verse.melody, verse.chords) == ("G5:4 | C5:2 A4:2", "C | Am")
    assert (chorus, plan.ending, plan.key) == (PLAN.sections[1], "final", "C major")
    assert verse.intensity == 0.3


@pytest.mark.parametrize("keeps_texts", [True, False])
@pytest.mark.parametrize(
    ("step", "key", "chords"), [(2, "D major", "D | Bm"), (-5, "G major", "G | Em")]
)
def test_transposed_notes_overrule_the_key_signature(step, key, chords, keeps_texts):
    transpose(file := opened(SCORE), step)
    if not keeps_texts:
        without_texts(file)
    plan = loaded(file).plan
    assert (plan.key, plan.sections[0].chords) == (key, chords)


@pytest.mark.parametrize(("program", "name"), [(40, "violin"), (0, "piano")])
def test_a_changed_program_overrules_the_name(program, name):
    first((file := opened(SCORE)).tracks[FLUTE], "program_change").program = program
    score = loaded(file)
    assert players(score)[0] == (name, "lead")
    assert score.plan.sections[0].parts["lead"] == (name,)
    assert score.plan.sections[0].chords == "Cmaj7 | Am"


def test_a_renamed_track_keeps_its_instrument_and_its_part():
    (file := opened(SCORE)).tracks[UKULELE].name = "Take 2"
    assert players(score := loaded(file)) == players(SCORE) and score.plan == PLAN


def test_a_removed_track_leaves_the_plan():
    del (file := opened(SCORE)).tracks[FLUTE]
    sections = loaded(file).plan.sections
    assert all(each.melody == "" and "lead" not in each.parts for each in sections)
    del (file := opened(SCORE)).tracks[MARACAS]
    verse = loaded(file).plan.sections[0]
    assert "drums" not in verse.parts and verse.intensity is None and verse.chords == VERSE.chords


def test_an_added_track_joins_the_plan_with_its_bars():
    file = opened(SCORE)
    file.add_track("Strings").extend(
        [
            mido.Message("note_on", channel=5, note=pitch, time=16 * 960 * (pitch == 55))
            for pitch in (55, 60, 64)
        ]
        + [
            mido.Message("note_off", channel=5, note=pitch, time=4 * 960 * (pitch == 55))
            for pitch in (55, 60, 64)
        ]
    )
    score = loaded(file)
    verse, chorus = score.plan.sections
    assert players(score)[-1] == ("strings", "harmony") and score.duration == 10
    assert verse == PLAN.sections[0] and score.plan.ending is None
    assert chorus.chords == "F | G | C" and chorus.parts["harmony"] == ("ukulele", "strings")


def test_a_changed_tempo_moves_the_beats_and_keeps_the_chords():
    first((file := opened(SCORE)).tracks[CONDUCTOR], "set_tempo").tempo = 600_000
    score = loaded(file)
    assert score.plan == replace(PLAN, bpm=100) and score.duration == pytest.approx(9.6)
    assert score.staves[0].notes[1].start == pytest.approx(2.4)


def test_a_renamed_marker_renames_its_section():
    first((file := opened(SCORE)).tracks[CONDUCTOR], "marker").text = "intro"
    assert loaded(file).plan == replace(PLAN, sections=[replace(VERSE, name="intro"), CHORUS])


def test_without_its_texts_and_at_another_resolution_the_plan_is_worked_out():
    without_texts(file := opened(replace(SCORE, plan=replace(PLAN, key="C lydian"))))
    file.ticks_per_beat //= 2
    for message in (message for track in file.tracks for message in track):
        message.time //= 2
    score = loaded(file)
    assert score.staves == score_from_midi(score_to_midi(SCORE)).staves
    found = [(each.name, each.bars, each.chords, each.melody) for each in score.plan.sections]
    assert found == [("verse", 2, "C | Am", VERSE.melody), ("chorus", 2, "F | G", CHORUS.melody)]
    assert (score.plan.key, score.plan.bpm, score.plan.ending) == ("C major", 120, None)


def test_a_note_ends_when_its_pitch_is_struck_again():
    notes = [(1, 1, 60, 50), (0, 4, 60, 70), (1, 2, 60, 90), (0, 4, 64, 70)]
    assert Staff("piano", "lead", notes).notes == ((0, 1, 60, 70), (0, 4, 64, 70), (1, 2, 60, 90))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Staff("Flutes", "lead"), "no instrument 'Flutes'. Did you mean 'flute'"),
        (lambda: Staff("flute", "melody"), "no part 'melody'"),
        (lambda: Staff("drums", "lead"), "is a drum kit"),
        (lambda: Staff("flute", "lead", [(0, 1, 60)]), "flute's notes are not each a start"),
        (lambda: Staff("flute", "lead", [(0, 1, "C4", 80)]), "flute's notes are not each a start"),
        (lambda: Staff("flute", "lead", [TUNE[0], (1, 0, 60, 80)]), "note 2 has the length 0"),
        (lambda: Staff("flute", "lead", [(math.nan, 1, 60, 80)]), "the start nan"),
        (lambda: Staff("flute", "lead", [(0, 1, 440, 80)]), "the pitch 440"),
        (lambda: Staff("flute", "lead", [(0, 1, 60, 0.8)]), "the velocity 0.8"),
        (lambda: Score([TUNE], PLAN), "Staff 1 is a list"),
        (lambda: Score([], "plan.toml"), "Give a Plan"),
        (lambda: Score([], replace(PLAN, bpm=None)), "has no bpm"),
        (lambda: Score([], PLAN, [0, 1, 2]), "has 16 beats, and there are times for 3"),
        (lambda: Score([], PLAN, [0, *range(16)]), "Beat 2 is at 0 s"),
    ],
)
def test_a_score_that_is_built_wrongly_names_the_cause(build, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        build()
