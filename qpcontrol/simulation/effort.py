"""What counts as an intervention and as a switch, for arrays of inputs and for symbols."""

from __future__ import annotations

import numpy as np

from qpcontrol.checks import Array

#: An input intervenes when it is more than this share of its range away from rest.
INTERVENES = 1e-3
#: A jump of more than this share of an input's range is a switch, as is the start or end of an intervention.
JUMPS = 0.25


def switch_steps(inputs: Array, rest: Array, ranges: Array) -> np.ndarray:
    """The steps that begin with a switch, from the inputs at their nodes. The run's first input is no switch."""
    first, last = inputs[:, 0], inputs[:, -1]
    on = np.abs(first - rest) > INTERVENES * ranges
    return 1 + np.flatnonzero(((on[1:] != on[:-1]) | (np.abs(first[1:] - last[:-1]) > JUMPS * ranges)).any(axis=1))


def release_time(edges: Array, inputs: Array, rest: Array, ranges: Array) -> float:
    """The end of the last step that begins with an intervention; the run's start if there is none."""
    on = np.flatnonzero((np.abs(inputs[:, 0] - rest) > INTERVENES * ranges).any(axis=1))
    return float(edges[on[-1] + 1] if on.size else edges[0])
