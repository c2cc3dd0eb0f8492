"""The compiled path against the general one, for single runs and for ensembles."""

import numpy as np
import pytest

import qpcontrol as qc
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore::qpcontrol.SafetyWarning")


def seasonal():
    beta = qc.Table([0, 20.3, 41], [0.33, 0.4, 0.3])
    model = qc.epidemics.sir(beta=beta, gamma="0.2 + 0.01*sin(t/9)", N=33e6)
    return qc.SafetyFilter(model, [qc.Barrier("I <= 2e5 + 100*t", gains=0.1, name="infected")]), cases.START_A


def relay():
    return qc.Funnel(
        cases.sir(), "I", on_at=1.8e5, off_at=1e5, on=0.7, limits=["I <= 2e5", "I >= 1.01e5"]
    ), cases.START_A


def weak():
    model = qc.Model(cases.sir().equations, {"u": (0, 0.3)}, cases.sir().parameters)
    barriers = [qc.Barrier("I <= 2e5", gains=0.1), qc.Barrier("I <= 1.5e5", gains=0.2, penalty=1.0)]
    return qc.SafetyFilter(model, barriers), cases.START_A


def rate_limited():
    return qc.SafetyFilter(cases.sihrd(), [*cases.barriers_b(), qc.RateLimit("u", 0.2)]), cases.START_B


def crowded():
    model = qc.Model({"x": "1 + a", "y": "1 + b"}, {"a": (-0.4, 1), "b": (-0.4, 1)})
    return qc.SafetyFilter(model, [qc.Barrier("x + y <= 30", gains=0.2), qc.Barrier("x^2 <= 400")]), [0.0, 1.0]


def table():
    return qc.Schedule(cases.sir(), qc.Table([0, 7.5, 30], [0, 0.8, 0.1]), limits="I*S <= 5e12"), cases.START_A


def sihrd():
    return cases.filter_b(), cases.START_B


DELAYS = {"period": 1, "measurement_delay": 3.3, "input_delay": 1.45}
LOOPS = {
    "held": (sihrd, {"period": 1}),
    "fixed": (sihrd, {"period": 2, "substeps": 3, "cost": "u^2 + H/1e5"}),
    "one step a period": (weak, {"period": 0.7, "substeps": 1}),
    "continuous": (sihrd, {}),
    "delays": (sihrd, DELAYS | {"initial_input": 0.5}),
    "predictor": (seasonal, DELAYS | {"estimator": "predictor"}),
    "fixed predictor": (seasonal, DELAYS | {"estimator": "predictor", "substeps": 2, "start_time": 3.0}),
    "along the policy": (sihrd, DELAYS | {"estimator": qc.Predictor("policy")}),
    "tables": (seasonal, {"period": 1.5}),
    "relay": (relay, {}),
    "late relay": (relay, DELAYS),
    "late and continuous": (sihrd, DELAYS | {"continuous": True, "initial_input": 0.5, "measurement_delay": 0.0}),
    "late table": (table, {"period": 2, "continuous": True, "input_delay": 0.7, "substeps": 2}),
    "fixed relay": (relay, {"period": 1, "substeps": 2}),
    "sampled relay": (relay, DELAYS | {"estimator": "predictor"}),
    "infeasible": (weak, {"period": 1}),
    "rate limit": (rate_limited, {"period": 1}),
    "robots": (lambda: cases.robots(3), {"period": 0.5}),
    "two inputs, infeasible": (crowded, {"period": 1, "input_delay": 0.5}),
    "schedule": (table, {"period": 2}),
}


@pytest.mark.parametrize("name", LOOPS)
def test_both_paths_give_the_same_run_and_the_same_summaries(name):
    make, options = LOOPS[name]
    policy, start = make()
    model = policy.model
    slow, quick = (qc.simulate(model, policy, start, 60, compiled=flag, **options) for flag in (False, True))
    assert (slow.route, quick.route) == ("general", "compiled")
    assert quick.t == pytest.approx(slow.t, abs=1e-7)
    assert quick.decisions.status.tolist() == slow.decisions.status.tolist()
    assert quick.decisions.x == pytest.approx(slow.decisions.x, rel=1e-7, abs=1e-7)
    assert quick.cost == pytest.approx(slow.cost, rel=1e-7)

    first, formula = model.states[0], f"{model.states[0]}*{model.states[1]}*(1 + {model.inputs[0]})"
    for flag in (True, False):
        runs = qc.simulate_many(model, policy, [start] * 2, 60, paths=True, watch=formula, compiled=flag, **options)
        assert runs.route == ("compiled" if flag else "general")
        for column in (*model.states, *model.inputs, formula):
            assert runs.peak(column) == pytest.approx([slow.peak(column)] * 2, rel=1e-6, abs=1e-7), column
            assert runs.final(column) == pytest.approx([slow.final(column)] * 2, rel=1e-6, abs=1e-7), column
        for column in (*model.inputs, formula):
            assert runs.integral(column)[1] == pytest.approx(slow.integral(column), rel=1e-6, abs=1e-7)
        for column in (first, model.inputs[0]):
            assert runs[column][1] == pytest.approx(slow.at(column, runs.t), rel=1e-6, abs=1e-7)
        for figure in ("cost", "switches", "release_time", "infeasible_steps", "relaxed_steps", "failed_steps"):
            assert getattr(runs, figure)[1] == pytest.approx(getattr(slow, figure), rel=1e-6), figure
        excess = {key: record.excess for key, record in slow.limits.items()}
        assert {key: row[1] for key, row in runs.excess.items()} == pytest.approx(excess, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("options", [{}, {"substeps": 2}, {"continuous": True, "estimator": None}])
def test_members_with_their_own_delays_gains_and_plants_match_single_runs(options):
    random, policy = np.random.default_rng(1), cases.filter_b()
    states, beta, gain = cases.random_states_b(11), random.uniform(0.4, 0.6, 11), random.uniform(0.01, 0.1, 11)
    late, slow = np.append(random.uniform(0, 9, 9), [0, 4]), np.append(random.uniform(0, 3, 9), [0, 1])
    options = {"duration": 50, "period": 1, "estimator": "predictor", **options}
    changes = {"plant_parameters": {"beta0": beta}, "parameters": {"hospital.gain1": gain, "hospital.bound": 3e4}}
    runs = qc.simulate_many(
        policy.model, policy, states, measurement_delay=late, input_delay=slow, **changes, **options
    )
    for k in (0, 3, 8, 9, 10):
        plant = policy.model.with_parameters(beta0=beta[k])
        own = policy.with_parameters({"hospital.gain1": gain[k], "hospital.bound": 3e4})
        run = qc.simulate(
            plant, own, states[k], measurement_delay=late[k], input_delay=slow[k], compiled=False, **options
        )
        assert runs.peak("H")[k] == pytest.approx(run.peak("H"), rel=1e-7)
        assert runs.cost[k] == pytest.approx(run.cost, rel=1e-7)
        assert runs.violation["hospital"][k] == pytest.approx(run.violation["hospital"], abs=1e-7)


def test_what_cannot_be_compiled_says_why(sir):
    run = qc.simulate(sir, lambda t: 0.5, cases.START_A, 5, 1)
    assert (run.route, run.reason) == ("general", "the step of this Schedule runs in Python")
