"""A track's sound and its single notes: from an SFZ bank, a soundfont or a synthesizer."""

import dataclasses
import random
from functools import lru_cache
from pathlib import Path

import numpy as np
import soundfile

from melody_hf.audio.resample import fit_length, resample
from melody_hf.corpus.piece import Track
from melody_hf.corpus.sources.manifest import Library
from melody_hf.corpus.studio.articulation import articulate, held_samples
from melody_hf.corpus.studio.banks import BANK_RATE, VELOCITIES, available_banks, bank_note
from melody_hf.corpus.studio.drum_machine import strike
from melody_hf.corpus.studio.signals import filtered
from melody_hf.corpus.studio.soundfont import sampler
from melody_hf.corpus.studio.synthesizer import hertz_of, synthesize
from melody_hf.corpus.style import Instrument, table
from melody_hf.corpus.theory import Note
from melody_hf.music.keys import parse_key

TAKES = 8  # variations of each synthesized patch and drum


@dataclasses.dataclass(frozen=True)
class TrackSound:
    instrument: Instrument
    font: Path | None = None
    bank: Path | None = None
    bank_low: int = 0
    bank_drums: tuple[int, ...] = ()  # the keys that a kit's bank has
    hits: tuple[tuple[int, Path], ...] = ()  # a file for each of some drums' keys
    take: int = 0
    tonic: int | None = None  # that a kick drum is tuned to


def draw_track_sound(
    track: Track, key: str | None, library: Library, rng: random.Random
) -> TrackSound:
    timbre = _draw_sound(track, library, rng)
    if key and track.instrument.is_kit:
        return dataclasses.replace(timbre, tonic=parse_key(key).tonic)
    return timbre


def _draw_sound(track: Track, library: Library, rng: random.Random) -> TrackSound:
    instrument, keys = track.instrument, table("drums")["keys"]
    hits = _draw_hits(instrument.machine or track.player, library, rng)
    if instrument.machine:
        return TrackSound(instrument, hits=hits, take=rng.randrange(TAKES))
    if instrument.program is None:
        return TrackSound(_varied(instrument, rng.randrange(TAKES)))
    font = rng.choice([f for f in library.fonts if instrument.prefer in f.name] or library.fonts)
    pitches = [note.pitch for note in track.notes]
    banks = [
        bank
        for bank in available_banks(library)
        if track.player in bank.instruments
        and max(note.length for note in track.notes) <= bank.longest
        and (bank.drums or bank.low <= min(pitches) <= max(pitches) <= bank.high)
    ]
    bank = rng.choice(banks) if banks else None
    if bank is None or rng.random() >= bank.share:
        return TrackSound(instrument, font, hits=hits)
    drums = tuple(keys[drum] for drum in bank.drums)
    return TrackSound(instrument, font if drums else None, bank.path(library), bank.low, drums)


def _draw_hits(kit: str, library: Library, rng: random.Random) -> tuple[tuple[int, Path], ...]:
    samples, hits = table("samples"), []
    for drum, patterns in samples["hits"].get(kit, {}).items():
        files = library.find(*rng.choice(patterns).split("/", 1))
        if files and rng.random() < samples["hit_shares"][kit]:
            hits.append((table("drums")["keys"][drum], rng.choice(files)))
    return tuple(hits)


def _varied(patch: Instrument, take: int) -> Instrument:
    rng = random.Random(take)
    return dataclasses.replace(
        patch,
        cutoff=patch.cutoff * rng.uniform(0.6, 1.7),
        detune=patch.detune * rng.uniform(0.6, 1.4),
        resonance=patch.resonance * rng.uniform(0.9, 1.7),
        envelope_time=patch.envelope_time * rng.uniform(0.6, 1.8),
        decay=patch.decay * rng.uniform(0.7, 1.6),
        wave=rng.choice(("saw", "saw", "square", "pulse")) if patch.wave == "saw" else patch.wave,
    )


