"""The plain program that solvers see, their answer, and the check of that answer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from qpcontrol.checks import Array

#: An answer passes if both of its relative residuals are at most this.
TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `x @ hessian @ x / 2 + gradient @ x` with `matrix @ x >= minimum` and `lower <= x <= upper`.

    `pattern` marks the entries of `matrix` that can be nonzero in later programs of the same sequence; `None`
    means all.
    """

    hessian: Array
    gradient: Array
    matrix: Array
    minimum: Array
    lower: Array
    upper: Array
    pattern: NDArray[np.bool_] | None = None

    @property
    def linear(self) -> bool:
        """Whether this is an LP."""
        return not self.hessian.any()


@dataclass(frozen=True, eq=False)
class Solution:
    """What a solver returned: its own unchecked `flag`, the point, and the rows' multipliers (non-negative)."""

    flag: Literal["solved", "infeasible", "unsolved"]
    x: Array
    multipliers: Array

    @classmethod
    def missing(cls, program: Program, *, infeasible: bool = False) -> Solution:
        """The answer of a solver that has no point to offer."""
        flag: Literal["infeasible", "unsolved"] = "infeasible" if infeasible else "unsolved"
        return cls(flag, np.full(program.gradient.size, np.nan), np.full(program.minimum.size, np.nan))

    @property
    def finite(self) -> bool:
        """Whether the point and the multipliers are all numbers."""
        return bool(np.isfinite(self.x).all() and np.isfinite(self.multipliers).all())

    def residuals(self, program: Program) -> tuple[float, float]:
        """The largest constraint violation and the largest error in the optimality conditions, both relative.

        A multiplier counts only if it is positive and its row is tight, so the second covers complementarity too.
        """
        if not self.finite:
            return np.inf, np.inf
        x, magnitudes = self.x, np.abs(program.matrix)
        size = np.abs(x)
        slack = (program.matrix @ x - program.minimum) / (1 + magnitudes @ size)
        above, below = (x - program.lower) / (1 + size), (program.upper - x) / (1 + size)
        primal = -min(slack.min(initial=0.0), above.min(), below.min())
        multipliers = np.where(slack <= TOLERANCE, np.maximum(self.multipliers, 0), 0)
        force = program.hessian @ x + program.gradient - multipliers @ program.matrix
        force[((above <= TOLERANCE) & (force > 0)) | ((below <= TOLERANCE) & (force < 0))] = 0
        curvature = program.hessian.diagonal()
        floor = np.where(curvature > 0, curvature, 1e-3 * np.abs(program.gradient).max() + 1e-300)
        terms = floor + np.abs(program.hessian) @ size + np.abs(program.gradient) + multipliers @ magnitudes
        return float(primal), float((np.abs(force) / terms).max())

    def is_optimal(self, program: Program) -> bool:
        """Whether the answer meets the optimality conditions, whatever its flag says."""
        return max(self.residuals(program)) <= TOLERANCE


def checked(program: Program, solution: Solution) -> Solution | None:
    """`solution` if it is optimal, else its polished form if that is, else None."""
    if solution.is_optimal(program):
        return solution
    if solution.flag != "solved" or not solution.finite:
        return None
    polished = polish(program, solution)
    return polished if polished.is_optimal(program) else None


def polish(program: Program, solution: Solution) -> Solution:
    """Solve exactly for the constraints that an approximate answer shows to be active."""
    from scipy.optimize import nnls

    x, size = solution.x, solution.x.size
    force = program.hessian @ x + program.gradient - solution.multipliers @ program.matrix
    normals = np.vstack([program.matrix, np.eye(size), -np.eye(size)])
    levels = np.concatenate([program.minimum, program.lower, -program.upper])
    active = np.concatenate([solution.multipliers, force, -force]) > np.maximum(normals @ x - levels, 0)
    normals, levels = normals[active], levels[active]
    if not active.any():
        directions = np.eye(size)
    else:
        x = x + np.linalg.lstsq(normals, levels - normals @ x)[0]
        _, singular, basis = np.linalg.svd(normals)
        directions = basis[np.count_nonzero(singular > 1e-12 * singular[0]) :].T
    slope = directions.T @ (program.hessian @ x + program.gradient)
    x = x - directions @ np.linalg.lstsq(directions.T @ program.hessian @ directions, slope)[0]
    multipliers = np.zeros(active.size)
    if active.any():
        try:
            multipliers[active] = nnls(normals.T, program.hessian @ x + program.gradient)[0]
        except (RuntimeError, ValueError):
            return solution
    return replace(solution, x=x, multipliers=multipliers[: program.minimum.size])
