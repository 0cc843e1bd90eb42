"""The arranger's notation, and what holds of a score whatever the weights."""

import dataclasses
import itertools
import random

import numpy as np
import pytest
import torch

from melody_hf import Arranger, Plan, Score, Section
from melody_hf.models.arranger import ArrangerConfig
from melody_hf.models.arranger.context import Chair, swing_of
from melody_hf.models.arranger.notating import notate
from melody_hf.models.arranger.notation import CAPACITY
from melody_hf.models.arranger.pitches import DEGREES, scale_of
from melody_hf.models.arranger.playing import play_sentence
from melody_hf.models.arranger.strains import strains_of
from melody_hf.music.chords import QUALITIES, Chord
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.keys import Key
from melody_hf.music.score import Staff
from melody_hf.music.swing import SWINGS, Swing, swung
from melody_hf.planning import arranging
from melody_hf.planning.arranging import ScoreWriter, write_score

BAND = {"lead": ["flute"], "harmony": ["piano", "oboe"], "bass": ["tuba"], "drums": ["drums"]}
BASS, PIANO, KIT = Chair("bass", "bass guitar"), Chair("harmony", "piano"), Chair("drums", "drums")


@pytest.fixture(scope="module")
def arranger():
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 1}
    config = ArrangerConfig(**sizes, num_attention_heads=1, text_size=8, instruments=[*INSTRUMENTS])
    model = Arranger(config).eval().requires_grad_(False)
    for layer in (model.from_text, model.to_prompt, model.head):
        layer.weight *= 8  # so that the prompt counts
    return model


def song(ending="none"):
    verse = Section("verse", 3, "C | Am | F G", "E5 G5 C6:2 | A5:4 | r:4", BAND, intensity=0.5)
    chorus = Section("chorus", 2, "F | G", "A5:4 | B5:4", BAND, intensity=0.9)
    return Plan(120, "C major", "4/4", [verse, chorus, verse], ending)


def arranged(arranger, plan, seed=0):
    return write_score(arranger, plan, [None] * len(plan.sections), seed)


def notes_in(score, section, part):
    own = score.plan.sections[section]
    start, end = score.seconds_at(np.array([own.start, own.end]) * score.plan.bpm / 60 - 0.1)
    notes = (note for staff in score.staves if staff.part == part for note in staff.notes)
    return [note for note in notes if start <= note.start < end]


def strain_of(chords, bars=4):
    return strains_of(Plan(120, "C major", "4/4", [Section("verse", bars, chords)]))[0]


def kinds(sentence):
    return [kind for kind, _ in sentence.words]


def test_a_pitch_survives_being_counted_from_any_chord():
    rng = random.Random(0)
    for _ in range(2000):
        chord = Chord(rng.randrange(12), rng.choice(["", "m", "7", "m7", "maj7", "dim", "9", "5"]))
        scale, floor = scale_of(chord, Key(rng.randrange(12), "major")), rng.randrange(30, 70)
        pitch = rng.choice([p for p in range(floor, floor + 36) if p % 12 in chord.classes])
        assert scale.pitch_of_degree(scale.degree_of(pitch, floor), floor) == pitch


@pytest.mark.parametrize("quality", QUALITIES)
def test_a_ladder_rises_through_the_chord_and_keeps_its_third(quality):
    chord = Chord(2, quality)
    ladder = scale_of(chord, Key(0, "major")).ladder(50)
    assert ladder[0] >= 50 and all(a < b for a, b in itertools.pairwise(ladder))
    classes = {pitch % 12 for pitch in ladder}
    assert {5, 6} & set(chord.classes) <= classes <= set(chord.classes)


def test_a_bass_figure_is_written_once_and_follows_the_chords():
    strain = strain_of("C | Am | F | G")
    figures = [(36, 40, 43, 40), (45, 48, 52, 48), (41, 45, 48, 45), (43, 47, 50, 47)]
    notes = np.array([(beat, 0.95, pitch, 90) for beat, pitch in enumerate(np.ravel(figures))])
    sentence = notate(notes, strain, BASS, Swing())
    assert kinds(sentence).count("again") == 3 and kinds(sentence).count("onset") == 4
    np.testing.assert_allclose(play_sentence(sentence, BASS), notes)


