import numpy as np
import pytest

import qpcontrol as qc
from qpcontrol.epidemics.sir_control import TimeOptimalLaw
from qpcontrol.errors import InputError, SolverError

CART, PARKED = qc.Model({"x": "v", "v": "u"}, {"u": (-1, 1)}), ["x == 0", "v == 0"]
SIR = qc.Model({"S": "-1.7*(1 - u)*S*I/7", "I": "(1.7*(1 - u)*S - 1)*I/7"}, {"u": (0, 1 - 1.1 / 1.7)})


@pytest.mark.parametrize(("target", "push"), [("S <= 1/1.7", False), ("I + S - (1 + log(1.7*S))/1.7 <= 0.01263", True)])
def test_it_agrees_with_the_sir_law(target, push):
    limit, start = "I <= 0.01263", [0.999, 0.001]
    law = qc.simulate(SIR, TimeOptimalLaw(SIR, limit, final_push=push), start, 250, 1.0, compiled=False)
    plan = qc.TimeOptimal(SIR, target, limit, stages=150, starts=1, horizon=350).plan(start)
    assert plan.duration == pytest.approx(law.release_time, abs=0.05)
    assert plan.states[:, 1] == pytest.approx(law.at("I", plan.times), abs=2e-4)


@pytest.mark.parametrize(("distance", "limits", "time"), [(1, [], 2), (1e4, [], 200), (1, ["v >= -0.5"], 2.5)])
def test_parking_a_cart_takes_the_known_time(distance, limits, time):
    run = qc.simulate(CART, qc.TimeOptimal(CART, PARKED, limits, stages=20, starts=1), [distance, 0], 2 * time, time)
    assert run.release_time == pytest.approx(time, rel=1e-4)
    assert [run.final("x") / distance, run.final("v")] == pytest.approx([0, 0], abs=1e-5)
    assert run.safe and run.failed_steps == 0


def test_held_inputs_take_the_fewest_whole_periods():
    run = qc.simulate(CART, qc.TimeOptimal(CART, PARKED, stages=20, held=True), [1, 0], 4, 0.3)
    assert run.release_time == pytest.approx(2.1)
    assert [run.final("x"), run.final("v")] == pytest.approx([0, 0], abs=1e-5)


def test_a_model_that_is_not_affine_in_its_input():
    boat = qc.Model({"x": "cos(heading) + 0.5", "y": "sin(heading)"}, {"heading": (-3, 3)})
    plan = qc.TimeOptimal(boat, ["x == 0", "y == 1"], stages=5).plan([0, 0])
    assert plan.duration == pytest.approx(1 / np.sqrt(0.75), rel=1e-5)


def test_a_stiff_model_with_no_horizon():
    lagged = qc.Model({"x": "y", "y": "1e3*(u - y)"}, {"u": (-1, 1)})
    assert qc.TimeOptimal(lagged, "x >= 1", stages=5, starts=1).plan([0, 0]).duration == pytest.approx(1.001, abs=1e-5)


def test_a_start_in_the_target_needs_no_plan():
    assert qc.TimeOptimal(CART, "x <= 2").plan([1, 0]).duration == 0


def test_limits_that_cannot_be_kept_are_named():
    step = qc.TimeOptimal(CART, PARKED, qc.Barrier("x <= 1.2", name="wall"), stages=20, starts=1).solve([1, 1])
    assert (step.status, step.conflict) == ("infeasible", ("wall",))
    assert step.u == pytest.approx([-1], abs=1e-4)


def test_a_target_out_of_reach_fails():
    policy = qc.TimeOptimal(CART, PARKED, horizon=1.5, stages=4, starts=1)
    assert policy.solve([1, 0]).status == "failed"
    with pytest.raises(SolverError, match="within a time of 1.5"):
        policy.plan([1, 0])


def test_a_run_that_strays_from_its_plan_says_so():
    plant = qc.Model({"x": "v", "v": "0.8*u"}, {"u": (-1, 1)})
    run = qc.simulate(plant, qc.TimeOptimal(CART, PARKED, stages=10, starts=1), [1, 0], 4, 1.0)
    assert "x strayed" in run.notes[0]


@pytest.mark.parametrize(("target", "message"), [([], "at least one"), ("u <= 0", "no input"), ("z <= 0", "'z'")])
def test_bad_targets_are_refused(target, message):
    with pytest.raises(InputError, match=f"the target: .*{message}"):
        qc.TimeOptimal(CART, target)
