"""Proposition 1 and Theorem 2, against the Lyapunov inequalities that they promise."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_lyapunov

from qpcontrol.epidemics.gain_design import certify, meets_observer_condition, meets_small_delay_condition


def error_matrix(gains, susceptible, infected):
    return np.array([[-gains[0], 1], [-gains[1] - susceptible * infected, -infected]])


def lyapunov_rate(gains, susceptible, infected):
    weight = solve_continuous_lyapunov(error_matrix(gains, 0, 0).T, -np.eye(2))
    matrix = error_matrix(gains, susceptible, infected)
    return np.linalg.eigvalsh(weight @ matrix + matrix.T @ weight)[-1]


def test_the_papers_observer_gains_meet_proposition_1():
    assert meets_observer_condition((4, 1))


@pytest.mark.parametrize("gains", [(0.17, 100), (1 / (4 * math.sqrt(2)), 100), (-1, -1), (0, 0), (0.115, 0.005)])
def test_small_or_negative_gains_do_not(gains):
    assert not meets_observer_condition(gains)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(0.18, 30), st.floats(1.001, 20), st.floats(0, 1), st.floats(0, 1))
def test_proposition_1_gives_one_lyapunov_function_for_all_states(first, factor, infected, share):
    threshold = (first**2 + 1) / (4 * math.sqrt(2) * first - 1)
    assert meets_observer_condition((first, threshold * factor))
    assert not meets_observer_condition((first, threshold / factor))
    assert lyapunov_rate((first, threshold * factor), share * (1 - infected), infected) < 0


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(0.005, 0.8), st.floats(1.1, 10), st.floats(1.001, 5))
def test_gains_that_meet_theorem_2_are_certified_for_a_small_delay(bound, first_factor, second_factor):
    a = math.sqrt(4 - 4 * bound - bound**2)
    first = first_factor * bound / a
    threshold = bound * (first**2 + 1) / (a * first - bound)
    gains = (first, threshold * second_factor)
    assert meets_small_delay_condition(gains, infected_bound=bound)
    assert not meets_small_delay_condition((first, threshold / second_factor), infected_bound=bound)
    assert max(lyapunov_rate(gains, *state) for state in [(0, 0), (0, bound), (1, bound)]) < 0
    assert certify(gains, scaled_delay=1e-4, infected_bound=bound).holds


def test_theorem_2_says_nothing_for_a_large_infected_bound():
    assert meets_small_delay_condition((100, 1e4), infected_bound=0.828)
    assert not meets_small_delay_condition((100, 1e4), infected_bound=0.829)


def test_condition_27_as_printed_passes_gains_that_no_delay_allows():
    gains, bound = (0.1, 0.001), 0.03
    a = math.sqrt(4 - 4 * bound - bound**2)
    assert gains[0] > bound / a
    assert gains[1] > bound * (gains[0] ** 2 + 1) / (a * gains[0] - 1)

    assert not meets_small_delay_condition(gains, infected_bound=bound)
    for solver in ("clarabel", "scs"):
        assert not certify(gains, scaled_delay=0, infected_bound=bound, solver=solver).holds
    # Without a solver: the LMI would give the vertices a common quadratic Lyapunov function, and two matrices
    # whose product has a negative real eigenvalue have none.
    product = np.linalg.eigvals(error_matrix(gains, 0, 0) @ error_matrix(gains, 1, bound))
    assert np.isreal(product).all()
    assert product.real.min() < 0