def test_a_bass_plays_the_bass_of_a_slash_chord():
    notes = np.array([(0, 3.8, 36, 90), (4, 3.8, 47, 90)])
    sentence = notate(notes, strain_of("C | G/B", 2), BASS, Swing())
    assert "again" in kinds(sentence)
    assert play_sentence(sentence, BASS)[:, 2].tolist() == [36, 47]


def test_any_note_can_be_counted_over_any_bass():
    for bass, pitch in itertools.product(range(12), range(24, 100)):
        scale = scale_of(Chord(0, "7", bass), Key(5, "major")).over_its_bass()
        assert scale.degree_of(pitch, 40) in DEGREES


def test_chords_keep_their_register_and_a_held_one_changes_with_the_harmony():
    voicings = [(60, 64, 67), (60, 64, 69), (60, 65, 69), (62, 67, 71)]
    notes = np.array([(4 * bar, 3.8, p, 90) for bar, chord in enumerate(voicings) for p in chord])
    sentence = notate(notes, strain_of("C | Am | F | G"), PIANO, Swing())
    assert kinds(sentence).count("stack") == 1
    np.testing.assert_allclose(play_sentence(sentence, PIANO), notes)
    sentence.strain = strain_of("C | Am | F | Dm G")
    last_bar = play_sentence(sentence, PIANO)[9:]
    assert last_bar[:, [0, 2]].tolist() == [
        [12, 62],
        [12, 65],
        [12, 69],
        [14, 62],
        [14, 67],
        [14, 71],
    ]
    assert (last_bar[:3, 1] <= 2).all()


@pytest.mark.parametrize("seed", range(20))
def test_loosely_played_drums_come_back_on_their_beats(seed):
    rng = np.random.default_rng(seed)
    swing = SWINGS[(0, 3, 6)[seed % 3]]
    step = swing.unit / 2
    groove = {(beat, 42) for beat in np.arange(0, 4, step)}
    groove |= {(step * rng.integers(4 / step), key) for key in (36, 36, 38, 38)}
    hits = {(4 * bar + beat, key) for bar in range(4) for beat, key in groove}
    hits = {hit for hit in hits if hit[0] < 14} | {(15, 45), (15.5, 41)}  # a stop, and a fill
    exact = np.array(sorted((swung(beat, *swing), 0.2, key, 90) for beat, key in hits))
    errors = {start: rng.uniform(-0.03, 0.03) * (start > 0) for start in exact[:, 0]}
    played = exact + [(errors[start], 0, 0, 0) for start in exact[:, 0]]
    strain = strain_of("C")
    staff = Staff("drums", "drums", played * [0.5, 0.5, 1, 1])
    assert swing_of(Score([staff], strain.plan)) == swing
    sentence = notate(played, strain, KIT, swing)
    assert kinds(sentence).count("again") == 3 and "rest" in kinds(sentence)
    np.testing.assert_allclose(play_sentence(sentence, KIT)[:, [0, 2]], exact[:, [0, 2]])


@pytest.mark.parametrize(
    ("signature", "bars"), [("4/4", 2.6), ("6/8", 2), ("5/4", 0.1), ("13/8", 1), ("3/4", 41)]
)
def test_everyone_plays_within_their_range_and_their_section(arranger, signature, bars):
    sections = [Section(None, bars, parts=BAND), Section("break", 1, parts={})]
    score = arranged(arranger, plan := Plan(100, None, signature, sections, first_beat=0.5))
    assert [(staff.part, staff.instrument) for staff in score.staves] == [
        (part, name) for part, names in BAND.items() for name in names
    ]
    for staff in score.staves:
        kind, (starts, lengths, pitches, _) = INSTRUMENTS[staff.instrument], np.array(staff.notes).T
        assert starts.min() >= 0.5 and starts.max() < plan.sections[0].end
        assert kind.is_kit or kind.low <= pitches.min() <= pitches.max() <= kind.high
        assert kind.voices > 1 or (starts[:-1] + lengths[:-1] <= starts[1:]).all()


def test_the_lead_plays_the_plans_tune(arranger):
    [lead] = [staff for staff in arranged(arranger, song()).staves if staff.part == "lead"]
    verse = [(0, 76), (0.5, 79), (1, 84), (2, 81)]
    tune = [*verse, (6, 81), (8, 83), *((start + 10, pitch) for start, pitch in verse)]
    assert [(note.start, note.pitch) for note in lead.notes] == tune


