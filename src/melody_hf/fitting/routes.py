"""Choosing the jumps that give a length: a beam search for few, good and long ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from melody_hf.fitting.jumps import first_of_each

MOST_STEPS = 4  # different jumps in a route. One that goes back may be taken many times.
BEAM = 500
SHORTEST_RUN = 3.0  # seconds between two joins
PHRASE_SECONDS = 6.0  # a shorter jump upsets a phrase, and backward it stutters
JOIN_COST, ROUGH_COST = 0.04, 1.0  # beside that of a jump's mismatch
DETOUR_COST = 0.1  # of a repeat in a piece that is to be shorter, or a cut in one to be longer

# A way through the recording up to `end`, which is `seconds` long if it takes no further jump.
# `start` is the row of the routes that the search began with.
ROUTE = np.dtype(
    [
        *((name, float) for name in ("next_cut", "end", "seconds", "cost")),
        ("start", int),
        ("jumps", int, MOST_STEPS),
        ("counts", int, MOST_STEPS),
    ]
)


class Goal(NamedTuple):
    longest: float  # seconds, up to which a jump is repeated
    ending: float  # seconds before a route's end, in which it does not land
    cost_of_length: Callable[[np.ndarray], np.ndarray]  # infinite for one that will not do


def starts(
    next_cut: np.ndarray, end: np.ndarray, seconds: np.ndarray, cost: np.ndarray
) -> np.ndarray:
    """Routes with no jumps yet."""
    routes = np.zeros(len(end), ROUTE)
    routes["next_cut"], routes["end"], routes["seconds"] = next_cut, end, seconds
    routes["cost"], routes["start"] = cost, np.arange(len(end))
    return routes


def cost_of_joins(jumps: np.ndarray) -> np.ndarray:
    """It rises steeply, since one poor join is worse than several fair ones."""
    mismatch = jumps["mismatch"]
    return JOIN_COST + mismatch**2 + 3 * mismatch**4 + ROUGH_COST * jumps["is_rough"]


def best_route(routes: np.ndarray, jumps: np.ndarray, goal: Goal) -> tuple[int, np.ndarray] | None:
    """Which of `routes` it continues, and the indices of its jumps. None if no route will do."""
    totals = routes["cost"] + goal.cost_of_length(routes["seconds"])
    best, lowest = routes[totals.argmin()], totals.min()
    gains, costs = jumps["leaves"] - jumps["resumes"], cost_of_joins(jumps)
    costs += DETOUR_COST * ((gains > 0) != (goal.longest > best["seconds"]))
    monotony = JOIN_COST * np.square(PHRASE_SECONDS / gains) * np.where(gains > 0, 2, 1)
    for step in range(MOST_STEPS):
        is_open = routes["next_cut"][:, None] <= jumps["leaves"]
        is_open &= routes["cost"][:, None] + costs + monotony < lowest
        rows, taken = np.nonzero(is_open)
        if not len(rows):
            break
        gain, so_far = gains[taken], routes["seconds"][rows]
        counts = np.where(gain > 0, np.floor((goal.longest - so_far) / gain).clip(min=1), 1)
        seconds = so_far + counts * gain
        # Each further time that a passage comes round is worse than the last.
        cost = routes["cost"][rows] + counts * costs[taken] + counts**2 * monotony[taken]
        keeps_ending = jumps["resumes"][taken] <= routes["end"][rows] - goal.ending
        totals = np.where(keeps_ending, cost + goal.cost_of_length(seconds), np.inf)

        order = np.flatnonzero(cost + JOIN_COST < min(lowest, totals.min()))
        order = order[np.argsort(cost[order])]
        thirds = 3 * jumps["resumes"][taken[order]] // routes["end"].max()
        varied = order[first_of_each(seconds[order] // 0.25, thirds)[:BEAM]]
        kept = np.append(totals.argmin(), varied)
        routes = routes[rows[kept]]
        routes["next_cut"] = jumps["resumes"][taken[kept]] + SHORTEST_RUN
        routes["seconds"], routes["cost"] = seconds[kept], cost[kept]
        routes["jumps"][:, step], routes["counts"][:, step] = taken[kept], counts[kept]
        if totals.min() < lowest:
            best, lowest = routes[0], totals.min()
    if lowest == np.inf:
        return None
    return int(best["start"]), np.repeat(best["jumps"], best["counts"])
