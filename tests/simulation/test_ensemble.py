import pickle

import numpy as np
import pandas as pd
import pytest

import qpcontrol as qc
from tests import cases


def test_peaks_match_the_closed_form_of_sir(sir):
    beta = np.linspace(0.3, 0.9, 37)
    runs = qc.simulate_many(sir, 0, cases.START_A, 300, 10, parameters={"beta": beta}, limits={"top": "I <= 5e6"})
    (S, I, _), threshold = cases.START_A, 0.2 * 33e6 / beta
    peak = I + S - threshold * (1 + np.log(S / threshold))
    assert runs.peak("I") == pytest.approx(peak, rel=2e-6)
    assert runs.safe.tolist() == (peak <= 5e6).tolist()
    assert runs.integral("I") == pytest.approx((runs.final("R") - cases.START_A[2]) / 0.2, rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"substeps": 1}])
def test_a_member_does_not_depend_on_the_others_or_on_the_workers(sihrd, options):
    states, policy = cases.random_states_b(203), cases.filter_b()
    whole = qc.simulate_many(sihrd, policy, states, 100, 1, workers=3, **options).to_dataframe()
    part = qc.simulate_many(sihrd, policy, states[5:90], 100, 1, workers=1, **options).to_dataframe()
    np.testing.assert_array_equal(whole[5:90], part)


def test_members_with_several_inputs_do_not_depend_on_each_other():
    policy, start = cases.robots(4)
    states = start + np.random.default_rng(0).uniform(-0.3, 0.3, (40, 8))
    whole, part = (qc.simulate_many(policy.model, policy, rows, 8, 0.1) for rows in (states, states[7:12]))
    np.testing.assert_array_equal(whole.cost[7:12], part.cost)
    assert whole.safe.all()


@pytest.mark.parametrize("options", [{}, {"substeps": 4}, {"compiled": False}])
def test_a_member_that_fails_is_never_safe_and_costs_no_other(options):
    model = qc.Model({"x": "x^2 + u"}, {"u": (0, 1)})
    runs = qc.simulate_many(model, 0, [[-1], [1], [0.1]], 4, 0.25, limits={"top": "x <= 9"}, paths=True, **options)
    assert (runs.failed.tolist(), runs.safe.tolist(), list(runs.errors)) == ([0, 1, 0], [1, 0, 1], [1])
    assert runs.final("x") == pytest.approx([-1 / 5, np.nan, 1 / 6], rel=1e-5, nan_ok=True)
    assert runs.violation["top"].tolist() == [0, np.inf, 0]
    assert np.isnan(runs["x"][1]).all()


def test_a_limit_that_is_no_number_on_the_way_is_not_kept():
    model = qc.Model({"x": "cos(t) + u"}, {"u": (0, 1)})
    runs = qc.simulate_many(model, 0, [[0.5], [2]], 7, 0.5, limits={"root": "sqrt(x) <= 5"})
    assert runs.violation["root"].tolist() == [np.inf, 0]


def test_starts_by_name_and_a_result_that_pickles(sir):
    table = pd.DataFrame({"R": [0, 1e6], "I": [1e3, 2e3], "S": [3e7, 2e7]})
    for states in (table, table.to_dict("list"), table.to_dict("records"), table[["S", "I", "R"]].to_numpy()):
        runs = pickle.loads(pickle.dumps(qc.simulate_many(sir, 1, states, 5, 1)))
        assert runs.final("2*I") == pytest.approx(2 * table["I"].to_numpy() / np.e, rel=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": np.ones((4, 2))}, r"\(members, 3\).*got \(4, 2\)"),
        ({"states": [[1, 1, 1], [1, np.nan, 1]]}, "start of I must be finite, got nan for member 1"),
        ({"parameters": {"betta": [1]}}, "did you mean 'beta'"),
        ({"parameters": {"beta": [1, 2]}, "input_delay": [1, 2, 3]}, "numbers of members differ"),
        ({"plant_parameters": {"infected.gain1": 1}}, "plant_parameters: unknown"),
        ({"parameters": {"infected.gain1": [1, -1]}}, "must be positive"),
        ({"measurement_delay": [1, -1]}, "zero or more"),
    ],
)
def test_bad_arguments(sir, change, message):
    with pytest.raises(qc.InputError, match=message):
        qc.simulate_many(sir, cases.filter_a(), **{"states": cases.START_A, "duration": 5, "period": 1} | change)
