import itertools
import pickle

import numpy as np
import pytest

import qpcontrol as qc
from qpcontrol.policies.predictive import batch
from tests import cases

ROOM = qc.Model({"T": "-0.2*T + 3*u^2"}, {"u": (0, 1)})
BAND = ["T >= 4", "T <= 11"]


def cheapest_by_enumeration(start, levels, stays, horizon, switch_cost):
    """The room in closed form. T is monotone within a period, so its ends decide."""
    plans = np.array(list(itertools.product(range(len(levels)), repeat=horizon)))
    level, free_at, T = np.zeros(len(plans), int), np.zeros(len(plans)), np.full(len(plans), start)
    cost = np.zeros(len(plans))
    for k, chosen in enumerate(plans.T):
        u, switched = np.array(levels)[chosen], chosen != level
        T = 15 * u**2 + (T - 15 * u**2) * np.exp(-0.2)
        cost += np.where((switched & (k < free_at)) | (T < 4) | (T > 11), np.inf, u + switch_cost * switched)
        level, free_at = chosen, np.where(switched, k + np.array(stays)[chosen], free_at)
    return cost.min()


@pytest.mark.parametrize("start", [4.5, 7.0, 10.0])
@pytest.mark.parametrize(
    ("levels", "stays", "horizon", "switch_cost"),
    [([0, 1], [1, 1], 12, 0), ([0, 1], [4, 3], 14, 0), ([0, 0.6, 1], [2, 3, 1], 9, 0.3)],
)
def test_the_plan_is_the_cheapest_of_all(start, levels, stays, horizon, switch_cost):
    options = {"levels": levels, "dwell": stays, "horizon": horizon, "switch_cost": switch_cost}
    step = qc.SwitchedMPC(ROOM, BAND, period=1, cost="u", margin=0, width=5000, substeps=4, **options).solve([start])
    u = step.plan.inputs[:, 0]
    assert step.exact and step.status == "optimal"
    cost = u.sum() + switch_cost * np.count_nonzero(np.diff(u, prepend=0))
    assert cost == pytest.approx(cheapest_by_enumeration(start, levels, stays, horizon, switch_cost))


def test_a_thinned_search_says_so_and_stays_safe():
    wide, narrow = (qc.SwitchedMPC(ROOM, BAND, horizon=16, period=1, width=w).solve([7]) for w in (20_000, 40))
    assert wide.exact and not narrow.exact and narrow.status == "optimal"
    assert wide.plan.cost <= narrow.plan.cost + 1e-9 <= wide.plan.cost + 1.1


def test_the_closed_loop_keeps_limits_levels_and_dwell_times(sir):
    policy = qc.SwitchedMPC(sir, "I <= 200e3", levels=[0, 0.3, 0.6], dwell=9, horizon=15)
    run = qc.simulate(sir, pickle.loads(pickle.dumps(policy)), [31e6, 1.1e5, 1.89e6], 200, 2.0)
    changes = run.t[1:][np.diff(run["u"]) != 0]
    assert run.safe and run.infeasible_steps == run.failed_steps == 0 and run.peak("I") > 180e3
    assert set(run["u"]) <= {0, 0.3, 0.6}
    assert changes.size > 3 and np.diff(changes).min() >= 10


def test_limits_hold_between_samples():
    model = qc.Model({"x": "v", "v": "u"}, {"u": (-1, 1)})
    # Under u = -1 the point is back at 0 after the period, but on the way it reaches 0.5.
    step = qc.SwitchedMPC(model, "x <= 0.4", horizon=1, period=2).solve([0, 1])
    assert (step.status, step.conflict, step.u[0]) == ("infeasible", ("x <= 0.4",), -1)
    assert qc.SwitchedMPC(model, "x <= 0.7", horizon=1, period=2)([0, 1])[0] == -1


