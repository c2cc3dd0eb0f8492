"""Hard problems whose answer is known because it is planted: near-infeasible, degenerate and badly scaled ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qpcontrol.checks import Array
from qpcontrol.qp.problem import Layout, Problem

INPUTS, ROWS = 6, 12


@dataclass(frozen=True, eq=False)
class Planted:
    """Problems, each with its exact optimum, or None where it is infeasible."""

    problems: tuple[Problem, ...]
    answers: tuple[Array | None, ...]


def near_infeasible(steps: int, *, gap: float = 1.0) -> Planted:
    """Three rows leave a sliver whose width falls from 0.1 to 1e-8; with a negative `gap`, they miss by as much."""
    widths = gap * np.geomspace(1e-1, 1e-8, steps)

    def shape(step: int, matrix: Array, slack: Array, multipliers: Array) -> None:
        matrix[2] = -(matrix[0] + matrix[1])
        slack[2], multipliers[2] = widths[step] * np.linalg.norm(matrix[2]), 0.0

    planted = _plant(steps, shape)
    return planted if gap > 0 else Planted(planted.problems, (None,) * steps)


def redundant(steps: int) -> Planted:
    """All twelve rows meet at the optimum of six inputs: repeated, dependent, and with zero multipliers."""

    def shape(step: int, matrix: Array, slack: Array, multipliers: Array) -> None:
        matrix[3:6], matrix[6] = matrix[:3], matrix[0] + matrix[1]
        matrix[7:] += 2 * matrix[:3].sum(axis=0)
        slack[:] = 0.0

    return _plant(steps, shape)


def near_parallel(steps: int) -> Planted:
    """Two rows hold the optimum, at an angle that falls from 0.1 to 1e-6."""
    angles = np.geomspace(1e-1, 1e-6, steps)

    def shape(step: int, matrix: Array, slack: Array, multipliers: Array) -> None:
        matrix[1] = matrix[0] + angles[step] * matrix[1]

    return _plant(steps, shape)


def badly_scaled(steps: int, *, rows: float = 0.0, inputs: float = 0.0) -> Planted:
    """A benign problem in units that span 10^±`rows` for the rows and 10^±`inputs` for the inputs."""
    return _plant(steps, lambda *_: None, np.logspace(-rows, rows, ROWS), np.logspace(-inputs, inputs, INPUTS))


def _plant(
    steps: int,
    shape: Callable[[int, Array, Array, Array], None],
    row_units: Array | None = None,
    input_units: Array | None = None,
) -> Planted:
    """Choose the optimum, slacks and multipliers, which drift smoothly, and derive the data from the KKT conditions."""
    random = np.random.default_rng(0)
    rows = np.ones(ROWS) if row_units is None else row_units
    units = np.ones(INPUTS) if input_units is None else input_units
    ends, points = random.normal(size=(2, ROWS, INPUTS)), random.uniform(-0.3, 0.3, (2, INPUTS))
    layout = Layout(
        tuple(f"u{k}" for k in range(INPUTS)),
        -units,
        units,
        np.diag(units**-2.0),
        tuple(f"row{k}" for k in range(ROWS)),
        np.full(ROWS, np.inf),
        np.zeros(ROWS, dtype=bool),
        np.zeros(ROWS),
    )
    problems, answers = [], []
    for step, angle in enumerate(np.linspace(0, np.pi / 2, steps)):
        matrix, x = (np.cos(angle) * pair[0] + np.sin(angle) * pair[1] for pair in (ends, points))
        matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
        holding = np.arange(ROWS) < 3
        slack, multipliers = np.where(holding, 0.0, 0.3), np.where(holding, 0.4, 0.0)
        shape(step, matrix, slack, multipliers)
        minimum, nominal = matrix @ x - slack, x - multipliers @ matrix
        problems.append(Problem(layout, rows[:, None] * matrix / units, rows * minimum, nominal * units))
        answers.append(x * units)
    return Planted(tuple(problems), tuple(answers))
