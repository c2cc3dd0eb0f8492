"""Algorithm 1 of Mestres and Cortés. The reference values come from an independent NumPy and SciPy implementation."""

import numpy as np
import pytest

import qpcontrol as qc
from qpcontrol.epidemics import FinalSize, VectorSIR, final_size, heterogeneous_testing, reproduction_number
from qpcontrol.epidemics.heterogeneous import guarantee, payoffs, periodic_lp

RATES = {"alpha1": 0.2, "alpha2": 0.5, "gamma": 0.1, "sigma": 0.9, "kappa": 0.5, "beta_min": 5e-5, "beta_max": 0.5}
MODEL = heterogeneous_testing(RATES)
START = [0.99, 8e-4, 1e-4, 2e-3, 7.1e-3]
SHARES = [0, 0.33, 0.66, 1]


def test_the_model_has_the_papers_matrices():
    system = VectorSIR.of(MODEL, 0.2)
    np.testing.assert_allclose(system.T, [[0.2, 0.2, 0.1]])
    np.testing.assert_allclose(system.A, [[-0.2, 0, 0], [0, -0.5, 0], [0.2, 0.5, -0.1]])
    np.testing.assert_allclose(system.A_tilde, np.diag([0, 0, 0.1]))
    np.testing.assert_allclose(system.B.T, [[0.9, 0.1, 0]])
    assert reproduction_number(MODEL, [1, 0, 0, 0, 0], 0.2) == pytest.approx(0.2 * (0.5 / 0.1 + 0.9 / 0.2 + 0.1 / 0.5))


def test_reference_values_at_the_start():
    barrier, size = periodic_lp(MODEL, 0.003, 0.9).constraints
    assert qc.SafetyFilter(MODEL, barrier)(START) == pytest.approx([0.173358], rel=1e-5)
    assert qc.SafetyFilter(MODEL, size)(START) == pytest.approx([0.106886], rel=1e-5)
    assert final_size(MODEL, START, 0.1)["S"] == pytest.approx(0.957288, rel=1e-6)
    assert final_size(MODEL, START, 0.15)["S"] == pytest.approx(0.449938, rel=2e-6)
    bounds = guarantee(MODEL, START, 0.003, 0.9)
    assert (bounds.lemma_bound, bounds.sharper_bound) == pytest.approx((1.73913e-4, 0.086957), rel=1e-5)
    assert bounds.unmet == ()


def test_the_wrong_root_is_not_taken_for_a_kept_limit():
    step = qc.SafetyFilter(MODEL, FinalSize("final(S) >= 0.996260"), nominal=0.15).solve(START)
    assert step.status == "infeasible"


@pytest.mark.parametrize(
    ("least", "period", "first", "payoff", "peak", "last", "by_share"),
    [
        (0.9, 1, 0.106886, 42.754, 0.002272, 0.916034, [58.796, 51.674, 46.105, 41.498]),
        (0.9, 50, 0.106886, 42.754, 0.002272, 0.916034, [56.865, 51.083, 46.105, 41.498]),
        (0.5, 1, 0.143156, 44.854, 0.002999, 0.870007, [61.494, 54.110, 48.332, 43.547]),
        (0.5, 50, 0.143156, 45.137, 0.010367, 0.860272, [60.440, 53.590, 48.005, 41.266]),
    ],
)
def test_reference_runs(least, period, first, payoff, peak, last, by_share):
    run = qc.simulate(MODEL, periodic_lp(MODEL, 0.003, least), START, 400, period)
    assert (run["beta_e"][0], run.integral("beta_e"), run.final("S")) == pytest.approx((first, payoff, last), rel=1e-4)
    assert run.peak("I") == pytest.approx(peak, rel=1e-3)
    assert payoffs(MODEL, START, 0.003, least, SHARES, duration=400, period=period) == pytest.approx(by_share, rel=1e-4)


def test_the_payoff_need_not_fall_with_sigma():
    model, x = heterogeneous_testing(RATES, kappa=0.11, beta_max=0.24), [0.984, 5.2e-4, 0, 2.8e-3, 0.01268]
    found = payoffs(model, x, 0.003, 0.9, SHARES, duration=400, period=50)
    assert found == pytest.approx([91.36, 93.18, 82.44, 68.82], rel=1e-4)