def test_a_dwell_time_is_kept_even_when_that_breaks_a_limit():
    controller = qc.SwitchedMPC(ROOM, BAND, dwell=3, horizon=8).start(1.0)
    steps = [controller.step([T], t) for t, T in enumerate([4.2, 10.9, 10.9, 10.9])]
    assert [step.u[0] for step in steps] == [1, 1, 1, 0]
    assert [step.status for step in steps] == ["optimal", "infeasible", "infeasible", "optimal"]


def test_a_soft_limit_gives_way_by_its_price():
    cheap, dear = (qc.SwitchedMPC(ROOM, "T >= 4", horizon=6, period=1, penalty=p).solve([4.2]) for p in (1e-3, 1e3))
    assert (cheap.status, cheap.u[0], dear.status, dear.u[0]) == ("relaxed", 0, "optimal", 1)


def test_several_inputs_and_a_constraint_that_a_level_meets_exactly():
    rooms = qc.Model({"A": "-0.2*A + 3*a", "B": "-0.2*B + 3*b"}, {"a": (0, 1), "b": (0, 1)})
    policy = qc.SwitchedMPC(rooms, ["A >= 4", "B >= 4", "a + b <= 1"], dwell=2, horizon=8)
    run = qc.simulate(rooms, policy, [7, 7], 20, 1.0)
    assert len(policy.levels) == 4 and run.safe and run.infeasible_steps == 0
    assert run.peak("a") == run.peak("b") == run.peak("a + b") == 1


def test_a_plan_that_is_not_finite_is_never_chosen():
    model = qc.Model({"x": "sqrt(x) - 10*(1 - u)"}, {"u": (0, 1)})
    policy = qc.SwitchedMPC(model, "x <= 100", horizon=3, period=1, substeps=2)
    assert policy([1.0])[0] == 1
    assert policy.solve([-1.0]).status == "failed"


def test_the_search_is_the_same_without_machine_code(monkeypatch):
    policy = qc.SwitchedMPC(ROOM, BAND, levels=3, horizon=9, period=1, width=3000)
    compiled = policy.solve([6.0]).plan
    monkeypatch.setattr(batch, "MAX_INSTRUCTIONS", 0)
    assert policy.solve([6.0]).plan.cost == pytest.approx(compiled.cost)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": 1}, "from 2"),
        ({"levels": [0, 2]}, "outside its bounds"),
        ({"levels": [1, 1]}, "none twice"),
        ({"levels": "on"}, "list of the allowed"),
        ({"dwell": [1, 2, 3]}, "each of the 2 levels"),
        ({"dwell": -1}, "zero or more"),
        ({"width": 10**6, "horizon": 1000}, "too large"),
        ({}, "needs a period"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(qc.InputError, match=message):
        qc.SwitchedMPC(ROOM, BAND, **options).solve([5])


def test_from_a_scenario(tmp_path):
    (tmp_path / "room.toml").write_text(
        'version = 1\n[model]\nequations = { T = "-0.2*T + 3*u" }\ninputs = { u = [0, 1] }\n[initial]\nT = 7\n'
        '[limits]\nwarm = "T >= 4"\n[simulation]\nduration = 30\nperiod = 1\n'
        '[policies.boiler]\ntype = "switched_mpc"\nlevels = [0, 0.8]\ndwell = [2, 4]\nhorizon = 10\n'
    )
    run = qc.Scenario.load(tmp_path / "room.toml").compare()["boiler"]
    assert run.safe and set(run["u"]) == {0, 0.8}
    assert np.diff(run.switch_times)[0::2].min() >= 4


def test_units_do_not_matter():
    people, shares = (
        qc.SwitchedMPC(cases.sihrd(unit), cases.barriers_b(unit), dwell=5, horizon=25, period=1, terminal=True)
        .solve(cases.START_B * unit)
        .plan.inputs
        for unit in (1.0, 1 / 15e6)
    )
    assert 0 < people.mean() < 1 and (people == shares).all()
