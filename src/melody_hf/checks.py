"""Checks on the numbers that users pass, and their limits.

They import no torch, so the command line can run them before it loads anything.
"""

import math
import numbers
from collections.abc import Iterable
from typing import Any

DEFAULT_SECONDS = 10.0
MAX_SECONDS = 3600
MAX_OUTPUTS = 1000  # of one call
MAX_OUTPUT_SAMPLES = 2**31  # of one call, over all outputs and channels: 8 GB
MAX_BARS = 4096
MAX_STEPS = 1000
MAX_GUIDANCE = 100
MAX_CUES = 1000  # prompts in a timeline, texts in a blend, or regions to inpaint
OUTPUT_RATES = 8000, 192_000
BPMS = 30, 300
LUFS = -60, -5
SHORTEST_LOOP = 1.0
CLOSEST_REGIONS = 0.1  # nearer ones become one, since their crossfades would overlap
# The arguments that only a model that follows a plan takes, besides `bars`.
PLAN_ARGS = (
    *("key", "time_signature", "chords", "melody", "form", "ending"),
    *("parts", "band", "intensity", "hits", "plan", "score"),
)
NOTE_FILES = ("melody", "plan", "score")  # those of them that may be files
# What `accompany` takes from its input, and so from no argument.
SET_BY_A_RECORDING = (
    *("bpm", "bars"),
    *(name for name in PLAN_ARGS if name not in ("parts", "band", "intensity")),
)

Region = tuple[float, float]


def is_number(value: Any) -> bool:
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_real and -1e300 < value < 1e300  # `math.isfinite` raises on a huge integer


def check_number(name: str, value: Any, low: float, high: float = math.inf) -> None:
    if not (is_number(value) and low <= value <= high):
        limits = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
        raise ValueError(f"{name} must be a number {limits}, not {value!r}.")


def check_count(name: str, value: Any, low: float = 1, high: float = math.inf) -> None:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (is_whole and low <= int(value) <= high):
        limits = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
        raise ValueError(f"{name} must be a whole number {limits}, not {value!r}.")


def check_cue_count(what: str, count: int) -> None:
    if count > MAX_CUES:
        raise ValueError(f"There are {count:,} {what}, and the limit is {MAX_CUES:,}. Give fewer.")


def check_output_size(outputs: int, samples: float) -> None:
    """`samples` counts all the outputs and their channels."""
    if outputs > MAX_OUTPUTS:
        raise ValueError(
            f"That is {outputs:,} outputs, and the limit for one call is {MAX_OUTPUTS:,}. "
            "Ask for fewer at a time."
        )
    if samples > MAX_OUTPUT_SAMPLES:
        raise ValueError(
            f"The result would take {4 * samples / 2**30:,.1f} GB, and the limit for one call is "
            f"{4 * MAX_OUTPUT_SAMPLES // 2**30} GB. Ask for fewer or shorter outputs at a time."
        )


def check_format(sample_rate: Any, channels: Any) -> None:
    if sample_rate is not None:
        check_count("sample_rate", sample_rate, *OUTPUT_RATES)
    if channels is not None:
        check_count("channels", channels, 1, 2)


def check_loudness(loudness: Any) -> None:
    if loudness is not None:
        check_number("loudness, in LUFS,", loudness, *LUFS)


def check_duration(name: str, seconds: Any, loop: bool = False) -> None:
    if not (is_number(seconds) and 0 < seconds <= MAX_SECONDS):
        raise ValueError(
            f"{name} must be more than 0 and at most {MAX_SECONDS} seconds, not {seconds!r}."
        )
    if loop and seconds < SHORTEST_LOOP:
        raise ValueError(
            f"{name} must be at least {SHORTEST_LOOP:g} second for a loop, not {seconds!r}."
        )


def check_bpm(bpm: Any) -> None:
    if bpm is not None:
        check_number("bpm", bpm, *BPMS)


def checked_regions(regions: Iterable[Region], duration: float) -> list[Region]:
    """In order, with those that overlap or nearly touch joined."""
    try:
        pairs = sorted((float(start), float(end)) for start, end in regions)
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise ValueError(
            "regions must be a list of (start, end) in seconds, such as [(2.0, 4.5)], not "
            f"{regions!r}."
        )
    check_cue_count("regions", len(pairs))
    joined: list[Region] = []
    for start, end in pairs:
        if not start < end:
            raise ValueError(f"The region ({start:g}, {end:g}) must start before it ends.")
        # A length rounded to two decimals is the end.
        if start < 0 or start >= duration or end > duration + 0.005:
            raise ValueError(
                f"The region ({start:g}, {end:g}) must lie inside the clip, from 0 to "
                f"{duration:.2f} s."
            )
        if joined and start - joined[-1][1] < CLOSEST_REGIONS:
            start, earlier_end = joined.pop()
            end = max(end, earlier_end)
        joined.append((start, min(end, duration)))
    return joined
