"""Models and problems that several test modules use.

Cases A (SIR) and B (SIHRD) take their parameters from Molnár et al. Their reference values come from an independent
NumPy and SciPy implementation.
"""

import itertools

import numpy as np

import qpcontrol as qc
from qpcontrol.qp.problem import Layout, Problem

START_A = np.array([31e6, 1.1e5, 1.89e6])
START_B = np.array([12e6, 1.3e5, 3e4, 2.735e6, 1.05e5])


def sir():
    equations = {"S": "-beta*(1 - u)*S*I/N", "I": "beta*(1 - u)*S*I/N - gamma*I", "R": "gamma*I"}
    return qc.Model(equations, inputs={"u": (0, 1)}, parameters={"beta": 0.33, "gamma": 0.2, "N": 33e6})


def filter_a(gain=0.02, **options):
    return qc.SafetyFilter(sir(), [qc.Barrier("I <= 200e3", gains=gain, name="infected")], **options)


def sihrd(unit=1.0):
    return qc.epidemics.sihrd(beta0=0.53, gamma=0.14, lambda_=0.03, nu=0.14, mu=0.01, N=15e6 * unit)


def barriers_b(unit=1.0):
    return [
        qc.Barrier(f"H <= {4e4 * unit!r}", gains=[0.018, 0.014], name="hospital"),
        qc.Barrier(f"D <= {4e5 * unit!r}", gains=[0.018, 0.018], name="deaths"),
    ]


def filter_b(unit=1.0, **options):
    return qc.SafetyFilter(sihrd(unit), barriers_b(unit), **options)


def closed_forms_b(x):
    """A_H and A_D of Molnár et al., before the ReLU."""
    S, I, H, _, D = x
    force, out = 0.53 * S * I / 15e6, 0.18
    hospital = 0.018 * 0.014 * (4e4 - H) + (0.14 - 0.032) * (0.03 * I - 0.14 * H) + out * 0.03 * I
    deaths = 0.018**2 * (4e5 - D) + (out - 0.036) * 0.01 * I
    return 1 - hospital / (0.03 * force), 1 - deaths / (0.01 * force)


def random_states_b(count, seed=0):
    return np.random.default_rng(seed).uniform([3e6, 1e3, 0, 0, 0], [14e6, 3e5, 4e4, 1e6, 4e5], (count, 5))


def robots(count, **options):
    """Points in a plane that head for the opposite side of a circle and keep 1 apart: the filter and the start."""
    angles = 2 * np.pi * np.arange(count) / count + 0.05 * np.sin(1.0 + np.arange(count))
    start = (2 + count / 3) * np.column_stack([np.cos(angles), np.sin(angles)]).ravel()
    names = [f"{axis}{k}" for k in range(count) for axis in "xy"]
    model = qc.Model({name: f"v{name}" for name in names}, {f"v{name}": (-1, 1) for name in names})
    apart = [
        qc.Barrier(f"(x{i} - x{j})^2 + (y{i} - y{j})^2 >= 1", name=f"{i}-{j}")
        for i, j in itertools.combinations(range(count), 2)
    ]
    nominal = [f"{-float(value)!r} - {name}" for name, value in zip(names, start, strict=True)]
    return qc.SafetyFilter(model, apart, nominal=nominal, **options), start


def problem(
    matrix, minimum, *, lower=0.0, upper=1.0, nominal=0.0, cost=None, penalty=np.inf, quadratic=False, priority=0
):
    """A problem whose rows are named r0, r1, … and whose inputs are named u0, u1, …."""
    matrix = np.array(matrix, dtype=float)
    rows, size = matrix.shape
    layout = Layout(
        tuple(f"u{k}" for k in range(size)),
        np.full(size, lower, dtype=float),
        np.full(size, upper, dtype=float),
        np.eye(size),
        tuple(f"r{k}" for k in range(rows)),
        np.full(rows, penalty, dtype=float),
        np.full(rows, quadratic, dtype=bool),
        np.full(rows, priority, dtype=float),
    )
    cost = None if cost is None else np.array(cost, dtype=float)
    return Problem(layout, matrix, np.array(minimum, dtype=float), np.full(size, nominal, dtype=float), cost)
