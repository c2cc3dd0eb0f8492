"""The searches, against the reference value and against the nonlinear predictor."""

import math

import numpy as np
import pytest

from qpcontrol.epidemics.gain_design import certify, design_gains, most_tolerant_gains, rightmost_root
from qpcontrol.errors import InputError

MOST, LEAST, RECOVERY = 1.7 / 7, 1.1 / 7, 1 / 7


@pytest.fixture(scope="module")
def design():
    return design_gains(input_delay=3, measurement_delay=7, max_transmission=MOST, infected_bound=0.03)


@pytest.fixture(scope="module")
def reach():
    return most_tolerant_gains(infected_bound=0.03)


def prediction_errors(gains, days, step=0.05):
    """|ln(I(t + 3)/Î(t))| and I for predictor (8) with delays of 3 and 7 days, under a switching transmission rate."""
    ahead, behind = round(3 / step), round(7 / step)
    rates = np.repeat(np.random.default_rng(0).choice([LEAST, LEAST, MOST], days + 3), round(1 / step))
    susceptible, logs = 0.96, [math.log(1e-3)] * (behind + 1)
    for rate in [MOST] * ahead + list(rates):
        change = rate * susceptible
        susceptible -= step * change * math.exp(logs[-1])
        logs.append(logs[-1] + step * (change - RECOVERY))
    estimate, estimated_logs = 0.98, [math.log(1.5e-3)] * (ahead + behind + 1)
    for index, rate in enumerate(rates[: round(days / step)]):
        surprise, latest = logs[index] - estimated_logs[index], estimated_logs[-1]
        estimated_logs.append(min(latest + step * (rate * (estimate + gains[0] * surprise) - RECOVERY), 0))
        estimate -= step * rate * (estimate * math.exp(latest) - gains[1] * surprise)
    return np.abs(np.array(logs[: len(estimated_logs)]) - estimated_logs), np.exp(logs)


def test_the_design_is_certified_for_the_sum_of_the_delays(design):
    assert design.holds
    assert design.scaled_delay == pytest.approx(17 / 7)
    assert certify(design.gains, scaled_delay=17 / 7, infected_bound=0.03, solver="scs").holds


def test_the_design_is_at_least_as_fast_as_other_certified_gains(design):
    common = {"scaled_delay": 17 / 7, "infected_bound": 0.03}
    for rival in [(0.25, 0.01), (0.22, 0.015), (0.3, 0.025)]:
        assert certify(rival, **common).holds
        assert rightmost_root(design.gains, **common).real < rightmost_root(rival, **common).real


def test_the_nonlinear_predictor_converges_with_the_design_and_not_with_unstable_gains(design):
    errors, infected = prediction_errors(design.gains, days=400)
    assert infected.max() < 0.03
    assert errors[0] > 0.4
    assert errors[-500:].max() < 1e-4
    assert prediction_errors((1.03, 0.04), days=400)[0][-500:].max() > 1


def test_no_delay_gives_moderate_gains():
    certificate = design_gains(max_transmission=MOST, infected_bound=1)
    assert certificate.holds
    assert certificate.scaled_delay == 0.25
    assert max(certificate.gains) < 5


def test_the_reach_of_the_lmi(reach):
    assert reach.holds
    assert reach.scaled_delay == pytest.approx(4.08, abs=0.02)


def test_a_delay_at_the_very_edge_of_the_reach_still_gets_gains(reach):
    certificate = design_gains(input_delay=reach.scaled_delay, max_transmission=1, infected_bound=0.03)
    assert certificate.holds
    assert certificate.scaled_delay == reach.scaled_delay


def test_a_scaled_delay_of_five_is_refused_with_the_longest_delay_in_days():
    with pytest.raises(InputError, match=r"no certified gains .* = 20: .* reaches 16\.3"):
        design_gains(measurement_delay=20, max_transmission=0.25, infected_bound=0.03)
