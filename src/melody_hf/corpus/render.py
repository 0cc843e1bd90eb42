"""From a piece to audio.

Each pitch is rendered once, then shaped and added wherever it is played.
"""

import random
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from melody_hf.corpus import effects
from melody_hf.corpus.articulation import articulate, held_samples
from melody_hf.corpus.compose import SECONDS, Piece, Track
from melody_hf.corpus.drum_machine import strike
from melody_hf.corpus.effects import RATE, filtered, rms
from melody_hf.corpus.soundfont import sampler
from melody_hf.corpus.style import Instrument, Part, table
from melody_hf.corpus.synthesizer import hertz_of, synthesize

SAMPLES = SECONDS * RATE
VELOCITY_LAYERS = (58, 86, 114)
TAKES = 6


def render(piece: Piece, fonts: Sequence[Path], rng: random.Random) -> np.ndarray:
    style = piece.style
    mix, send = np.zeros((2, SAMPLES), np.float32)
    for track in piece.tracks:
        choices = [font for font in fonts if track.instrument.prefer in font.name] or fonts
        pick, take = rng.random(), rng.randrange(TAKES)
        font = choices[int(pick * len(choices))] if track.instrument.program is not None else None
        audio = _produce(_play(track, font, take), track.part, 60 / piece.bpm)
        # Levels are relative to each part's own RMS, so a mix holds whichever instrument or
        # soundfont plays it.
        audio *= 10 ** ((track.part.level + rng.uniform(-1, 1)) / 20) / rms(audio)
        mix += audio
        send += track.part.send * audio
    if style.reverb:
        mix += (
            style.reverb
            * rng.uniform(0.7, 1.3)
            * effects.reverberation(send, style.room, rng.randrange(2))
        )
    if style.brightness:
        mix += (10 ** (style.brightness / 20) - 1) * filtered(mix, 2500, "highpass", 1)
    if style.compression:
        mix = effects.compress(mix, style.compression)
    if style.crackle:
        mix += style.crackle * rms(mix) * effects.crackle(SAMPLES, rng.getrandbits(32))
    mix[-240:] *= np.linspace(1, 0, 240)  # a cut in mid-wave would click
    return effects.levelled(mix)


def _produce(audio: np.ndarray, part: Part, beat: float) -> np.ndarray:
    if part.drive:
        audio = effects.amplifier(audio, part.drive)
    if part.highpass:
        audio = filtered(audio, part.highpass, "highpass")
    if part.lowpass:
        audio = filtered(audio, part.lowpass, "lowpass")
    if part.sweep:
        audio = effects.sweep(audio, part.sweep * beat, closed=700)
    if part.wobble:
        audio = effects.sweep(audio, part.wobble * beat, closed=130)
    if part.echo:
        audio = effects.echo(audio, 0.75 * beat, part.echo)
    if part.pump:
        audio = effects.pump(audio, beat, part.pump)
    return audio


def _play(track: Track, font: Path | None, take: int) -> np.ndarray:
    audio = np.zeros(SAMPLES, np.float32)
    instrument = track.instrument
    for i, note in enumerate(track.notes):
        layer = min(VELOCITY_LAYERS, key=lambda v: abs(v - 127 * note.velocity)) if font else 127
        if instrument.machine:
            # No two shakes of a rattle are alike, while a drum machine repeats itself exactly.
            sound = strike(
                instrument.machine,
                note.pitch,
                take + (i % 7 if instrument.machine == "hand" else 0),
            )
        elif instrument.is_kit:
            sound = _sampled_hit(instrument, font, note.pitch, layer)
        else:
            source = _held_note(instrument, font, note.pitch, layer, held_samples(instrument, note))
            sound = articulate(source, instrument, note)
        start = round(note.start * RATE)
        audio[start : start + len(sound)] += (
            sound[: SAMPLES - start] * (127 * note.velocity / layer) ** 1.7
        )
    return audio


@lru_cache(maxsize=2048)
def _held_note(
    instrument: Instrument, font: Path | None, pitch: int, layer: int, samples: int
) -> np.ndarray:
    if font is None or instrument.program is None:
        return synthesize(instrument, pitch, samples)
    note = sampler(font).note(instrument.bank, instrument.program, pitch, layer, samples)
    # The second string of a pair is a little flat, and the pick reaches it later.
    if instrument.course:
        index = np.arange(samples)
        note += 0.8 * np.interp(
            index * 2 ** (-instrument.course / 1200) - RATE // 150, index, note, left=0
        )
    # Some samples carry rumble from the room in which they were recorded, far below the note.
    return filtered(note, round(hertz_of(pitch) * 0.4), "highpass")


@lru_cache(maxsize=1024)
def _sampled_hit(kit: Instrument, font: Path, key: int, layer: int) -> np.ndarray:
    """At the peak that the drum table gives, since soundfonts disagree widely on the balance of a
    kit.
    """
    drums = table("drums")
    name = next(name for name, number in drums["keys"].items() if number == key)
    hit = sampler(font).note(kit.bank, kit.program or 0, key, layer, 2 * RATE)
    hit *= drums["peaks"].get(name, 0.4) * (layer / 127) ** 1.7 / (np.abs(hit).max() + 1e-9)
    hit = hit[: np.flatnonzero(np.abs(hit) > 3e-4).max(initial=1)]
    return hit * np.minimum(np.linspace(4, 0, len(hit), dtype=np.float32), 1)
