import pickle

import numpy as np
import pytest

import qpcontrol as qc
from tests import cases

CART = qc.Model({"x": "v", "v": "u"}, {"u": (-1, 1)})
SIR = qc.Model({"S": "-0.5*(1 - u)*S*I", "I": "0.5*(1 - u)*S*I - 0.2*I"}, {"u": (0, 0.3)})


def kernel_top(S):
    """The exact viability kernel of Angulo et al. for I <= 0.1, where full intervention leaves R = 1.75."""
    return np.where(S <= 1 / 1.75, 0.1, 0.1 + (1 + np.log(1.75 * S)) / 1.75 - S)


@pytest.fixture(scope="module")
def backed():
    return qc.SafetyFilter(SIR, qc.BackupBarrier("I <= 0.1", 0.3, 150, 0.5, name="infected"))


def braking(**options):
    barrier = qc.BackupBarrier("x <= 10", -1, **{"horizon": 6, "gains": 0.5, "steps": 5, "margin": 0} | options)
    return qc.SafetyFilter(CART, barrier, nominal=1)


def test_the_limit_is_kept_from_the_exact_kernel(backed):
    S, I = (grid.ravel() for grid in np.meshgrid(np.linspace(0.01, 0.99, 40), np.linspace(0.001, 0.099, 40)))
    states = np.column_stack([S, I])[(S + I <= 1) & (kernel_top(S) >= I)]
    runs = qc.simulate_many(SIR, backed, states, 150, 1)
    assert ((runs.violation["infected"] == 0) & (runs.infeasible_steps == 0)).mean() >= 0.98
    plain = qc.simulate_many(SIR, qc.SafetyFilter(SIR, qc.Barrier("I <= 0.1", 0.5, name="infected")), states, 150, 1)
    assert (plain.violation["infected"] == 0).mean() < 0.95


@pytest.mark.parametrize("S", [0.6, 0.75, 0.9])
def test_its_set_is_the_kernel(backed, S):
    inside, outside = [S, kernel_top(S) - 2e-5], [S, kernel_top(S) + 2e-5]
    assert (backed.solve(inside).status, backed.check_start(inside)) == ("optimal", [])
    step = backed.solve(outside)
    assert (step.u[0], step.conflict) == (0.3, ("infected", "u.upper"))
    assert "does not keep the limit" in backed.check_start(outside)[0]
    assert step.remedies["infected"].change == pytest.approx(2e-5, abs=1e-5)


def test_it_does_not_brake_early_on_the_plateau(backed):
    assert backed([0.5, 0.1 - 1e-5]) == pytest.approx([1 - 0.2 / 0.25], abs=1e-6)


def test_it_equals_the_braking_distance_barrier():
    policy = braking()
    # h = 10 - x - v²/2, so that dh/dt + h/2 >= 0 reads u <= h/(2v) - 1.
    for x, v in [(0, 4), (4, 3.3), (9, 1.1), (5.5, 3)]:
        assert policy([x, v]) == pytest.approx([(10 - x - v**2 / 2) / (2 * v) - 1])
    assert pickle.loads(pickle.dumps(policy))([0, 4]) == policy([0, 4])


@pytest.mark.parametrize("solver", ["daqp", "osqp"])
def test_two_inputs_a_feedback_backup_and_a_moving_wall(solver):
    model = qc.Model({"x": "v", "v": "a", "y": "w", "w": "b"}, {"a": (-1, 1), "b": (-1, 1)})
    wall = qc.BackupBarrier("x + y <= 20 - t/10", {"a": "-2*(v + 1)", "b": lambda w: -2 * (w + 1)}, 6, 0.5, steps=12)
    policy = qc.SafetyFilter(model, wall, nominal=[1, 0.5], solver=solver)
    run = qc.simulate(model, policy, [0, 0, 0, 0], 15, 0.25, compiled=False)
    assert run.safe and run.infeasible_steps == 0 and run.peak("x + y + t/10") > 19


def test_it_is_feasible_where_the_plain_barrier_is_not(sihrd):
    crowded = [12e6, 5e4, 3.9e4, 2.8e6, 1.05e5]
    barriers = [qc.BackupBarrier(item.text, 1, 60, 0.02, steps=20, name=item.name) for item in cases.barriers_b()]
    policy = qc.SafetyFilter(sihrd, barriers)
    assert (cases.filter_b().solve(crowded).status, policy.solve(crowded).status) == ("infeasible", "optimal")
    run = qc.simulate(sihrd, policy, cases.START_B, 365, 1, compiled=False)
    assert run.safe and run.infeasible_steps == 0 and run.cost < 67.06


def test_with_a_period_long_holds_are_safe_too():
    barrier = qc.BackupBarrier("x <= 10", -1, 6, 2, steps=5)
    assert not qc.simulate(CART, qc.SafetyFilter(CART, barrier, nominal=1), [0, 0], 10, 1, compiled=False).safe
    run = qc.simulate(CART, qc.SafetyFilter(CART, barrier, nominal=1, period=1), [0, 0], 10)
    assert run.safe and run.infeasible_steps == 0 and run.peak("x") > 9.9


def test_with_uncertainty_it_brakes_for_the_weakest_brake():
    model = qc.Model({"x": "v", "v": "k*u"}, {"u": (-1, 1)}, {"k": 1})
    barrier = qc.BackupBarrier("x <= 10", -1, 10, 0.5, steps=5, margin=0)
    policy = qc.SafetyFilter(model, barrier, nominal=1, uncertainty=qc.Uncertainty({"k": (0.5, 1)}))
    assert policy([0, 3]) == pytest.approx([1 / 6 - 1])


def test_a_start_is_told_what_is_wrong_with_the_prediction():
    assert "lengthen the horizon" in braking(horizon=1).check_start([4, 4])[0]
    assert "terminal set" in braking(horizon=1, terminal="v <= 0").check_start([0, 2])[0]
    assert braking(horizon=3, terminal="v <= 0")([-100, 2]) == pytest.approx([0.5])
    fast = qc.Model({"x": "-50*x + u"}, {"u": (0, 100)})
    assert "too few" in qc.SafetyFilter(fast, qc.BackupBarrier("x <= 1", 0, 5, steps=5)).check_start([0.5])[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("x <= 1", 2, 1), "outside its bounds"),
        (("x <= 1", "u", 1), "cannot use an input"),
        (("x <= 1", {"w": 1}, 1), "unknown input"),
        (("x <= u", 1, 1), "cannot have an input"),
        (("x <= 1", 1, 0), "horizon must be positive"),
        (("x <= 1", 1, 1, [1, 2]), "one gain"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(qc.InputError, match=message):
        qc.SafetyFilter(CART, qc.BackupBarrier(*arguments))
