"""Checks on numbers that users pass. They import no torch, so the command line can run them before loading anything."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

MAX_SECONDS = 3600
SLOWEST_BPM, FASTEST_BPM = 30, 300
SHORTEST_LOOP = 1.0
CLOSEST_REGIONS = 0.1  # nearer ones become one, since their crossfades would overlap

Region = tuple[float, float]


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def check_number(name: str, value: Any, low: float, high: float = math.inf) -> None:
    if not (is_number(value) and low <= value <= high):
        limits = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
        raise ValueError(f"{name} must be a number {limits}, not {value!r}.")


def check_count(name: str, value: Any, low: int = 1) -> None:
    if not (is_number(value) and isinstance(value, numbers.Integral) and int(value) >= low):
        raise ValueError(f"{name} must be a whole number of at least {low}, not {value!r}.")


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
        check_number("bpm", bpm, SLOWEST_BPM, FASTEST_BPM)


def checked_regions(regions: Iterable[Region], duration: float) -> list[Region]:
    """In order, with those that overlap or nearly touch joined."""
    try:
        pairs = sorted((float(start), float(end)) for start, end in regions)
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise ValueError(
            f"regions must be a list of (start, end) in seconds, such as [(2.0, 4.5)], not {regions!r}."
        )
    joined: list[Region] = []
    for start, end in pairs:
        if not start < end:
            raise ValueError(f"The region ({start:g}, {end:g}) must start before it ends.")
        if (
            start < 0 or start >= duration or end > duration + 0.005
        ):  # a length rounded to two decimals is the end
            raise ValueError(
                f"The region ({start:g}, {end:g}) must lie inside the clip, from 0 to {duration:.2f} s."
            )
        if joined and start - joined[-1][1] < CLOSEST_REGIONS:
            start, earlier_end = joined.pop()
            end = max(end, earlier_end)
        joined.append((start, min(end, duration)))
    return joined
