"""Dynamic programming: the likeliest states, and the cheapest cuts."""

import numpy as np


def best_path(fits: np.ndarray, costs: np.ndarray | float) -> np.ndarray:
    """Viterbi's, through `fits` (steps, states), where any change at step t costs `costs[t]`."""
    best, stays = np.zeros(fits.shape[1]), np.empty(fits.shape, bool)
    leaders = np.empty(len(fits), int)
    for step, cost in enumerate(np.broadcast_to(costs, len(fits))):
        leaders[step] = best.argmax()
        after_change = best[leaders[step]] - cost
        stays[step] = best >= after_change
        best = np.maximum(best, after_change) + fits[step]
    path = np.full(len(fits), best.argmax())
    for step in range(len(fits) - 1, 0, -1):
        path[step - 1] = path[step] if stays[step, path[step]] else leaders[step]
    return path


def cheapest_cuts(
    rows: np.ndarray, costs: np.ndarray, gains: np.ndarray | None = None
) -> list[int]:
    """The edges of stretches of `rows`, each of which costs its spread and `costs[its length]`,
    less `gains[its end]`."""
    rows = np.pad(rows - rows[0], ((1, 0), (0, 0)))
    sums, squares = rows.cumsum(0), np.square(rows).sum(1).cumsum()
    totals, sources = np.zeros(len(rows)), np.zeros(len(rows), int)
    for end in range(1, len(rows)):
        starts = np.arange(max(0, end + 1 - len(costs)), end)
        explained = np.square(sums[end] - sums[starts]).sum(1) / (end - starts)
        options = totals[starts] + squares[end] - squares[starts] - explained + costs[end - starts]
        totals[end], sources[end] = options.min(), starts[options.argmin()]
        totals[end] -= 0 if gains is None else gains[end]
    edges = [len(rows) - 1]
    while edges[-1]:
        edges.append(int(sources[edges[-1]]))
    return edges[::-1]
