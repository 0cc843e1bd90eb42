"""Figures with 95% confidence intervals.

Clips of one prompt are alike, so what is resampled is a unit (a prompt) with all its clips. The
resampling is always the same for the same units, which pairs two systems' replicates: the interval
of their difference is then far narrower than their own two intervals suggest.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

BOOTSTRAP_ROUNDS = 1000
JACKKNIFE_GROUPS = 10


@dataclass(frozen=True)
class Estimate:
    value: float
    count: int  # of the observations behind it
    replicates: np.ndarray
    is_jackknife: bool = False

    @property
    def interval(self) -> tuple[float, float] | None:
        groups = len(self.replicates)
        if groups < 2:
            return None
        if self.is_jackknife:
            error = np.sqrt((groups - 1) * self.replicates.var())
            margin = float(stats.t.ppf(0.975, groups - 1) * error)
            return self.value - margin, self.value + margin
        low, high = np.quantile(self.replicates, [0.025, 0.975])
        return float(low), float(high)

    def __sub__(self, other: "Estimate") -> "Estimate":
        """Both must come from the same units, in the same order."""
        replicates = self.replicates - other.replicates
        return Estimate(self.value - other.value, self.count, replicates, self.is_jackknife)


def bootstrap(
    values: Sequence[float],
    units: Sequence[str] | None = None,
    statistic: Callable[[np.ndarray], float] = np.mean,
) -> Estimate:
    """`statistic` of the values. Without `units`, each value is one."""
    sample = np.asarray(values, np.float64)
    owners = np.arange(len(sample)) if units is None else np.unique(units, return_inverse=True)[1]
    count, rng = owners.max() + 1, np.random.default_rng(0)
    rounds = BOOTSTRAP_ROUNDS if count > 1 else 0
    draws = rng.multinomial(count, np.full(count, 1 / count), rounds)
    replicates = [statistic(sample.repeat(times[owners])) for times in draws]
    return Estimate(float(statistic(sample)), len(sample), np.array(replicates))


def jackknife(statistic: Callable[[np.ndarray], float], units: Sequence[str]) -> Estimate:
    """For a `statistic` of a mask that is costly, or that repeated observations would bias."""
    owners = np.unique(units, return_inverse=True)[1]
    groups = np.random.default_rng(0).permutation(owners.max() + 1)[owners] % JACKKNIFE_GROUPS
    replicates = [statistic(groups != group) for group in np.unique(groups)] if groups.any() else []
    value = statistic(np.ones(len(units), bool))
    return Estimate(value, len(units), np.array(replicates), is_jackknife=True)
