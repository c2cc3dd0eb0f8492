"""Why a problem is infeasible."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qpcontrol.qp.margin import Margin, margin
from qpcontrol.qp.problem import Problem, reach
from qpcontrol.qp.program import TOLERANCE


def conflict(problem: Problem) -> tuple[str, ...]:
    """The names of a minimal set of hard constraints and bounds that no input meets; none if the problem is feasible.

    Minimal means that the set is feasible without any one of its members. Bounds are named `INPUT.lower` and
    `INPUT.upper`.
    """
    layout, program = problem.layout, problem.scaled.program
    names = np.array(layout.names, dtype=object)
    lowers, uppers = ([f"{name}.{side}" for name in layout.inputs] for side in ("lower", "upper"))

    def best(members: list[str]) -> Margin:
        lower = np.where(np.isin(lowers, members), program.lower, -np.inf)
        upper = np.where(np.isin(uppers, members), program.upper, np.inf)
        rows = layout.hard & np.array([name in members for name in names], dtype=bool)
        return margin(replace(program, lower=lower, upper=upper), rows)

    everything = [*dict.fromkeys(names[layout.hard]), *lowers, *uppers]
    # A row that fails within the bounds on its own is the plainest cause, and needs no LP.
    miss = np.where(layout.hard, program.minimum - reach(program.matrix, program.lower, program.upper)[1], -np.inf)
    if miss.max(initial=0.0) > TOLERANCE:
        weights = 1.0 * (np.arange(miss.size) == miss.argmax())
    else:
        proof = best(everything)
        if proof.value >= 0:
            return ()
        weights = proof.weights
    pull = weights @ program.matrix
    members = list(dict.fromkeys(names[weights > 1e-12]))
    members += [name for name, used in zip(lowers + uppers, [*(pull < 0), *(pull > 0)], strict=True) if used]
    if np.count_nonzero(weights) == 1 and layout.names.count(members[0]) == 1:
        return tuple(members)
    if best(members).value >= 0:
        members = everything
    for name in list(members):
        rest = [member for member in members if member != name]
        if not best(rest).feasible:
            members = rest
    return tuple(members)
