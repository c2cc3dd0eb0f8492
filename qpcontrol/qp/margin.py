"""Linear programs about feasibility itself: the signed margin, and the least violation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qpcontrol.checks import Array
from qpcontrol.errors import SolverError
from qpcontrol.qp.program import TOLERANCE, Program, Solution, checked
from qpcontrol.qp.solvers import make_solver

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Margin:
    """The most by which all of some rows can be met at once, up to 1, and the point `x` that does so.

    `value` is negative if the rows conflict. `weights` then prove it: no point within bounds meets the rows' sum with
    these weights.
    """

    value: float
    x: Array
    weights: Array

    @property
    def feasible(self) -> bool:
        """Whether the rows can all be met, to within the tolerance."""
        return self.value >= -TOLERANCE / 2


def solve_reliably(program: Program, names: tuple[str, ...] | None = None) -> tuple[Solution, str]:
    """The first answer that passes the check, and its solver, from solvers tried in order of speed."""
    names = names or (("daqp", "highs", "cvxpy") if program.linear else ("daqp", "cvxpy", "osqp"))
    for name in names:
        solver = make_solver(name)
        solution = checked(program, solver.solve(program))
        if solution is not None:
            return solution, solver.name
    hint = "; an LP may be unbounded: give every input both bounds" if program.linear else ""
    raise SolverError(f"none of the solvers {', '.join(names)} gave an answer that passed the check{hint}")


def margin(program: Program, rows: Mask, kept: Mask | None = None) -> Margin:
    """The margin of `rows`, among points that meet the rows `kept`."""
    used = rows if kept is None else rows | kept
    size = program.gradient.size
    lp = Program(
        np.zeros((size + 1, size + 1)),
        np.append(np.zeros(size), -1.0),
        np.column_stack([program.matrix[used], -1.0 * rows[used]]),
        program.minimum[used],
        np.append(program.lower, -np.inf),
        np.append(program.upper, 1.0),
    )
    solution, _ = solve_reliably(lp)
    weights = np.zeros(rows.size)
    weights[used] = np.maximum(solution.multipliers, 0)
    return Margin(float(solution.x[-1]), np.clip(solution.x[:-1], program.lower, program.upper), weights)


def least_violation(program: Program, hard: Mask, priority: Array) -> Array:
    """The rows' minima, lowered just enough that the hard rows can all be met.

    Priorities are taken from the largest down. Within one, the worst violation is made least, then the worst of the
    rest, and so on, so a row that has no part in a conflict is not lowered.
    """
    minimum = program.minimum.copy()
    constant = hard & ~program.matrix.any(axis=1)
    minimum[constant] = -1.0
    kept = np.zeros(minimum.size, dtype=bool)
    for level in np.unique(priority[hard])[::-1]:
        rows = hard & ~constant & (priority == level)
        while rows.any():
            arrays = program.hessian, program.gradient, program.matrix, minimum, program.lower, program.upper
            best = margin(Program(*arrays), rows, kept)
            settled = rows if best.feasible else rows & (best.weights >= 1e-6 * best.weights[rows].max())
            kept, rows = kept | settled, rows & ~settled
            minimum[kept] = np.minimum(minimum, program.matrix @ best.x - TOLERANCE / 100)[kept]
    return minimum
