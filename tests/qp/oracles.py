"""Random problems, and answers to them that use none of the package's code."""

import itertools

import numpy as np
from scipy.optimize import linprog

from tests import cases


def random_problem(seed, inputs=None, **options):
    """A small problem with rows of very different sizes, some zero or repeated, and some bounds absent."""
    random = np.random.default_rng(seed)
    size, rows = inputs or random.integers(1, 4), random.integers(1, 7)
    units = 10 ** random.uniform(-1, 1, size)
    matrix = random.normal(size=(rows, size)) * (random.random((rows, size)) < 0.85)
    minimum = random.normal(-0.4, 0.8, rows)
    if random.random() < 0.3:
        matrix[-1], minimum[-1] = matrix[0], minimum[0]
    lower, upper = -random.uniform(0, 2, size), random.uniform(0.1, 2, size)
    if "cost" in options:
        options["cost"] = random.normal(size=size) / units
    else:
        lower[random.random(size) < 0.15], upper[random.random(size) < 0.15] = -np.inf, np.inf
    sizes = 10 ** random.uniform(-8, 8, rows)
    options = {key: value(random, rows) if callable(value) else value for key, value in options.items()}
    return cases.problem(
        matrix * sizes[:, None] / units,
        minimum * sizes,
        lower=lower * units,
        upper=upper * units,
        nominal=random.normal(size=size) * units,
        **options,
    )


def inequalities(problem, names=None):
    """`(a, b)` of `a @ u >= b` for the named rows and bounds, or for all, with rows of length 1."""
    layout, identity = problem.layout, np.eye(problem.nominal.size)
    every = [*layout.names, *(f"{name}.{side}" for side in ("lower", "upper") for name in layout.inputs)]
    a = np.vstack([problem.matrix, identity, -identity])
    b = np.concatenate([problem.minimum, layout.lower, -layout.upper])
    used = np.isfinite(b) & np.array([names is None or name in names for name in every])
    lengths = np.where(a.any(axis=1), np.linalg.norm(a, axis=1), np.abs(b) + (b == 0))
    return a[used] / lengths[used, None], b[used] / lengths[used]


def feasible(problem, names=None):
    a, b = inequalities(problem, names)
    result = linprog(np.zeros(problem.nominal.size), -a, -b, bounds=(None, None))
    assert result.status in (0, 2)
    return result.status == 0


def nearest(problem):
    """The QP's answer, as the nearest feasible point among the projections on every face; None if there is none."""
    a, b = inequalities(problem)
    points = [problem.nominal]
    for count in range(1, problem.nominal.size + 1):
        for face in map(list, itertools.combinations(range(b.size), count)):
            points.append(problem.nominal + np.linalg.lstsq(a[face], b[face] - a[face] @ problem.nominal)[0])
    points = [point for point in points if (a @ point >= b - 1e-10 * (1 + np.abs(point).max())).all()]
    return min(points, key=lambda point: np.linalg.norm(point - problem.nominal), default=None)
