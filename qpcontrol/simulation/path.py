"""A simulated path, known at every instant."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qpcontrol.checks import Array
from qpcontrol.modeling.steps import INSIDE, NODES, WEIGHTS

#: Maps times (k,) and rows of states and inputs (k, width) to values (k, columns).
Signal = Callable[[Array, Array], Array]

_TO_POWERS = np.linalg.inv(np.vander(NODES))
_SAMPLES = np.linspace(0, 1, 17)
_CHUNK = 1_000_000


def between(nodes: Array, fractions: Array) -> Array:
    """Values (..., width) at `fractions` (...) of steps, from those at their `NODES` (..., 5, width)."""
    weights = np.asarray(fractions)[..., None] ** np.arange(NODES.size - 1, -1, -1) @ _TO_POWERS
    values = nodes[..., 0, :] + (weights[..., None, :] @ (nodes - nodes[..., :1, :]))[..., 0, :]
    values = np.where(np.asarray(fractions)[..., None] <= 0, nodes[..., 0, :], values)
    return np.where(np.asarray(fractions)[..., None] >= 1, nodes[..., -1, :], values)


@dataclass(frozen=True, eq=False)
class Path:
    """The integrator's steps. Step k runs from `edges[k]` to `edges[k + 1]`, and `nodes[k]` has a row for each of
    its `NODES`: the states, of which there are `size`, and then the inputs.
    """

    edges: Array
    nodes: Array
    size: int

    def at(self, times: Array) -> Array:
        """A row for each time. Where the input jumps, the row has the new one."""
        steps = np.clip(np.searchsorted(self.edges, times, side="right") - 1, 0, len(self.nodes) - 1)
        return self._rows(steps, (times - self.edges[steps]) / np.diff(self.edges)[steps])

    def integral(self, signal: Signal) -> Array:
        """The integral of each column of `signal`."""
        lengths = np.diff(self.edges)
        times = self._times(np.arange(lengths.size)[:, None], NODES)
        values = signal(times.ravel(), self.nodes.reshape(times.size, -1))
        return np.outer(lengths, WEIGHTS).ravel() @ values

    def peak(self, signal: Signal) -> tuple[Array, Array]:
        """The largest value of each column of `signal`, and its time. A value that is NaN counts as the largest.

        Every step is sampled, and then the best few are searched closely.
        """
        tops = self.step_peaks(signal)
        best = np.argsort(-np.nan_to_num(tops, nan=np.inf), axis=0, kind="stable")[:4]
        steps, columns = best.ravel(), np.tile(np.arange(tops.shape[1]), len(best))
        centre, rows = np.full(steps.size, 0.5), np.arange(steps.size)
        for width in 8.0 ** -np.arange(6):
            fractions = np.clip(centre[:, None] + width * (_SAMPLES - 0.5), 0, 1)
            values = self._sample(signal, steps, fractions)[rows, :, columns]
            centre = fractions[rows, values.argmax(axis=1)]
        values = values.max(axis=1).reshape(best.shape)
        times = (self.edges[steps] + centre * np.diff(self.edges)[steps]).reshape(best.shape)
        winner = values.argmax(axis=0), np.arange(tops.shape[1])
        return values[winner], times[winner]

    def step_peaks(self, signal: Signal) -> Array:
        """The largest sample of each column of `signal` in each step."""
        parts = np.array_split(np.arange(len(self.nodes)), 1 + self.nodes.size * 4 // _CHUNK)
        return np.vstack([self._sample(signal, steps, _SAMPLES).max(axis=1) for steps in parts if steps.size])

    def _sample(self, signal: Signal, steps: np.ndarray, fractions: Array) -> Array:
        times = self._times(steps[:, None], fractions)
        rows = self._rows(steps[:, None], fractions)
        return signal(times.ravel(), rows.reshape(times.size, -1)).reshape(*times.shape, -1)

    def _times(self, steps: np.ndarray, fractions: Array) -> Array:
        start = self.edges[steps]
        return start + (self.edges[steps + 1] - start) * np.clip(fractions, INSIDE, 1 - INSIDE)

    def _rows(self, steps: np.ndarray, fractions: Array) -> Array:
        nodes = self.nodes[steps]
        rows, inputs = between(nodes, fractions), nodes[..., self.size :]
        # An input may have a corner, which the polynomial would overshoot.
        rows[..., self.size :] = np.clip(rows[..., self.size :], inputs.min(axis=-2), inputs.max(axis=-2))
        return rows
