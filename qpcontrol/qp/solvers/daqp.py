"""DAQP, a dual active-set method for small dense programs."""

from __future__ import annotations

from typing import Any

import daqp
import numpy as np

from qpcontrol.errors import InputError
from qpcontrol.qp.problem import HUGE
from qpcontrol.qp.program import Program, Solution

PRIMAL_TOLERANCE = 1e-11


class Adapter:
    """Starts each solve from the active set of the last one that succeeded."""

    name = "daqp"

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = {"primal_tol": PRIMAL_TOLERANCE} | options
        self._duals: dict[tuple[int, ...], np.ndarray] = {}

    def solve(self, program: Program) -> Solution:
        shape = program.matrix.shape
        upper = np.concatenate([np.minimum(program.upper, HUGE), np.full(shape[0], HUGE)])
        lower = np.maximum(np.concatenate([program.lower, program.minimum]), -HUGE)
        arrays = [np.array(a, order="C") for a in (program.hessian, program.gradient, program.matrix, upper, lower)]
        start = self._duals.pop(shape, None)
        for duals in [None] if start is None else [start, None]:
            try:
                x, _, flag, info = daqp.solve(*arrays, np.zeros(upper.size, np.intc), dual_start=duals, **self._options)
            except TypeError as error:
                raise InputError(f"DAQP refused its options: {error}") from None
            if flag > 0:
                if program.hessian.diagonal().all():
                    self._duals[shape] = info["lam"]
                return Solution("solved", x, -info["lam"][shape[1] :])
        return Solution.missing(program, infeasible=flag == -1)
