"""Why a problem is infeasible, how near to it a feasible one is, and what each constraint costs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qpcontrol.checks import Array
from qpcontrol.qp.margin import Margin, margin
from qpcontrol.qp.problem import Layout, Problem, reach
from qpcontrol.qp.program import TOLERANCE
from qpcontrol.qp.resolve import resolve
from qpcontrol.qp.solvers import make_solver

#: A row that holds by this many input ranges is taken to hold by no more.
_FAR = 1e9


@dataclass(frozen=True, eq=False)
class Certificate:
    """Farkas's proof that no input has `matrix @ u >= minimum`, in the user's units.

    The rows, input bounds among them, are named by `names`. The `weights` are positive, `weights @ matrix` is zero and
    `weights @ minimum` is positive, so that the weighted sum of the rows says that 0 is a positive number or more.
    """

    names: tuple[str, ...]
    weights: Array
    matrix: Array
    minimum: Array

    def verify(self, tolerance: float = 1e-8) -> bool:
        """Whether the three conditions hold; `weights @ matrix` may be `tolerance` times the size of its terms."""
        cancels = np.abs(self.weights @ self.matrix) <= tolerance * (self.weights @ np.abs(self.matrix))
        return bool((self.weights >= 0).all() and cancels.all() and self.weights @ self.minimum > 0)


def bound_names(layout: Layout) -> list[str]:
    """`INPUT.lower` for each input, then `INPUT.upper` for each."""
    return [f"{name}.{side}" for side in ("lower", "upper") for name in layout.inputs]


def conflict(problem: Problem) -> tuple[str, ...]:
    """The names of a minimal set of hard constraints and bounds that no input meets; none if the problem is feasible.

    Minimal means that the set is feasible without any one of its members. Bounds are named `INPUT.lower` and
    `INPUT.upper`.
    """
    return tuple(_proof(problem)[0])


def certificate(problem: Problem) -> Certificate | None:
    """The proof that the members of `conflict` cannot all be met, or None if the problem is feasible."""
    members, weights = _proof(problem)
    if not members:
        return None
    layout, identity = problem.layout, np.eye(problem.nominal.size)
    weights = np.where(weights > 1e-12, weights, 0.0) / problem.scaled.norms
    pull = weights @ problem.matrix
    names = [*layout.names, *bound_names(layout)]
    weights = np.concatenate([weights, -pull, pull])
    used = [k for k, name in enumerate(names) if weights[k] > 0 and name in members]
    return Certificate(
        tuple(names[k] for k in used),
        weights[used],
        np.vstack([problem.matrix, identity, -identity])[used] + 0.0,
        np.concatenate([problem.minimum, layout.lower, -layout.upper])[used] + 0.0,
    )


def signed_margin(problem: Problem) -> float:
    """The most by which an input within bounds meets all hard rows at once, in input ranges and up to 1.

    It is negative if they conflict. Rows of infinite priority, which are the actuator's, count like bounds as long as
    they can be met: an equality among them would otherwise pin the margin at zero.
    """
    layout, program = problem.layout, problem.scaled.program
    actuator = layout.firm & np.isinf(layout.priority)
    if actuator.any() and margin(program, actuator).feasible:
        best = margin(program, layout.firm & ~actuator, actuator)
    else:
        best = margin(program, layout.firm)
    if best.value > 1 - TOLERANCE:
        return 1.0
    return max(best.value, 0.0) if best.feasible else best.value


def multipliers(problem: Problem) -> dict[str, float]:
    """For each constraint and bound, the rate at which the objective rises as it is tightened, in the user's units.

    Rows that share a name are summed. An infeasible problem has no multipliers, and gives NaN.
    """
    layout = problem.layout
    names = [*layout.names, *bound_names(layout)]
    answer = resolve(problem, make_solver("daqp"))
    if answer.status == "infeasible":
        return dict.fromkeys(names, np.nan)
    if problem.cost is None:
        size, slope = (layout.weights.diagonal() * layout.scale**2).max(), layout.weights @ (answer.u - problem.nominal)
    else:
        size, slope = np.abs(problem.cost * layout.scale).max(), problem.cost
    rows = answer.multipliers * size / problem.scaled.norms
    force = slope - rows @ problem.matrix
    pressed = np.concatenate([answer.u - layout.lower, layout.upper - answer.u]) <= TOLERANCE * np.tile(layout.scale, 2)
    bounds = np.where(pressed, np.maximum(np.concatenate([force, -force]), 0), 0)
    found = dict.fromkeys(names, 0.0)
    for name, value in zip(names, [*rows.tolist(), *bounds.tolist()], strict=True):
        found[name] += value
    return found


def _proof(problem: Problem) -> tuple[list[str], Array]:
    """A minimal conflicting set, and the weights of the scaled rows that prove the conflict."""
    layout, scaled = problem.layout, problem.scaled
    names, bounds, size = np.array(layout.names, dtype=object), bound_names(layout), len(layout.inputs)
    # Scaling moves rows that the bounds make idle up to them. Here bounds are left out, so those rows go back.
    with np.errstate(over="ignore"):
        true = np.maximum((problem.minimum - problem.matrix @ layout.origin) / scaled.norms, -_FAR)
    moved = np.where(problem.matrix.any(axis=1), np.minimum(scaled.program.minimum, true), scaled.program.minimum)
    program = replace(scaled.program, minimum=moved)
    if 0 < (needed := moved[layout.firm].max(initial=0.0)) < 1e-6:
        # Where the bounds are far wider than the input in use, a conflict would be lost in the tolerance.
        zoom = max(1e3 * needed, 1e-9)
        program = replace(
            program, minimum=np.maximum(moved / zoom, -_FAR), lower=program.lower / zoom, upper=program.upper / zoom
        )

    def best(members: list[str]) -> Margin:
        lower = np.where(np.isin(bounds[:size], members), program.lower, -np.inf)
        upper = np.where(np.isin(bounds[size:], members), program.upper, np.inf)
        rows = layout.firm & np.array([name in members for name in names], dtype=bool)
        return margin(replace(program, lower=lower, upper=upper), rows)

    everything = [*dict.fromkeys(names[layout.firm]), *bounds]
    # A row that fails within the bounds on its own is the plainest cause, and needs no LP.
    miss = np.where(layout.firm, program.minimum - reach(program.matrix, program.lower, program.upper)[1], -np.inf)
    if miss.max(initial=0.0) > TOLERANCE:
        weights = 1.0 * (np.arange(miss.size) == miss.argmax())
    else:
        proof = best(everything)
        if proof.value >= -TOLERANCE / 10:
            return [], proof.weights
        weights = proof.weights
    pull = weights @ program.matrix
    members = list(dict.fromkeys(names[weights > 1e-12]))
    members += [name for name, used in zip(bounds, [*(pull < 0), *(pull > 0)], strict=True) if used]
    if np.count_nonzero(weights) == 1 and layout.names.count(members[0]) == 1:
        return members, weights
    proof = best(members)
    if proof.value >= 0:
        members, proof = everything, best(everything)
    for name in list(members):
        rest = [member for member in members if member != name]
        if not (without := best(rest)).feasible:
            members, proof = rest, without
    return members, proof.weights
