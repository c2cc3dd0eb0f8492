"""The numbers that both sides use: the SIHRD fit of Molnár et al., and robots that swap places."""

import numpy as np

BETA, GAMMA, LAMBDA, NU, MU, N = 0.53, 0.14, 0.03, 0.14, 0.01, 15e6
BOUNDS, INNER, OUTER = np.array([4e4, 4e5]), np.array([0.018, 0.018]), np.array([0.014, 0.018])
START = np.array([12e6, 1.3e5, 3e4, 2.735e6, 1.05e5])
DAYS = 365


def starts(count: int) -> np.ndarray:
    """States within 10 % of the US on 2020-06-01."""
    return START * np.random.default_rng(0).uniform(0.9, 1.1, (count, START.size))


def rates(x, u):
    """The rates of S, I, H, R and D, for numbers or any library's symbols."""
    infection = BETA * (1 - u) * x[0] * x[1] / N
    change = infection - (GAMMA + LAMBDA + MU) * x[1]
    return [-infection, change, LAMBDA * x[1] - NU * x[2], GAMMA * x[1] + NU * x[2], MU * x[1]]


def circle(robots: int) -> np.ndarray:
    """The robots' starts, as x0, y0, x1, …. Each heads for the opposite point and keeps 1 away from the others."""
    angles = 2 * np.pi * np.arange(robots) / robots + 0.05 * np.sin(1.0 + np.arange(robots))
    return (2 + robots / 3) * np.column_stack([np.cos(angles), np.sin(angles)]).ravel()
