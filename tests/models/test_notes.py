"""How the LM and DPD read a score."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from tiny_models import INSTRUMENTS, scored_tiny

from melody_hf.models.clock import clock_features
from melody_hf.models.conditions import Conditions, joined_rows
from melody_hf.models.notes import NoteEncoder, piano_roll
from melody_hf.models.plan_sequence import PlanSequence
from melody_hf.music.note_tracks import END, INSTRUMENT, KEY, KEYS, START, UNNAMED
from melody_hf.music.plan import PARTS, Plan, Section
from melody_hf.music.score import Score, Staff
from melody_hf.music.tracks import COLUMNS, Tracks

STRUCK, HELD, TAIL = 2, 3, -1  # among a lane's features
TWO_BARS = Plan(120, "C major", "4/4", [Section("verse", 2, "C | G")])


def played(*staves, plan=TWO_BARS, beats=(), period=None, **options):
    return PlanSequence([(0.0, Tracks.of_score(Score(staves, plan, beats), **options))], period)


def flute(*notes):
    return Staff("flute", "lead", notes)


def window(plans, start=0.0, count=100):
    return [each[None] for each in plans.notes(start, count, INSTRUMENTS)]


def roll_of(plans, start=0.0, count=100):
    return piano_roll(*window(plans, start, count), 25)[0]


def crowd(seed, count):
    rng = np.random.default_rng(seed)
    columns = rng.uniform(-1, 5, count), rng.uniform(0, 1, count), *rng.integers(1, 128, (2, count))
    notes = list(zip(*columns, strict=True))
    players = zip(["flute", "piano", "bass guitar", "drums"], PARTS, strict=True)
    return [Staff(*player, notes[number::4]) for number, player in enumerate(players)]


@pytest.fixture(scope="module")
def encoder():
    torch.manual_seed(0)
    return NoteEncoder(8).requires_grad_(False)


@pytest.mark.parametrize("frames_per_token", [1, 2, 10])
@pytest.mark.parametrize("onset", [1.0, 1.007, 1.02, 1.033])
def test_an_onset_is_placed_to_the_millisecond_and_announced(onset, frames_per_token):
    notes, known = window(played(flute((onset, 0.5, 60, 100))))
    rate = 25 * frames_per_token
    [lane], _ = piano_roll(notes, known.repeat_interleave(frames_per_token, 1), rate)
    seconds = (torch.arange(lane.shape[1]) + 0.5) / rate
    centres = [float(row @ seconds / row.sum()) for row in lane[: HELD + 1]]
    assert centres == pytest.approx([onset - 0.08, onset - 0.04, onset, onset + 0.25], abs=1e-3)
    assert not lane[:, seconds < onset - 0.121].any()
    assert lane[TAIL, seconds > onset + 1.5][0] > 0.1


def test_the_roll_follows_velocity_and_a_kit_ignores_lengths():
    loud, soft = (roll_of(played(flute((1, 0.5, 60, velocity)))) for velocity in (120, 30))
    torch.testing.assert_close(loud, 4 * soft)
    short, long = (played(Staff("drums", "drums", [(1, each, 38, 90)])) for each in (0.001, 3))
    assert torch.equal(roll_of(short), roll_of(long))
    assert window(short)[0][0, 0, KEY] >= KEYS
    assert window(played(Staff("timpani", "drums", [(1, 1, 38, 90)])))[0][0, 0, KEY] < KEYS


def test_no_note_is_dropped_however_dense_short_or_high():
    staves = crowd(0, 6000)
    notes, known = window(played(*staves))
    roll, (_, _, parts, keys) = piano_roll(notes, known, 25)
    lanes = {(PARTS[part], key % KEYS): n for n, (part, key) in enumerate(np.c_[parts, keys])}
    struck = roll[:, STRUCK].numpy()
    for staff in staves:
        for start, _, pitch, velocity in (note for note in staff.notes if 0 <= note.start < 4):
            key = min(range((pitch - 21) % 12, KEYS, 12), key=lambda key: abs(key + 21 - pitch))
            assert struck[lanes[staff.part, key], int(start * 25)] > 0.48 * velocity / 100


def test_a_window_is_the_same_in_any_batch_and_wherever_it_starts(encoder):
    sparse, dense = played(*crowd(1, 12)), played(*crowd(2, 300))
    rows = [Conditions(notes=n, known_parts=k) for n, k in map(window, (sparse, dense))]
    both = rows[0].followed_by(rows[1]).rows(torch.tensor([1, 0]))
    alone = [encoder(each.notes, each.known_parts) for each in rows[::-1]]
    assert torch.equal(encoder(both.notes, both.known_parts), torch.cat(alone))
    torch.testing.assert_close(encoder(*window(dense, 2.0, 25)), alone[0][:, 50:75])


def test_silence_differs_from_the_unknown_and_a_hidden_part_leaves_no_trace(encoder):
    staves = crowd(3, 40)
    assert encoder(*window(played())).any()
    assert not encoder(*window(played(*staves, known_parts=()))).any()
    notes, known = window(played(*staves))
    known[:, :, 0] = False
    without = window(played(*staves[1:], known_parts=PARTS[1:]))
    torch.testing.assert_close(encoder(notes, known), encoder(*without))
    known[:, :50] = False
    assert not encoder(notes, known)[:, :50].any()


def test_each_instrument_and_part_sounds_different(encoder):
    players = [("flute", "lead"), ("piano", "lead"), ("flute", "bass"), ("oboe", "lead")]
    windows = [window(played(Staff(*player, [(1, 1, 60, 90)]))) for player in players]
    notes, known = zip(*windows, strict=True)
    assert len(encoder(joined_rows("notes", notes), torch.cat(known))[:, 30].unique(dim=0)) == 4
    assert notes[-1][0, 0, INSTRUMENT] == UNNAMED


def test_a_loop_wraps_its_notes_and_their_releases_round_the_seam():
    loop = played(flute((-0.01, 0.2, 60, 90), (3.5, 0.8, 67, 90)), period=4.0)
    first, last = roll_of(loop)
    assert first[STRUCK, -1] > 0.6
    assert last[HELD, 0] > 0.8
    assert last[TAIL, 10] > 0.5
    for start in (-4.0, 4.0, 400.0):
        torch.testing.assert_close(roll_of(loop, start), roll_of(loop))
    stretched = window(replace(loop, period=4.04), 4.04)[0][0]
    assert [3535, 4343] in stretched[:, [START, END]].tolist()


def test_a_loop_plays_its_intro_once():
    plan = replace(TWO_BARS, sections=[Section("intro", 1), *TWO_BARS.sections])
    staff = flute((0.5, 0.2, 48, 90), (1.99, 0.2, 60, 90), (5.5, 0.2, 67, 90))
    notes = window(played(staff, plan=plan, period=4.0), -2.0, 225)[0][0]
    heard = [(start, key + 21) for start, key in notes[:, [START, KEY]].tolist()]
    assert heard == [(500, 48), (1990, 60), (5500, 67), (5990, 60)]


def test_one_score_rings_on_into_the_next_and_music_without_one_is_unknown():
    old = played(flute((1, 2, 60, 90), (2.5, 1, 62, 90)))
    new = Tracks.of_score(Score([flute((1, 1, 70, 90), (1.99, 1, 72, 90))], TWO_BARS))
    assert (window(old.then(2.0, new))[0][0, :, KEY] + 21).tolist() == [60, 72]
    notes, known = window(PlanSequence([(0.0, Tracks(TWO_BARS))]).then(2.0, new))
    assert known[0].all(1).tolist() == [False] * 50 + [True] * 50
    assert notes.shape[1] == 2


def test_the_plans_tracks_and_the_clock_follow_drifting_beats():
    beats = np.cumsum([0.31, 0.4, 0.4, 0.5, 0.7, 0.8, 0.6, 0.5, 0.5])
    tracks, clock = played(beats=beats).window(0.0, 125, INSTRUMENTS)
    seconds = (torch.arange(125) + 0.5) / 25
    has_g = tracks[:, COLUMNS["chords"].start + 13 + 7] > 0
    assert torch.equal(has_g, (seconds > beats[4]) & (seconds < beats[8]))
    features = clock_features(clock[None], seconds)[0]
    in_beat = np.interp(seconds, beats, np.arange(9))
    inside = (seconds > beats[0]) & (seconds < beats[-1])
    np.testing.assert_allclose(features[inside, 4], np.cos(2 * np.pi * in_beat)[inside], atol=1e-3)
    assert 1 / clock[[20, 67], 1] == pytest.approx([0.4, 0.8], abs=0.01)


def test_both_models_read_the_notes_and_keep_their_weights_when_saved(tmp_path):
    pipe = scored_tiny()
    tokens, latents = torch.zeros(1, 100, dtype=torch.long), torch.zeros(1, 8, 200)
    prompt = Conditions().with_prompt(pipe.mulan.quantize(torch.ones(1, 8)))

    def outputs(lm, dpd, pitch):
        notes, known = window(played(flute((1, 1, pitch, 90))))
        conditions = replace(prompt, notes=notes, known_parts=known)
        return lm(tokens, conditions).logits, dpd(latents, torch.ones(1), tokens, conditions).sample

    loaded = []
    for name, model in (("lm", pipe.lm), ("dpd", pipe.dpd)):
        model.save_pretrained(tmp_path / name)
        loaded.append(type(model).from_pretrained(tmp_path / name))
    low, high = (outputs(pipe.lm, pipe.dpd, pitch) for pitch in (60, 61))
    assert not any(map(torch.equal, low, high))
    torch.testing.assert_close(outputs(*loaded, 60), low)
    assert pipe.lm.note_encoder.instruments.weight.std() > 0.4
