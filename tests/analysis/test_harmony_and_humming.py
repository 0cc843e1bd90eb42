"""Hearing a hummed tune, and a recording's key and chords."""

import random

import numpy as np
import pytest
from tunes import RATE, hum

from melody_hf import MeLoDyPipeline, Plan
from melody_hf.analysis.hearing import transcribe
from melody_hf.audio.read import load_audio


@pytest.mark.parametrize("seed", range(8))
def test_an_unsteady_hum_gives_its_notes_and_their_times(seed):
    rng = random.Random(seed)
    scale, bpm = [60, 62, 64, 65, 67, 69, 71, 72], rng.uniform(75, 125)
    notes = [(rng.choice(scale), rng.choice([0.5, 1, 1, 2])) for _ in range(14)]
    tune = transcribe(load_audio(hum(notes, bpm, seed)))
    assert [note.pitch for note in tune.notes] == [pitch for pitch, _ in notes]
    starts = np.cumsum([0] + [beats for _, beats in notes[:-1]]) * 60 / bpm
    np.testing.assert_allclose([n.start * 60 / tune.bpm for n in tune.notes], starts, atol=0.09)


@pytest.mark.parametrize(("shift", "harmonics", "moved"), [(-24, 8, -12), (24, 1, 12)])
def test_a_low_voice_or_a_whistle_is_moved_into_a_leads_register(shift, harmonics, moved):
    pitches = [67, 69, 71, 72, 71, 67]
    tune = transcribe(load_audio(hum([(p + shift, 1) for p in pitches], 90, 0, harmonics)))
    assert [note.pitch - moved for note in tune.notes] == pitches


@pytest.mark.parametrize("level", [0, 0.1])
def test_silence_and_noise_are_no_tune_and_have_no_key(level):
    sound = RATE, np.random.default_rng(0).normal(0, level, 6 * RATE).astype(np.float32)
    with pytest.raises(ValueError, match="no clear tune"):
        transcribe(load_audio(sound))
    assert MeLoDyPipeline.analyze(sound) == Plan()


def test_strummed_chords_give_their_plan():
    time, bars = np.arange(RATE * 6 // 10) / RATE, []
    for notes in 3 * [(38, 57, 62, 65), (46, 58, 62, 65), (43, 55, 58, 62), (45, 57, 60, 64)]:
        hertz = [k * 440 * 2 ** ((note - 69) / 12) for note in notes for k in (1, 2, 3)]
        strum = sum(np.sin(2 * np.pi * f * time) / (1 + i % 3) for i, f in enumerate(hertz))
        bars += [level * strum * np.exp(-4 * time) for level in (0.1, 0.06, 0.06)]
    plan = MeLoDyPipeline.analyze((RATE, np.concatenate(bars)))
    assert (plan.bpm, plan.time_signature, plan.key) == (
        pytest.approx(100, abs=0.2),
        "3/4",
        "D minor",
    )
    assert plan.sections[0].chords.startswith("Dm | Bb | Gm | Am | Dm | Bb | Gm | Am")
    assert (plan.first_beat, plan.duration) == (0, pytest.approx(21.6, abs=0.01))
