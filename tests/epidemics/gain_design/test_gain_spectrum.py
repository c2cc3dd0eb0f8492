"""Rightmost roots and delay margins, against reference values, closed forms and the delay equation itself."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import lambertw

from qpcontrol.epidemics.gain_design import delay_margin, rightmost_root

quick = settings(max_examples=20, deadline=None, derandomize=True)


@pytest.mark.parametrize(
    ("gains", "margin"), [((0.115, 0.005), 6.338), ((1.03, 0.04), 1.448), ((0.38, 0.05), 2.817), ((0.25, 0.01), 4.355)]
)
def test_reference_margins(gains, margin):
    assert delay_margin(gains, infected_bound=0.03) == pytest.approx(margin, abs=1e-3)


def test_the_gains_of_section_7_are_unstable_unless_transmission_stays_low():
    def growth(transmission):
        return rightmost_root((0.38, 0.05), scaled_delay=20 * transmission, infected_bound=0.03).real

    assert growth(1.7 / 7) == pytest.approx(0.0873, abs=1e-4)
    assert delay_margin((0.38, 0.05), infected_bound=0.03) / 20 == pytest.approx(0.141, abs=5e-4)
    assert growth(0.140) < 0 < growth(0.142)


@pytest.mark.parametrize("delay", [17 / 7, 5])
def test_the_gains_of_figure_7_are_on_the_sides_that_the_paper_says(delay):
    assert rightmost_root((0.115, 0.005), scaled_delay=delay, infected_bound=0.03).real < 0
    assert rightmost_root((1.03, 0.04), scaled_delay=delay, infected_bound=0.03).real > 0


@quick
@given(st.floats(-2, 4), st.floats(-6, 2.3))
def test_vertex_2_without_the_second_gain_follows_lamberts_function(gain_exponent, delay_exponent):
    # The characteristic function factors into (s + Ī)(s + α1·exp(−ηs)).
    first, delay = 10**gain_exponent, 10**delay_exponent
    expected = max(complex(lambertw(-first * delay)) / delay, -0.5, key=lambda root: root.real)
    root = rightmost_root((first, 0), scaled_delay=delay, infected_bound=0.5, vertex=2)
    assert root == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("delay", [0, 1e-300, 1e-12])
def test_a_vanishing_delay_leaves_the_quadratic(delay):
    assert rightmost_root((2, 5), scaled_delay=delay, infected_bound=0.1, vertex=1) == pytest.approx(-1 + 2j)


@quick
@given(st.floats(0.01, 5), st.floats(0.001, 5), st.floats(0.001, 1), st.sampled_from([None, 1, 2, 3]))
def test_a_root_reaches_the_axis_at_the_margin_and_not_before(first, second, bound, vertex):
    common = {"gains": (first, second), "infected_bound": bound, "vertex": vertex}
    margin = min(delay_margin(**common), 200)
    assert rightmost_root(scaled_delay=0.9 * margin, **common).real < 0
    if margin < 200:
        assert rightmost_root(scaled_delay=margin, **common).real == pytest.approx(0, abs=1e-9)


def test_margins_in_closed_form():
    assert delay_margin((2, 0), infected_bound=0.5, vertex=2) == pytest.approx(math.pi / 4)
    assert delay_margin((1, -0.1), infected_bound=0.03) == 0
    assert delay_margin((0, 1), infected_bound=0.03) == 0
    assert delay_margin((0.1, 0.1), infected_bound=1, vertex=3) == math.inf  # the loop gain stays under 1


@pytest.mark.parametrize(("gains", "delay", "bound"), [((0.38, 0.05), 4.857, 0.03), ((0.3, 0.7), 60, 1)])
def test_no_root_lies_further_right_by_the_argument_principle(gains, delay, bound):
    def roots_right_of(abscissa):
        s = abscissa + 1j * np.linspace(0, 20, 200_000)
        value = s**2 + (s + 1) * bound + ((s + bound) * gains[0] + gains[1]) * np.exp(-delay * s)
        return round(1 - np.unwrap(np.angle(value))[-1] / np.pi)

    root = rightmost_root(gains, scaled_delay=delay, infected_bound=bound, vertex=3)
    assert roots_right_of(root.real + 2e-4) == 0
    assert roots_right_of(root.real - 2e-4) >= 2


def test_the_delay_equation_grows_and_turns_as_the_root_says():
    (first, second), delay, bound, lag = (0.38, 0.05), 34 / 7, 0.03, 2000
    step, history, other = delay / lag, [1.0] * (lag + 1), 0.0
    for _ in range(25 * lag):
        now, past = history[-1], history[-1 - lag]
        history.append(now + step * (other - first * past))
        other -= step * (bound * (now + other) + second * past)
    values = np.array(history)
    peaks = np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] > values[2:]))[-2:] + 1
    period = step * (peaks[1] - peaks[0])
    measured = complex(math.log(values[peaks[1]] / values[peaks[0]]), 2 * math.pi) / period
    root = rightmost_root((first, second), scaled_delay=delay, infected_bound=bound, vertex=3)
    assert root == pytest.approx(measured, abs=5e-4)
