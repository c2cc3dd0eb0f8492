"""Solvers behind one interface. A back end is imported only when it is asked for."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from typing import Any, Protocol

from qpcontrol.checks import choice
from qpcontrol.errors import InputError
from qpcontrol.qp.program import Program, Solution

SOLVERS = ("interval", "daqp", "osqp", "highs", "cvxpy")


class Solver(Protocol):
    """Solves a sequence of programs, and may carry a workspace and a warm start from one to the next."""

    name: str

    def solve(self, program: Program) -> Solution:
        """The solver's own answer, unchecked. A program that it cannot take is `"unsolved"`."""


def make_solver(name: str, options: Mapping[str, Any] | None = None) -> Solver:
    """A fresh solver: one of `SOLVERS`, or `"cvxpy:NAME"` for a back end of cvxpy. `options` are its own settings."""
    kind, _, backend = str(name).partition(":")
    module = importlib.import_module(f"{__name__}.{choice(kind.lower(), SOLVERS, 'solver')}")
    if backend and kind.lower() != "cvxpy":
        raise InputError(f"only cvxpy takes a back end after a colon, got {name!r}")
    return module.Adapter(dict(options or {}), *([backend] if backend else []))