def test_a_run_with_infeasible_steps_has_no_payoff():
    model = heterogeneous_testing(RATES, beta_min=0.09)
    found = payoffs(model, START, 0.003, 0.9, [0, 1], duration=400, period=1)
    assert np.isfinite(found).tolist() == [False, True]


def test_the_proposition_holds_wherever_its_conditions_do():
    random, base, checked = np.random.default_rng(0), periodic_lp(MODEL, 0.003, 0.9), 0
    for _ in range(20):
        values = {"sigma": random.random(), "kappa": random.uniform(0.1, 1), "alpha2": random.uniform(0.25, 0.6)}
        model, least = MODEL.with_parameters(values), random.uniform(0.3, 0.95)
        x, period = random.uniform([0.9, 0, 0, 0, 0], [0.99, 1e-3, 3e-4, 3e-3, 0]), random.choice([1, 50])
        bounds = guarantee(model, x, 0.003, least)
        if not bounds.unmet:
            run = qc.simulate(model, base.with_parameters(values | {"susceptible.bound": least}), x, 400, period)
            assert run.infeasible_steps == 0 and run.final("S") >= least * (1 - 1e-9)
            assert run.peak("I") <= 0.003 + bounds.overshoot_rate * period
            checked += 1
    assert checked >= 10


def test_the_thresholds_are_where_the_limit_starts_to_act_and_becomes_infeasible():
    low, high = guarantee(MODEL, START, 0.003, 0.9).thresholds

    def step(least):
        return qc.SafetyFilter(MODEL, FinalSize(f"final(S) >= {least!r}")).solve(START)

    assert step(0.999 * low).u[0] == 0.5 > step(1.001 * low).u[0]
    assert (step(high - 1e-8).status, step(high + 1e-8).status) == ("optimal", "infeasible")


def test_the_sharper_bound_is_met_inside_the_sets_and_is_nearly_attained():
    bound = guarantee(MODEL, START, 0.003, 0.9).sharper_bound
    policy = qc.SafetyFilter(MODEL, periodic_lp(MODEL, 0.003, 0.9).constraints[0])
    for first, second, _ in np.random.default_rng(0).dirichlet([1, 1, 0.2], 50) * 3e-4:
        assert policy([0.99, first / 0.2, second / 0.5, 0.003, 0])[0] >= bound
    assert policy([0.9955, 1.5e-3, 0, 0.003, 0]) == pytest.approx([bound], rel=5e-3)


def test_the_overshoot_rate_is_the_papers_k():
    expected = (0.5 * 0.3 * 2 + 0.5 * (0.5 * 3 + 1 + 2) * 0.23) / 0.02
    assert guarantee(MODEL, START, 0.003, 0.9, lipschitz=[1, 2, 3]).overshoot_rate == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "x", "least", "message"),
    [
        ({"alpha2": 0.1}, START, 0.9, "alpha2"),
        ({"beta_min": 1e-3}, START, 0.9, "Lemma 5.1"),
        ({}, [0.99, 0, 0, 4e-3, 0], 0.9, "outside C:"),
        ({}, [0.99, 2e-3, 0, 0, 0], 0.9, "outside C2"),
        ({}, [990, 0, 0, 0, 0], 0.9, "not fractions"),
        ({}, START, 0.995, "s_th"),
    ],
)
def test_each_unmet_condition_is_named(change, x, least, message):
    (unmet,) = guarantee(heterogeneous_testing(RATES | change), x, 0.003, least).unmet
    assert message in unmet


def test_bad_input(sir):
    with pytest.raises(qc.InputError, match="needs the model heterogeneous_testing"):
        periodic_lp(sir, 0.003, 0.9)
    with pytest.raises(qc.InputError, match="sigma is a share"):
        heterogeneous_testing(RATES, sigma=1.1)
    with pytest.raises(qc.InputError, match="no value for the parameter beta_max"):
        heterogeneous_testing({name: RATES[name] for name in list(RATES)[:-1]})


def test_the_built_in_scenario():
    scenario = qc.Scenario.load("mestres")
    assert scenario.run("algorithm1").integral("beta_e") == pytest.approx(42.754, rel=1e-4)
    assert [by > 0 for by in scenario.run("barrier_only").violation.values()] == [False, True]
    assert scenario.with_values({"model.inputs": {"beta_e": [0, 0.3]}}).model.rest.tolist() == [0.3]
