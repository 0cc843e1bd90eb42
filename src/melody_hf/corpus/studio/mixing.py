"""Playing each track, with its effects and its place, into a mix."""

import math
import random

import numpy as np
from scipy import signal

from melody_hf.corpus.piece import Piece, Track
from melody_hf.corpus.sources.manifest import Library
from melody_hf.corpus.studio import dynamics, pedals
from melody_hf.corpus.studio.mastering import master
from melody_hf.corpus.studio.rooms import draw_room
from melody_hf.corpus.studio.signals import filtered
from melody_hf.corpus.studio.timbres import TrackSound, draw_track_sound, play_note
from melody_hf.corpus.style import table

# A soundfont's guitars have their distortion in the samples. The SFZ guitar needs this much.
GUITAR_DRIVES = {
    "distorted": 6.0,
    "overdriven": 3.0,
    "electric": 0.3,
    "lead_guitar": 0.6,
    "jazz_guitar": 0.2,
}
# In dB over the level that a style gives. On a record, the drums stand well out of the band.
BASS_LIFT, KIT_LIFT = 2, 5
SENDS = {"bass": 0.4, "drums": 0.5, "lead": 1.2}  # factors on the share that a style sends
DRUM_PANS = {
    "hat": 0.3,
    "open": 0.3,
    "pedal": 0.3,
    "ride": -0.4,
    "crash": -0.3,
    "high_tom": 0.3,
    "floor": -0.4,
    "shaker": -0.5,
    "tambourine": 0.5,
    "conga": -0.4,
    "bongo": 0.4,
}


def record(
    piece: Piece, library: Library, channels: int, rate: int, rng: random.Random
) -> np.ndarray:
    """The mastered piece, (channels, N)."""
    block = rate // dynamics.BLOCKS_A_SECOND
    samples = round(piece.seconds * rate)
    mix, send = np.zeros((2, channels, samples + -samples % block), np.float32)
    for track in piece.tracks:
        timbre = draw_track_sound(track, piece.plan.key, library, rng)
        # A kit, a keyboard or a pad is spread out. Anything else is one spot until it is panned.
        is_spread = channels == 2 and track.role in ("drums", "harmony") and not track.part.drive
        audio = _play(track, timbre, 2 if is_spread else 1, mix.shape[1], rate)
        audio = _shape_tone(audio, track, timbre, piece, library, rate, rng)
        if channels == 2:
            audio = audio * np.array([[1 - track.pan], [1 + track.pan]], np.float32)
        if track.part.echo:
            audio = pedals.echoed(audio, 0.75 * piece.beat_seconds, track.part.echo, rate)
        audio *= dynamics.each_sample(_fader(audio, track, piece, rate, rng), rate)
        mix += audio
        if send_share := track.part.send * SENDS.get(track.role, 1):
            audio *= send_share
            send += audio
    if piece.genre.form == "dance":
        _add_risers(mix, piece, rate, rng)
    if piece.reverb:
        room = draw_room(library, piece.room, channels, rate, rng) * np.float32(piece.reverb)
        mix += signal.oaconvolve(send, room, axes=1)[:, : mix.shape[1]]
    return master(mix, piece, rate, rng)[:, :samples]


def _play(track: Track, timbre: TrackSound, channels: int, samples: int, rate: int) -> np.ndarray:
    audio, keys = np.zeros((channels, samples), np.float32), table("drums")["keys"]
    drum_pans = {keys[name]: pan for name, pan in DRUM_PANS.items()}
    for note in track.notes:
        start = round(note.start * rate)
        if start >= samples:
            continue
        sound, gain = play_note(timbre, note, rate)
        sound = sound[: samples - start]
        pan = drum_pans.get(note.pitch, 0) if timbre.instrument.is_kit else (note.pitch - 60) / 40
        for row, side in zip(audio, (1 - pan, 1 + pan) if channels == 2 else (1,), strict=True):
            row[start : start + len(sound)] += sound * (gain * side)
    return audio


