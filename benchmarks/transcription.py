"""The notes that Spotify's Basic Pitch hears in audio, and how well they match a score's."""

import tempfile
from functools import cache
from pathlib import Path

import mido
import numpy as np
from harness import RATE

from melody_hf import Score
from melody_hf.audio.resample import resample
from melody_hf.music.instruments import INSTRUMENTS

OWN_RATE, HOP, WINDOW, FRAMES, EDGE = 22_050, 256, 43_844, 172, 15  # the transcriber's
OUTPUTS = ["StatefulPartitionedCall:1", "StatefulPartitionedCall:2"]  # held notes, and onsets
IN_TIME = 0.06  # seconds


@cache
def _transcriber(path: Path):
    import onnxruntime  # after the package, which turns its telemetry off

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(path, options)


def transcribe(audio: np.ndarray, model: Path) -> np.ndarray:
    """Each note's onset and pitch."""
    audio = resample(audio * np.float32(0.1 / (audio.std() + 1e-9)), RATE, OWN_RATE)
    count, padded = len(audio) // HOP, np.pad(audio, (EDGE * HOP, WINDOW))
    starts = range(0, count * HOP, (FRAMES - 2 * EDGE) * HOP)
    windows = np.stack([padded[start : start + WINDOW, None] for start in starts])
    session = _transcriber(model)
    results = session.run(OUTPUTS, {session.get_inputs()[0].name: windows})
    held, onsets = (each[:, EDGE:-EDGE].reshape(-1, 88)[:count] for each in results)
    struck = (onsets > 0.5) & (onsets >= np.roll(onsets, 1, 0)) & (onsets > np.roll(onsets, -1, 0))
    notes = [
        (frame * HOP / OWN_RATE, key + 21)
        for frame, key in np.argwhere(struck)
        if frame + 5 <= count and (held[frame + 1 : frame + 5, key] > 0.3).all()
    ]
    return np.reshape(notes, (-1, 2))


def written(score: Score) -> np.ndarray:
    """The same for a score, without its drums."""
    staves = [staff for staff in score.staves if not INSTRUMENTS[staff.instrument].is_kit]
    return np.reshape([(note.start, note.pitch) for each in staves for note in each.notes], (-1, 2))


def f1(heard: np.ndarray, notes: np.ndarray) -> float:
    if not (len(heard) and len(notes)):
        return 0.0
    same = (abs(heard[:, :1] - notes[:, 0]) < IN_TIME) & (heard[:, 1:] == notes[:, 1])
    precision, recall = same.any(1).mean(), same.any(0).mean()
    return 2 * precision * recall / (precision + recall + 1e-9)


@cache
def _synthesizer(soundfont: Path):
    import fluidsynth

    synthesizer = fluidsynth.Synth(0.4, RATE)
    synthesizer.sfload(str(soundfont), 1)
    return synthesizer


def synthesize(score: Score, length: int, soundfont: Path) -> np.ndarray:
    """Its MIDI file, as FluidSynth plays it. That shows the most that the transcriber can hear."""
    synthesizer, blocks, now, done = _synthesizer(soundfont), [], 0.0, 0
    synthesizer.system_reset()
    with tempfile.TemporaryDirectory() as folder:
        messages = [*mido.MidiFile(score.save(Path(folder, "score.mid")))]
    for message in [*messages, mido.Message("reset", time=length / RATE)]:
        now += message.time
        if (until := min(round(now * RATE), length)) > done:
            blocks.append(synthesizer.get_samples(until - done).reshape(-1, 2).mean(1))
            done = until
        if message.type in ("note_on", "note_off"):
            velocity = message.velocity * (message.type == "note_on")
            synthesizer.noteon(message.channel, message.note, velocity)
        elif message.type == "program_change":
            synthesizer.program_change(message.channel, message.program)
        elif message.type == "control_change":
            synthesizer.cc(message.channel, message.control, message.value)
    return np.concatenate(blocks).astype(np.float32) / 32768
