"""Hearing a band: its drifting beats, its tuning, its sections and its tune."""

import numpy as np
import pytest
import soundfile
from tunes import RATE, hum

from melody_hf import MeLoDyPipeline, Score
from melody_hf.analysis import hearing
from melody_hf.analysis.hearing import hear, transcribe
from melody_hf.analysis.listener import WINDOW, listen
from melody_hf.analysis.spectrogram import spectrogram
from melody_hf.analysis.tracking import Pulse, find_bars, track
from melody_hf.audio.read import Audio
from melody_hf.cli import main
from melody_hf.music.plan import melody_in_beats
from melody_hf.music.score_beats import bar_lines

CHORDS = [(36, 60, 64, 67), (41, 60, 65, 69), (43, 59, 62, 67), (36, 60, 64, 67)]
TUNE = [76, 79, 76, 72, 77, 81, 77, 72, 74, 79, 83, 79, 84, 79, 76, 72]


def band(bars=8, drift=0.0, cents=0.0, lead_in=0.0, drums_from=0):
    """(N,), and its beats: a tune in quarter notes over held chords, a loud bass and drums."""
    lengths = 0.52 * (1 + drift * np.sin(np.arange(4 * bars) / 5))
    beats = lead_in + np.cumsum([0, *lengths])
    samples, rng = np.zeros(round(beats[-1] * RATE), np.float32), np.random.default_rng(0)

    def add(start, sound):
        place = samples[round(start * RATE) :][: len(sound)]
        place += sound[: len(place)]

    def tone(pitch, seconds, decay, harmonics):
        time, hertz = np.arange(seconds * RATE) / RATE, 440 * 2 ** ((pitch + cents / 100 - 69) / 12)
        wave = sum(np.sin(2 * np.pi * k * hertz * time) / k for k in range(1, harmonics + 1))
        return wave * np.exp(-decay * time) * np.minimum(50 * (seconds - time), 1)

    for number, (start, length) in enumerate(zip(beats, lengths, strict=False)):
        bass, *chord = CHORDS[number // 4 % 4]
        add(start, 0.07 * tone(TUNE[number % 16], 0.9 * length, 1, 5))
        add(start, 0.2 * tone(bass, length, 2, 2))
        if number % 4 == 0:
            add(start, sum(0.04 * tone(pitch, 4 * length, 0.7, 3) for pitch in chord))
        if number >= 4 * drums_from:
            hiss = rng.normal(size=4000) * np.exp(-np.arange(4000) / 600)
            add(start, 0.2 * hiss if number % 2 else 0.3 * tone(31, 0.15, 25, 1))
            add(start + length / 2, 0.03 * np.diff(hiss))
    return samples, beats[:-1]


@pytest.fixture(scope="module")
def drifting():
    samples, beats = band(drift=0.12, cents=35, lead_in=1.3)
    return samples, beats, hear(samples)


def test_beats_and_downbeats_follow_a_drifting_tempo_from_the_first_sound(drifting):
    samples, beats, heard = drifting
    np.testing.assert_allclose(heard.beats[: len(beats)], beats, atol=0.025)
    np.testing.assert_allclose(heard.downbeats[:8], beats[::4], atol=0.025)
    assert heard.score.duration == pytest.approx(len(samples) / RATE, abs=0.02)
    assert heard.plan.duration == pytest.approx(len(samples) / RATE, abs=0.02)


def test_a_sharp_band_gives_its_tuning_key_chords_and_tune(drifting):
    heard = drifting[2]
    assert (heard.tuning, heard.plan.key) == (pytest.approx(35, abs=3), "C major")
    assert "C | F | G | C" in " | ".join(section.chords for section in heard.plan.sections)
    assert [note.pitch for note in melody_in_beats(heard.plan)] == 2 * TUNE
    assert not heard.is_alone


def test_a_melody_is_a_mixs_tune_and_not_its_bass(drifting):
    tune = transcribe(Audio(drifting[0][None], RATE))
    assert [(note.start, note.pitch) for note in tune.notes] == list(enumerate(2 * TUNE))
    assert (tune.time_signature, tune.bpm) == ("4/4", pytest.approx(115, abs=3))


def test_the_commands_midi_keeps_time_with_the_recording(drifting, tmp_path):
    samples, beats, _ = drifting
    soundfile.write(tmp_path / "band.wav", samples, RATE)
    assert not main(["analyze", str(tmp_path / "band.wav"), "-o", str(tmp_path / "band.mid")])
    tune, chords = Score.load(tmp_path / "band.mid").staves
    np.testing.assert_allclose([note.start for note in tune.notes], beats, atol=0.05)
    assert {note.pitch % 12 for note in chords.notes} == {0, 2, 4, 5, 7, 9, 11}


def test_a_section_starts_where_the_drums_do_and_one_that_returns_keeps_its_letter():
    plan = MeLoDyPipeline.analyze((RATE, np.tile(band(16, drums_from=8)[0], 2)))
    assert [(each.name, round(each.bars)) for each in plan.sections] == 2 * [("A", 8), ("B", 8)]


def test_a_lone_voice_has_a_beat_and_a_key_but_no_chords():
    lengths = [1, 0.5, 0.5, 1, 1, 1, 1, 2]
    notes = list(zip(2 * [60, 62, 64, 65, 67, 64, 62, 60], 2 * lengths, strict=True))
    heard = hear(hum(2 * notes, 100, seed=0)[1])
    assert heard.is_alone and heard.plan.key == "C major"
    assert heard.plan.bpm == pytest.approx(100, abs=1)
    assert not any(section.chords for section in heard.plan.sections)


def test_a_short_bar_moves_the_later_downbeats():
    downbeats = [1, 5, 9, 13, 15, 19, 23, 27]
    metre, found = find_bars(np.where(np.isin(range(30), downbeats), 3.0, -4.0))
    assert (metre, found.tolist()) == (4, downbeats)


@pytest.mark.parametrize("seed", range(12))
def test_any_beats_give_a_plan_that_spans_the_recording_with_its_bar_lines(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    beats = np.cumsum(rng.uniform(0.3, 0.5, rng.integers(3, 24))) - 0.3
    pulse = Pulse(beats, rng.uniform(0.1, 1, len(beats)), rng.normal(-2, 8, len(beats)))
    monkeypatch.setattr(hearing, "track", lambda _: pulse)
    seconds = beats[-1] + rng.uniform(0, 0.3)
    heard = hear(rng.normal(0, 0.1, round(seconds * RATE)).astype(np.float32))
    lines = heard.score.seconds_at(bar_lines(heard.plan))
    assert lines[0] <= 0.1 and lines[-1] == pytest.approx(seconds, abs=0.03)
    assert all(np.abs(lines - downbeat).min() < 1e-6 for downbeat in heard.downbeats)


@pytest.mark.parametrize("length", [1, 500, 961, 5000])
def test_a_moment_of_sound_has_no_beat(length):
    assert hear(np.cos(np.arange(length, dtype=np.float32) / 9)).score is None


def test_the_beats_go_on_across_the_listeners_windows():
    samples, beats = band(32, drift=0.08, lead_in=0.2)
    heard = spectrogram(samples)
    assert len(heard.bands) > 2 * WINDOW
    logits = listen(heard)
    np.testing.assert_allclose(track(logits.beats).beats[: len(beats)], beats, atol=0.025)
    np.testing.assert_array_equal(listen(heard, with_tune=False).beats, logits.beats)