def _shape_tone(
    audio: np.ndarray,
    track: Track,
    timbre: TrackSound,
    piece: Piece,
    library: Library,
    rate: int,
    rng: random.Random,
) -> np.ndarray:
    part, times = track.part, dynamics.block_times(audio, rate)
    if drive := max(part.drive, GUITAR_DRIVES.get(track.player, 0) if timbre.bank else 0):
        cabinet = rng.choice(library.files("cabinets") or [None])
        audio = pedals.amplified(audio, drive * rng.uniform(0.7, 1.4), cabinet, rate)
    else:
        # Each track is driven a little, as tape and consoles do. It gives samples overtones.
        heat = rng.uniform(0.25, 0.6) if piece.genre.is_loud else rng.uniform(0.12, 0.35)
        audio = np.tanh(audio * (heat / dynamics.playing_level(audio, rate)))
    if part.highpass:
        audio = filtered(audio, part.highpass, "highpass", rate)
    if part.lowpass:
        audio = filtered(audio, part.lowpass, "lowpass", rate)
    for period, closed in ((part.sweep, 700), (part.wobble, 130)):
        if period:
            openness = np.sin(np.pi * times / (period * piece.beat_seconds)) ** 2
            audio = pedals.opened(audio, openness, closed, rate)
    if piece.genre.form == "dance" and track.role in ("harmony", "lead"):
        audio = pedals.opened(audio, _openness(piece, times), 800, rate)
    is_synthetic = track.instrument.program is None and piece.genre.name != "chiptune"
    if track.role == "harmony" and (piece.era.chorus or (is_synthetic and rng.random() < 0.5)):
        audio = pedals.chorused(audio, rate, rng)
    return audio


def _openness(piece: Piece, times: np.ndarray) -> np.ndarray:
    """In dance music the filter opens through an intro or a build."""
    openness = np.ones(len(times))
    for section in piece.plan.sections:
        if section.name in ("intro", "build") and section.start is not None and section.end:
            inside = (times >= section.start) & (times < section.end)
            openness[inside] = np.linspace(0.3, 1, inside.sum()) ** 2
    return openness


def _fader(
    audio: np.ndarray, track: Track, piece: Piece, rate: int, rng: random.Random
) -> np.ndarray:
    """Levels are relative to each track's own, so a mix holds whichever instrument plays it."""
    part, genre = track.part, piece.genre
    copies = sum(other.part is part and other.player == track.player for other in piece.tracks)
    lift = BASS_LIFT * (track.role == "bass") + KIT_LIFT * bool(part.grooves)
    decibels = part.level + lift + rng.uniform(-2, 2)
    level = 10 ** (decibels / 20) / math.sqrt(copies)
    amount = 0.4 if genre.is_loud and track.role != "drums" else 0.1
    gains = dynamics.compressor_gains(audio, amount, 0.04, rate)
    if depth := part.pump or (genre.ducking if track.role == "bass" else 0):
        kick = table("drums")["keys"]["kick"]
        kits = [other for other in piece.tracks if other.instrument.is_kit]
        kicks = [note.start for kit in kits for note in kit.notes if note.pitch == kick]
        times = dynamics.block_times(audio, rate)
        gains *= dynamics.ducking_gains(times, kicks, piece.beat_seconds, depth)
    power = dynamics.block_power(audio, rate)
    loss = math.sqrt((power * gains**2).sum() / (power.sum() + 1e-20)) + 1e-9
    return gains * level / (loss * dynamics.playing_level(audio, rate))


def _add_risers(mix: np.ndarray, piece: Piece, rate: int, rng: random.Random) -> None:
    """Noise that swells through each build."""
    noise = np.random.default_rng(rng.getrandbits(32))
    for section in piece.plan.sections:
        if section.name == "build" and section.start is not None and section.end:
            span = mix[:, round(section.start * rate) : round(section.end * rate)]
            hiss = noise.standard_normal(span.shape, np.float32)
            swell = np.linspace(0, 1, span.shape[1], dtype=np.float32) ** 3
            span += 0.3 * swell * filtered(hiss, (900, 9000), "bandpass", rate, 1)
