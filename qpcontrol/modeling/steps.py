"""One integration step as a formula, for transcriptions and compiled loops."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

Rates = Callable[[Any, Any], Any]

# Stages at a step's ends are moved this far inside it, so that a table is read on the step's own side of a jump.
INSIDE = 1e-9

# The five Gauss-Lobatto points of a step, at which a path is stored, and their weights (exact to degree 7).
NODES = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180


def runge_kutta(rates: Rates, t: Any, x: Any, h: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The classical fourth-order step, on symbols or arrays: the new state, and the state at a fraction of the step."""
    first = rates(t + INSIDE * h, x)
    second = rates(t + h / 2, x + (h / 2) * first)
    third = rates(t + h / 2, x + (h / 2) * second)
    last = rates(t + (1 - INSIDE) * h, x + h * third)
    middle = second + third

    def between(s: Any) -> Any:
        cubic = (2 / 3) * (first - middle + last)
        return x + (h * s) * (first + s * (middle - 1.5 * first - 0.5 * last + s * cubic))

    return x + (h / 6) * (first + 2 * middle + last), between


def linearly_implicit(rates: Rates, t: ca.SX, x: ca.SX, h: ca.SX) -> ca.SX:
    """A third-order step that is stable on stiff models: linearly implicit Euler in 1, 2 and 3 parts, extrapolated."""
    point = ca.SX.sym("x", x.numel())
    jacobian = ca.substitute(ca.jacobian(rates(t + INSIDE * h, point), point), point, x)
    ends = []
    for parts in (1, 2, 3):
        inverse = ca.inv(ca.SX.eye(x.numel()) - (h / parts) * jacobian)
        end = x
        for k in range(1, parts + 1):
            end = end + inverse @ ((h / parts) * rates(t + (1 - INSIDE) * h * k / parts, end))
        ends.append(end)
    return 0.5 * ends[0] - 4 * ends[1] + 4.5 * ends[2]
