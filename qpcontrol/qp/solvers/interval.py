"""The exact solution for one variable: the rows cut out an interval."""

from __future__ import annotations

from typing import Any

import numpy as np

from qpcontrol.errors import InputError
from qpcontrol.qp.program import TOLERANCE, Program, Solution


class Adapter:
    """Intersects the rows' half-lines and takes the best point of what is left."""

    name = "interval"

    def __init__(self, options: dict[str, Any]) -> None:
        if options:
            raise InputError(f"the interval solver has no options, got {', '.join(options)}")

    def solve(self, program: Program) -> Solution:
        if program.gradient.size != 1:
            return Solution.missing(program)
        slopes, curvature, gradient = program.matrix[:, 0], program.hessian[0, 0], program.gradient[0]
        ends = program.minimum / np.where(slopes == 0, 1.0, slopes)
        low = ends[slopes > 0].max(initial=program.lower[0])
        high = ends[slopes < 0].min(initial=program.upper[0])
        if low > high + TOLERANCE or (ends[slopes == 0] > 0).any():
            return Solution.missing(program, infeasible=True)
        free = -gradient / curvature if curvature else -np.sign(gradient) * np.inf if gradient else 0.0
        x = min(max(free, low), high)
        if not np.isfinite(x):
            return Solution.missing(program)
        force = curvature * x + gradient
        multipliers = np.zeros(slopes.size)
        holding = np.flatnonzero((slopes * force > 0) & (ends == (low if force > 0 else high)))[:1]
        multipliers[holding] = force / slopes[holding]
        return Solution("solved", np.array([x]), multipliers)
