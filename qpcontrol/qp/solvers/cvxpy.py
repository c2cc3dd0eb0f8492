"""cvxpy with parameters, and through it any back end that is installed."""

from __future__ import annotations

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from qpcontrol.checks import choice
from qpcontrol.errors import InputError
from qpcontrol.qp.program import Program, Solution

_TIGHT: dict[str, dict[str, Any]] = {
    "CLARABEL": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "adaptive_rho_interval": 25, "polishing": False},
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9},
}


class _Template:
    """A cvxpy problem that is compiled once for a shape, a Hessian and a set of finite bounds."""

    def __init__(self, program: Program) -> None:
        rows, size = program.matrix.shape
        self.x = cp.Variable(size)
        self.parameters = {name: cp.Parameter(size) for name in ("gradient", "lower", "upper")}
        constraints = []
        if rows:
            self.parameters |= {"matrix": cp.Parameter((rows, size)), "minimum": cp.Parameter(rows)}
            constraints.append(self.parameters["matrix"] @ self.x >= self.parameters["minimum"])
        for name, sign in (("lower", 1), ("upper", -1)):
            finite = np.flatnonzero(np.isfinite(getattr(program, name)))
            if finite.size:
                constraints.append(sign * (self.x - self.parameters[name])[finite] >= 0)
        objective = self.parameters["gradient"] @ self.x
        if not program.linear:
            objective += cp.quad_form(self.x, program.hessian, assume_PSD=True) / 2
        self.problem = cp.Problem(cp.Minimize(objective), constraints)


class Adapter:
    """Sets the parameters of a compiled problem and solves it. The default back end is Clarabel."""

    def __init__(self, options: dict[str, Any], backend: str = "CLARABEL") -> None:
        self._backend = choice(backend.upper(), cp.installed_solvers(), "cvxpy back end")
        self._options = _TIGHT.get(self._backend, {}) | options
        self._templates: dict[tuple[Any, ...], _Template] = {}
        self.name = f"cvxpy:{self._backend}"

    def solve(self, program: Program) -> Solution:
        finite = np.isfinite([program.lower, program.upper])
        key = program.matrix.shape, program.hessian.tobytes(), finite.tobytes()
        if key not in self._templates:
            self._templates[key] = _Template(program)
        template = self._templates[key]
        for name, parameter in template.parameters.items():
            parameter.value = np.nan_to_num(getattr(program, name), posinf=0.0, neginf=0.0)
        try:
            with warnings.catch_warnings(action="ignore"):
                template.problem.solve(solver=self._backend, warm_start=True, **self._options)
        except cp.SolverError:
            return Solution.missing(program)
        except TypeError as error:
            raise InputError(f"{self.name} refused its options: {error}") from None
        status = template.problem.status
        if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return Solution.missing(program, infeasible=status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE))
        duals = template.problem.constraints[0].dual_value if program.minimum.size else []
        return Solution("solved", np.array(template.x.value, float), np.array(duals, float).reshape(-1))
