"""Statistics of an ensemble: a chance with its interval, and the points that no other beats."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qpcontrol.checks import Array

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Chance:
    """The `share` of members for which something happened, and its 95 % interval from `low` to `high`."""

    share: float
    low: float
    high: float

    @classmethod
    def of(cls, share: float, trials: int) -> Chance:
        """A share of so many independent `trials`, with the interval of Clopper and Pearson."""
        from scipy.special import betaincinv

        hits, tail = share * trials, (1 - CONFIDENCE) / 2
        low = betaincinv(hits, trials - hits + 1, tail) if share > 0 else 0.0
        high = betaincinv(hits + 1, trials - hits, 1 - tail) if share < 1 else 1.0
        return cls(float(share), float(low), float(high))


def pareto_front(risk: Array, cost: Array) -> np.ndarray:
    """The indices, by rising risk, of the finite points that no other beats in one respect and matches in the other.

    Of equal points, only the first is given.
    """
    finite = np.flatnonzero(np.isfinite(risk) & np.isfinite(cost))
    order = finite[np.lexsort((cost[finite], risk[finite]))]
    cheapest = np.minimum.accumulate(np.append(np.inf, cost[order]))[:-1]
    return order[cost[order] < cheapest]
