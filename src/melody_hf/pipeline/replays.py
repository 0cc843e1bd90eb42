"""Telling whether a take has been made again."""

import numpy as np

from melody_hf.audio.blocks import blocks, scaled
from melody_hf.audio.channels import to_mono
from melody_hf.audio.loudness import rms
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.read import Audio
from melody_hf.audio.resample import fit_length
from melody_hf.notices import warn
from melody_hf.pipeline.recipes import fingerprint
from melody_hf.pipeline.revision import FORMAT
from melody_hf.pipeline.takes import Take

# A correlation of waveforms. A hard limiter lowers it to about 0.8, and another take has about 0.1.
SAME_MUSIC = 0.5
QUIET = 1e-3  # of the mean power: so faint a second is mostly the format's noise


def warn_unless_repeated(audio: Audio, take: Take, changes: frozenset[str]) -> None:
    """Where nothing but the format is among the `changes`."""
    if changes - FORMAT or fingerprint(audio.samples) == take.recipe.get("fingerprint"):
        return
    source = f"the take in {take.name}" if take.path else "the take"
    reason = "The machine, the model, a library's version or the file is not as it was."
    if not is_same_music(audio, take.audio):
        warn(f"Could not repeat {source}: this is other music. {reason}")
    elif "fingerprint" not in take.recipe:
        warn(f"This is the music of {source}, whose recipe is too old to verify the samples.")
    elif not changes:
        warn(f"Could not repeat {source} exactly: the samples differ. {reason}")


def is_same_music(audio: Audio, earlier: Audio) -> bool:
    """At any level and in any format."""
    old = to_mono(earlier)
    new = fit_length(to_mono(audio), len(old))
    seconds = max(1, len(old) // ANALYSIS_RATE)  # two takes may part at any time
    parts = (blocks(scaled(x, 1 / (rms(x) + 1e-9)), -(-len(x) // seconds)) for x in (old, new))
    return all(
        np.mean(a * b) + QUIET >= SAME_MUSIC * rms(a) * rms(b) for a, b in zip(*parts, strict=True)
    )
