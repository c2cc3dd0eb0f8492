"""Epidemics from SciPy's integrator and equations written out by hand, as data to fit."""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from qpcontrol.epidemics.surveillance import Surveillance

KINDS = {"cases": "cumulative", "hospital": "level", "deaths": "cumulative"}
TRUTH = {"gamma": 0.11, "lambda": 0.05, "nu": 0.2, "mu": 0.012, "N": 8e5}
START = [8e5 - 500, 300, 40, 150, 10]
PIECES = [0.5, 0.46, 0.33, 0.2, 0.14, 0.13, 0.15, 0.16, 0.2, 0.22]


def integrate(rates, start, pieces, every=5):
    path = [np.array(start, dtype=float)]
    for piece in pieces:
        days = np.arange(1, every + 1)
        solution = solve_ivp(
            lambda t, x, b=piece: rates(b, *x), (0, every), path[-1], t_eval=days, rtol=1e-10, atol=1e-9
        )
        path.extend(solution.y.T)
    return np.array(path).T


def sihrd_path(pieces=PIECES, truth=TRUTH, start=START):
    gamma, admit, leave, die, size = (truth[name] for name in TRUTH)

    def rates(beta, s, i, h, r, d):
        new = beta * s * i / size
        return -new, new - (gamma + admit + die) * i, admit * i - leave * h, gamma * i + leave * h, die * i

    return integrate(rates, start, pieces)


def as_data(series, **kinds):
    table = pd.DataFrame(series, dtype=float)
    table.index = pd.date_range("2021-01-01", periods=len(table), name="date", unit="s")
    return Surveillance(table, {name: (KINDS | kinds).get(name, "level") for name in table}, {n: n for n in table}, ())


def sihrd_series(*arguments):
    x = sihrd_path(*arguments)
    return {"cases": x[1:].sum(axis=0), "hospital": x[2], "deaths": x[4]}


def with_noise(series, seed, size=0.1):
    random = np.random.default_rng(seed)

    def scattered(values):
        return values * (1 + size * random.standard_normal(len(values)))

    return {
        name: scattered(values) if name == "hospital" else np.cumsum(scattered(np.diff(values, prepend=0)))
        for name, values in series.items()
    }