@pytest.mark.parametrize("part", ["harmony", "bass", "drums"])
def test_a_section_returns_the_same_but_for_its_last_bar(arranger, part):
    score = arranged(arranger, song())
    first, again = (
        [(round(note.start - start, 6), note.pitch) for note in notes_in(score, section, part)]
        for section, start in ((0, 0), (2, 10))
    )
    assert [note for note in first if note[0] < 4] == [note for note in again if note[0] < 4] != []
    assert first != again


def test_a_seed_gives_one_score_and_the_prompt_changes_it(arranger):
    assert arranged(arranger, song()) == arranged(arranger, song()) != arranged(arranger, song(), 1)
    assert write_score(arranger, song(), [torch.ones(8)] * 3, 0) != arranged(arranger, song())


@pytest.mark.parametrize(
    ("sections", "parts"), [([1], [*BAND]), (None, ["drums"]), (None, ["harmony"]), ([0], ["bass"])]
)
def test_arranging_some_again_leaves_every_other_note(arranger, sections, parts):
    steady = Score((), song())
    rubato = dataclasses.replace(steady, beats=np.array(steady.beats) ** 1.05)
    score = ScoreWriter(arranger, rubato, [None] * 3, 0).write()
    chairs = [Chair(staff.part, staff.instrument) for staff in score.staves if staff.part in parts]
    places = set(itertools.product(sections or range(3), chairs))
    again = ScoreWriter(arranger, score, [None] * 3, 1, places=places).write()
    assert (again.plan, again.beats) == (score.plan, score.beats)
    for section, part in itertools.product(range(3), BAND):
        is_chosen = part in parts and section in (sections or range(3))
        before, after = notes_in(score, section, part), notes_in(again, section, part)
        assert after and (before == after) != is_chosen


def test_a_sentence_stops_at_its_capacity():
    rng = np.random.default_rng(0)
    notes = np.array([(step / 4, 0.2, rng.integers(40, 80), 90) for step in range(256)])
    assert len(notate(notes, strain_of("C", 16), PIANO, Swing()).ids) == CAPACITY


@pytest.mark.parametrize(("chords", "bar"), [("F | F | F | G | G | G | G | C", 7), ("C", 7)])
def test_the_band_closes_on_the_last_chord_or_else_near_the_end(chords, bar):
    plan = Plan(120, "C major", "4/4", [Section("outro", 8, chords)], "final")
    [strain] = strains_of(plan)
    assert strain.closing == bar * strain.bar_ticks


@pytest.mark.parametrize("seed", range(4))
def test_the_closing_chord_has_time_to_die_away(arranger, seed):
    plan = Plan(120, "C major", "4/4", [Section("verse", 3.25, "F | G | C | C", "", BAND)], "final")
    notes = [note for staff in arranged(arranger, plan, seed).staves for note in staff.notes]
    assert 3 < max(note.start for note in notes) < 6.5 - 1.7
    assert max(note.start + note.length for note in notes) <= 6.5 - 0.9 + 1e-6


def test_an_inner_voice_that_doubles_another_is_written_again(arranger, monkeypatch):
    clarinet, oboe = Chair("harmony", "clarinet"), Chair("harmony", "oboe")
    line, other = np.array([[0, 2, 60, 80], [2, 2, 62, 80]]), np.array([[0, 4, 60, 80]])
    assert arranging.doubling(line, oboe, {clarinet: other}) == 0.5
    assert arranging.doubling(line, oboe, {PIANO: other}) == 0

    shares, drafts = iter([0.9, 0.5, 0.7, 0.6]), []
    monkeypatch.setattr(
        arranging, "doubling", lambda notes, *_: drafts.append(notes) or next(shares)
    )
    plan = Plan(120, "C major", "4/4", [Section("verse", 1, "C", "", {"harmony": ["oboe"]})])
    (staff,) = arranged(arranger, plan).staves
    assert len(drafts) == 4 and [note.pitch for note in staff.notes] == drafts[1][:, 2].tolist()


def test_a_score_that_is_written_as_it_is_needed_is_the_same(arranger):
    plan = song()
    writer, whole = ScoreWriter(arranger, Score((), plan), [None] * 3, 0), arranged(arranger, plan)
    first = writer.write(through=0)
    assert 0 < max(n.start for staff in first.staves for n in staff.notes) < plan.sections[0].end
    writer.write(through=1)
    assert writer.write() == whole
