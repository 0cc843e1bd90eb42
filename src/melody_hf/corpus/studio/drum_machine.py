"""Synthesized drums: a falling tone plus a band of noise, as tables/drums.toml sets them."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from melody_hf.corpus.studio.signals import clock, filtered
from melody_hf.corpus.style import table


@dataclass(frozen=True)
class Drum:
    decay: float
    gain: float = 1.0
    hertz: float = 0.0
    fall: float = 0.0  # the tone starts this many times its pitch higher
    fall_time: float = 0.02
    noise: float = 0.0
    noise_decay: float = 0.0
    band: tuple[float, float] = (200, 11_000)
    attack: float = 0.0003
    bursts: int = 0  # the several hands of a clap
    grains: float = 0.0  # collisions a second, for seeds in a shell
    drive: float = 1.0


@lru_cache(maxsize=1024)
def strike(machine: str, key: int, take: int, rate: int) -> np.ndarray:
    """One hit. Each `take` is the same machine tuned a little differently."""
    drums = table("drums")
    name = next(name for name, number in drums["keys"].items() if number == key)
    drum = Drum(**(drums["machines"]["909"] | drums["machines"][machine])[name])
    rng = np.random.default_rng([key, take])
    tuning, damping = rng.uniform(0.9, 1.12), rng.uniform(0.85, 1.2)
    seconds = 6 * max(drum.decay, drum.noise_decay) * damping + 3 * drum.attack + 0.03
    time = clock(int(seconds * rate), rate)
    fall = drum.fall * drum.fall_time * (1 - np.exp(-time / drum.fall_time))
    cycles = drum.hertz * tuning * (time + fall)
    hit = np.sin(2 * np.pi * cycles) * np.exp(-time / (drum.decay * damping))
    if drum.noise:
        noise = rng.standard_normal(len(time))
        if drum.grains:
            noise *= rng.random(len(time)) < drum.grains / rate
        # The table's bands stop under 12 kHz. At a higher rate, the bright ones reach further.
        top = drum.band[1] * (1.5 if rate > 24_000 and drum.band[1] >= 9000 else 1)
        noise = filtered(noise, (round(drum.band[0] * tuning), top), "bandpass", rate=rate)
        since_burst = time - 0.011 * np.minimum(time // 0.011, drum.bursts)
        tail = (drum.noise_decay or drum.decay) * damping
        decay = np.where(time < 0.011 * drum.bursts, 0.004, tail)
        level = drum.noise * 0.4 / (float(np.sqrt(np.mean(np.square(noise)))) + 1e-9)
        hit = hit + level * noise * np.exp(-np.minimum(since_burst / decay, 30))
    hit = np.tanh(drum.drive * hit * np.minimum(time / drum.attack, 1))
    hit *= np.minimum((time[-1] - time) / 0.02, 1)
    return (hit * drum.gain / np.abs(hit).max()).astype(np.float32)
