"""A safety filter's step, with its problem and the diagnosis of that problem."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from qpcontrol.checks import Array
from qpcontrol.policies.base import Step
from qpcontrol.qp.diagnosis import conflict
from qpcontrol.qp.problem import Problem


class FilterStep(Step):
    """A `Step` that also has its `problem`, and the name of the `solver` whose answer passed the check.

    Whatever is not needed to find `u` is computed when it is first asked for.
    """

    def __init__(self, u: Array, status: str, solver: str, problem: Problem | Callable[[], Problem]) -> None:
        super().__init__(u, status)
        self.solver = solver
        self._problem = problem

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_problem": self.problem}

    @cached_property
    def problem(self) -> Problem:
        """The QP or LP, with named rows."""
        return self._problem() if callable(self._problem) else self._problem

    @cached_property
    def conflict(self) -> tuple[str, ...]:
        """The names of a minimal conflicting set. Bounds are `INPUT.lower` and `INPUT.upper`."""
        return () if self.status == "optimal" else conflict(self.problem)

    @property
    def active(self) -> tuple[str, ...]:
        """The names of the constraints that are tight or broken."""
        problem = self.problem
        tight = is_tight(problem.matrix @ self.u - problem.minimum, np.abs(problem.matrix) @ problem.layout.scale)
        return tuple(dict.fromkeys(name for name, is_so in zip(problem.names, tight, strict=True) if is_so))


def is_tight(value: Array, span: Array) -> np.ndarray:
    """Whether rows with this `value`, which changes by `span` over the inputs' ranges, hold the input back."""
    return value < 1e-7 * span