def play_note(timbre: TrackSound, note: Note, rate: int) -> tuple[np.ndarray, float]:
    """The sound, which must not be changed, and the gain to play it at."""
    instrument, is_sampled = timbre.instrument, timbre.font or timbre.bank
    layer = min(VELOCITIES, key=lambda v: abs(v - 127 * note.velocity)) if is_sampled else 127
    if instrument.is_kit:
        is_kick = note.pitch == table("drums")["keys"]["kick"]
        sound = (_tuned_kick if is_kick else _hit)(timbre, note.pitch, layer, rate)
    else:
        source = _held(timbre, note.pitch, layer, held_samples(instrument, note, rate), rate)
        sound = articulate(source, instrument, note, rate)
    return sound, (127 * note.velocity / layer) ** 1.7


@lru_cache(maxsize=4096)
def _held(timbre: TrackSound, pitch: int, layer: int, samples: int, rate: int) -> np.ndarray:
    instrument = timbre.instrument
    if instrument.program is None:
        return synthesize(instrument, pitch, samples, rate)
    note = _sampled(timbre, pitch, layer, samples, rate)
    if instrument.course:  # the second string of a pair is a little flat, and is struck later
        index = np.arange(samples)
        later = index * 2 ** (-instrument.course / 1200) - rate // 150
        note += 0.8 * np.interp(later, index, note, left=0)
    # Some samples carry rumble from the room in which they were recorded, far below the note.
    return filtered(note, round(hertz_of(pitch) * 0.4), "highpass", rate=rate)


def _sampled(timbre: TrackSound, pitch: int, layer: int, samples: int, rate: int) -> np.ndarray:
    """Played at the samples' own rate, since a sampler at a lower one aliases."""
    length, instrument = samples * BANK_RATE // rate, timbre.instrument
    if timbre.bank and (not timbre.bank_drums or pitch in timbre.bank_drums):
        note = bank_note(timbre.bank, pitch - timbre.bank_low, layer, length)
    else:
        preset = (instrument.bank, instrument.program or 0)
        note = sampler(timbre.font, BANK_RATE).note(*preset, pitch, layer, length)
    return fit_length(resample(note, BANK_RATE, rate), samples)


@lru_cache(maxsize=64)
def _tuned_kick(timbre: TrackSound, key: int, layer: int, rate: int) -> np.ndarray:
    """At the tonic or the fifth, whichever is nearer, so that it does not fight the bass."""
    kick = _hit(timbre, key, layer, rate)
    if timbre.tonic is None:
        return kick
    hertz = 30 + np.abs(np.fft.rfft(kick, rate))[30:130].argmax()
    pitch = 69 + 12 * np.log2(hertz / 440)
    shift = min(((note - pitch + 6) % 12 - 6 for note in (timbre.tonic, timbre.tonic + 7)), key=abs)
    return resample(kick, round(rate * 2 ** (shift / 12)), rate)


@lru_cache(maxsize=1024)
def _hit(timbre: TrackSound, key: int, layer: int, rate: int) -> np.ndarray:
    """At the peak that the drum table gives, since kits disagree widely on their balance."""
    drums, machine = table("drums"), timbre.instrument.machine
    name = next(name for name, number in drums["keys"].items() if number == key)
    if file := dict(timbre.hits).get(key):
        samples, own_rate = soundfile.read(file, dtype="float32", always_2d=True)
        hit = resample(samples.mean(1), own_rate, rate)[: 2 * rate]
    elif machine:
        known = drums["machines"]["909"] | drums["machines"][machine]
        stand_in = "tom" if "tom" in name or name == "floor" else "hat"
        return strike(machine, key if name in known else drums["keys"][stand_in], timbre.take, rate)
    else:
        hit = _sampled(timbre, key, layer, 2 * rate, rate)
    hit = hit * (drums["peaks"].get(name, 0.4) * (layer / 127) ** 1.7 / (np.abs(hit).max() + 1e-9))
    hit = hit[: np.flatnonzero(np.abs(hit) > 3e-4).max(initial=1)]
    return hit * np.minimum(np.linspace(4, 0, len(hit), dtype=np.float32), 1)
