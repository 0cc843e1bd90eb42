"""Two systems' clips, paired by name and made alike in all but their sound."""

import hashlib
import logging
import math
import posixpath
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyloudnorm

from melody_hf.audio.channels import to_mono
from melody_hf.audio.read import load_audio
from melody_hf.audio.resample import resample
from melody_hf.evaluation.clips import captioned_files, check_enough

logger = logging.getLogger(__name__)

LOUDNESS = -23.0  # LUFS, as in EBU R 128
PEAK = 0.98
SHORTEST_SECONDS = 1.0


class Pair(NamedTuple):
    name: str
    caption: str
    paths: tuple[Path, Path]  # A's, then B's
    digest: str  # of both files in that order, which ties a vote to what was heard


def find_pairs(first: Path, second: Path) -> list[Pair]:
    """Files of the same name, whatever their extensions.

    A pair that cannot be played is logged and left out.
    """
    a, b = _by_stem(first), _by_stem(second)
    if first.samefile(second):
        raise ValueError(f"Both systems are {first}. Name two different folders.")
    if lone := sorted(a.keys() ^ b.keys()):
        raise ValueError(
            f"{lone[0]!r} is only in {first if lone[0] in a else second}, and {len(lone)} clips "
            "have no partner. Give both folders the same file names."
        )
    pairs = []
    for name in sorted(a):
        paths, given = (a[name][0], b[name][0]), (a[name][1], b[name][1])
        if len(captions := {caption for caption in given if caption}) != 1:
            raise ValueError(
                f"{name!r} has "
                f"{'a different caption in each folder' if captions else 'no caption'}. Give its "
                "prompt in a metadata.csv with the columns file_name and caption, or in a .txt "
                "file of the same name."
            )
        try:
            playable(paths)
        except (ValueError, OSError) as error:
            logger.warning("Skipped %s. %s", name, error)
            continue
        hashes = [hashlib.sha256(path.read_bytes()).digest() for path in paths]
        digest = hashlib.sha256(b"".join(hashes))
        pairs.append(Pair(name, captions.pop(), paths, digest.hexdigest()[:16]))
    check_enough(len(pairs), f"{first} and {second}")
    return pairs


def playable(paths: tuple[Path, Path]) -> tuple[int, list[np.ndarray]]:
    """A rate, and both as int16 (N, channels) of one length, layout and BS.1770 loudness."""
    clips = [load_audio(path) for path in paths]
    # The better format of the two, so that neither loses what it has.
    rate = max(clip.sample_rate for clip in clips)
    channels = min(2, max(len(clip.samples) for clip in clips))
    waves = [
        resample(clip.samples, clip.sample_rate, rate)
        if len(clip.samples) <= 2
        else to_mono(clip, rate)[None]
        for clip in clips
    ]
    length, levelled = min(wave.shape[1] for wave in waves), []
    for path, wave in zip(paths, waves, strict=True):
        if wave.shape[1] < SHORTEST_SECONDS * rate:
            raise ValueError(f"{path} is shorter than {SHORTEST_SECONDS:g} s.")
    for path, wave in zip(paths, waves, strict=True):
        samples = np.broadcast_to(wave[:, :length], (channels, length)).T.astype(np.float64)
        if not math.isfinite(loudness := pyloudnorm.Meter(rate).integrated_loudness(samples)):
            raise ValueError(f"{path} is silent.")
        levelled.append(samples * 10 ** ((LOUDNESS - loudness) / 20))
    # Both give way, where one would clip.
    gain = min(1.0, PEAK / max(np.abs(samples).max() for samples in levelled))
    return rate, [np.rint(samples * gain * 32767).astype(np.int16) for samples in levelled]


def _by_stem(folder: Path) -> dict[str, tuple[Path, str | None]]:
    found: dict[str, tuple[Path, str | None]] = {}
    for name, entry in captioned_files(folder).items():
        if found.setdefault(stem := posixpath.splitext(name)[0], entry) is not entry:
            raise ValueError(f"{folder} has {stem!r} in two formats. Keep one.")
    return found
