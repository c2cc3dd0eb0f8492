"""From a problem to a checked input: slacks for soft rows, a second solver where one fails, least violation."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from qpcontrol.checks import Array
from qpcontrol.errors import SolverError
from qpcontrol.qp.margin import Mask, least_violation, margin, solve_reliably
from qpcontrol.qp.problem import Problem, reach
from qpcontrol.qp.program import TOLERANCE, Program, Solution, checked
from qpcontrol.qp.solvers import Solver

#: A soft row counts as relaxed from this much slack on.
LEAST_SLACK = 1e-8
#: Where no solver copes with the penalties as given, they are capped at each of these in turn. Hard rows are untouched.
PENALTY_CAPS = (1e8, 1e6, 1e4)


@dataclass(frozen=True, eq=False)
class Answer:
    """The input, its status, the scaled rows' multipliers, and the solver whose answer passed the check."""

    u: Array
    status: str
    multipliers: Array
    solver: str


def resolve(problem: Problem, solver: Solver) -> Answer:
    """Solve `problem`. No solver's flag is trusted: an answer must pass the check, and infeasibility is proved."""
    for cap in (np.inf, *PENALTY_CAPS[:-1]):
        with suppress(SolverError):
            return _resolve(problem, solver, cap)
        if problem.layout.hard.all():
            break
    return _resolve(problem, solver, PENALTY_CAPS[-1])


def _resolve(problem: Problem, solver: Solver, cap: float) -> Answer:
    layout, program = problem.layout, problem.scaled.program
    soft = ~layout.hard
    status = "optimal"
    # Rows with an exact penalty are first tried as hard ones, which makes the penalty exact at any size.
    found = _minimise(problem, program, soft & layout.quadratic, solver, cap)
    if found is None and (soft & ~layout.quadratic).any():
        found = _minimise(problem, program, soft, solver, cap)
    if found is None:
        yields = (layout.hard & ~layout.firm).any() and margin(program, layout.firm).feasible
        status = "relaxed" if yields else "infeasible"
        lowered = replace(program, minimum=least_violation(program, layout.hard, layout.priority))
        found = _minimise(problem, lowered, soft, solver, cap, known_feasible=True)
    assert found is not None
    solution, name = found
    x = solution.x[: len(layout.inputs)]
    if status == "optimal" and (program.minimum - program.matrix @ x)[soft].max(initial=0.0) > LEAST_SLACK:
        status = "relaxed"
    return Answer(layout.unscale(x), status, np.maximum(solution.multipliers, 0), name)


def with_slacks(problem: Problem, program: Program, soft: Mask, cap: float = np.inf) -> Program:
    """`program` with one more variable for each `soft` row, which enters that row alone.

    A finite `cap` is the highest penalty for a slack of one input range.
    """
    if not soft.any():
        return program
    penalty, quadratic = problem.layout.penalty[soft], problem.layout.quadratic[soft]
    unit = problem.scaled.slack_unit[soft]
    if np.isfinite(cap):
        penalty, unit = np.minimum(penalty / unit ** (1 + quadratic), cap), np.ones(unit.size)
    size, extra = program.gradient.size, penalty.size
    hessian = np.diag(np.concatenate([np.zeros(size), penalty * quadratic]))
    hessian[:size, :size] = program.hessian
    own = np.eye(soft.size, dtype=bool)[:, soft]
    return Program(
        hessian,
        np.concatenate([program.gradient, penalty * ~quadratic]),
        np.hstack([program.matrix, own * unit]),
        program.minimum,
        np.concatenate([program.lower, np.zeros(extra)]),
        np.concatenate([program.upper, np.full(extra, np.inf)]),
        None if program.pattern is None else np.hstack([program.pattern, own]),
    )


def _minimise(
    problem: Problem, rows: Program, soft: Mask, solver: Solver, cap: float, *, known_feasible: bool = False
) -> tuple[Solution, str] | None:
    """The optimum with slack on the `soft` rows, or None if there is no feasible point."""
    program = with_slacks(problem, rows, soft, cap)
    zoom = 1.0 if rows.linear or known_feasible else _zoom(rows, problem.scaled.nominal)
    if zoom != 1.0:
        fields = ("gradient", "minimum", "lower", "upper")
        program = replace(program, **{field: getattr(program, field) / zoom for field in fields})
    most = reach(program.matrix, program.lower, program.upper)[1]
    if not known_feasible and (program.minimum - most > TOLERANCE * (1 + np.abs(most))).any():
        return None
    solution, name = checked(program, solver.solve(program)), solver.name
    if solution is None:
        best = margin(program, np.ones(soft.size, dtype=bool))
        if not (best.feasible or known_feasible):
            return None
        program = replace(program, minimum=program.minimum + min(best.value - TOLERANCE / 100, 0.0))
        try:
            solution, name = solve_reliably(program)
        except SolverError:
            if not known_feasible:
                raise
            # The least-violating points can form a set too thin to optimise over. Any of them serves.
            solution, name = Solution("solved", best.x, np.zeros(soft.size)), "highs"
    if rows.linear:
        solution = _nearest_optimum(problem, program, solution)
    x = solution.x
    for bound in (program.lower, program.upper):
        x = np.where(np.abs(x - bound) < TOLERANCE / 10, bound, x)
    return replace(solution, x=x * zoom, multipliers=solution.multipliers * zoom), name


def _zoom(program: Program, nominal: Array) -> float:
    """A factor that brings a QP's answer near 1 where bounds are absent or far wider than the input in use."""
    size = max(np.abs(nominal).max(), program.minimum.max(initial=0.0))
    if size > 10 and not np.isfinite([program.lower, program.upper]).all():
        return float(size / 10)
    return float(max(size * 1e3, 1e-9)) if 0 < size < 1e-3 else 1.0


def _nearest_optimum(problem: Problem, program: Program, solution: Solution) -> Solution:
    """Of an LP's optima, the one nearest to the nominal input, so that all solvers give the same one."""
    size = len(problem.layout.inputs)
    force = program.hessian @ solution.x + program.gradient - solution.multipliers @ program.matrix
    tight, pinned = solution.multipliers > 1e-7, np.abs(force) > 1e-7
    pinned[size:] |= program.hessian.diagonal()[size:] > 0
    if np.linalg.matrix_rank(np.vstack([program.matrix[tight], np.eye(pinned.size)[pinned]])) == pinned.size:
        return solution
    hessian, gradient = np.zeros_like(program.hessian), np.zeros(pinned.size)
    hessian[:size, :size] = problem.layout.hessian
    gradient[:size] = -problem.layout.hessian @ problem.scaled.nominal
    values = program.matrix @ solution.x
    face = Program(
        hessian,
        gradient,
        np.vstack([program.matrix, -program.matrix[tight]]),
        np.concatenate([np.minimum(program.minimum, values), -values[tight]]) - TOLERANCE / 100,
        np.where(pinned, solution.x, program.lower),
        np.where(pinned, solution.x, program.upper),
    )
    try:
        return replace(solution, x=solve_reliably(face)[0].x)
    except SolverError:
        return solution
