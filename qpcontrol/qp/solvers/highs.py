"""HiGHS through SciPy, for linear programs."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning, linprog

from qpcontrol.errors import InputError
from qpcontrol.qp.program import Program, Solution


class Adapter:
    """The dual simplex method, at HiGHS's tightest tolerances."""

    name = "highs"

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10} | options
        if options:
            try:
                with warnings.catch_warnings(action="error", category=OptimizeWarning):
                    linprog([1.0], method="highs-ds", options=self._options)
            except (OptimizeWarning, TypeError, ValueError) as error:
                raise InputError(f"HiGHS refused its options: {str(error).partition('. ')[0]}") from None

    def solve(self, program: Program) -> Solution:
        if not program.linear:
            return Solution.missing(program)
        bounds = np.column_stack([program.lower, program.upper])
        result = linprog(
            program.gradient, -program.matrix, -program.minimum, bounds=bounds, method="highs-ds", options=self._options
        )
        if result.status != 0:
            return Solution.missing(program, infeasible=result.status == 2)
        return Solution("solved", result.x, -result.ineqlin.marginals)
