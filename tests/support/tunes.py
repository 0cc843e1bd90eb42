"""Tunes as scores and MIDI files, and as an unsteady singer hums them."""

import mido
import numpy as np
from scipy.signal import lfilter

from melody_hf.music.plan import Plan, Section
from melody_hf.music.score import Score, Staff

RATE = 24_000


def duet(lead="flute"):
    """A score of two bars in C major, which lasts 2 s."""
    tune = [(at / 4, 0.25, pitch, 90) for at, pitch in enumerate((72, 74, 76, 77, 79, 77, 76, 74))]
    bass = [(0, 1, 36, 100), (1, 1, 43, 100)]
    section = Section("verse", 2, "C | G", parts={"lead": [lead], "bass": ["bass guitar"]})
    plan = Plan(240, "C major", "4/4", [section], "none")
    return Score([Staff(lead, "lead", tune), Staff("bass guitar", "bass", bass)], plan)


def write_midi(path, notes, bpm):
    """`notes` are (pitch, beats)."""
    track = mido.MidiTrack([mido.MetaMessage("set_tempo", tempo=mido.bpm2tempo(bpm))])
    for pitch, beats in notes:
        track.append(mido.Message("note_on", note=pitch, velocity=90))
        track.append(mido.Message("note_off", note=pitch, time=round(480 * beats)))
    mido.MidiFile(ticks_per_beat=480, tracks=[track]).save(path)
    return path


def hum(notes, bpm, seed, harmonics=8):
    """Out of tune and drifting, with slides, vibrato, uneven timing, breaths and room noise."""
    rng = np.random.default_rng(seed)
    edges = np.cumsum([0, *(beats for _, beats in notes)]) * 60 / bpm
    edges[1:-1] += rng.normal(0, 0.02, len(notes) - 1)
    time = np.arange(round(edges[-1] * RATE)) / RATE
    index = np.searchsorted(edges, time, "right") - 1
    written = np.array([pitch for pitch, _ in notes])
    aimed = (written + rng.normal(0, 0.1, len(notes)))[index]
    slide = np.exp(-1 / (0.03 * RATE))
    pitch = aimed[0] + lfilter([1 - slide], [1, -slide], aimed - aimed[0])
    pitch += rng.uniform(-0.2, 0.2) + rng.choice([-0.25, 0.25]) * np.sin(2 * np.pi * time / 11)
    pitch += 0.25 * np.sin(2 * np.pi * 5.5 * time)
    phase = 2 * np.pi * np.cumsum(440 * 2 ** ((pitch - 69) / 12)) / RATE
    voice = sum(np.sin(k * phase) / k**1.5 for k in range(1, harmonics + 1))
    # A note is let go early if it is repeated, and now and then for a breath.
    stops = np.append(np.diff(written) == 0, True) | (rng.random(len(notes)) < 0.25)
    is_open = ~stops[index] | (edges[index + 1] - time > 0.08)
    level = np.convolve(
        is_open * rng.uniform(0.6, 1, len(notes))[index], np.hanning(600) / 300, "same"
    )
    noise = rng.standard_normal(len(time)) * (0.015 + 0.05 * level + 0.04 * ~is_open)
    return RATE, (0.3 * (voice * level + noise)).astype(np.float32)
