import numpy as np
import pytest

import qpcontrol as qc
from qpcontrol.analysis.input_to_state import check_input_error, enlarged_limits, input_error
from tests import cases

LINE = qc.Model({"x": "2*u"}, {"u": (-50, 50)})


def pushing(*gains, model=LINE, **options):
    return qc.SafetyFilter(model, [qc.Barrier("x <= 1", gains=list(gains), name="wall", **options)], nominal=5)


@pytest.mark.parametrize(("gain", "amount"), [(0.5, 0.4), ("h^3", 0.2 ** (1 / 3)), ("2*sqrt(h)", 0.01)])
def test_the_worst_error_reaches_the_enlarged_set_and_no_further(gain, amount):
    check = check_input_error(pushing(gain), 0.1, [0.0], 40)["wall"]
    assert (check.enlarged.amount, check.enlarged.bound) == pytest.approx((amount, 1 + amount))
    assert check.excess == pytest.approx(amount, rel=1e-3)
    assert check.inside and not check.voids and not check.run.safe


def test_a_higher_order_barrier_divides_by_every_gain():
    policy = pushing(0.5, 2, model=qc.Model({"x": "v", "v": "3*u"}, {"u": (-50, 50)}))
    check = check_input_error(policy, 0.1, [0, 0], 40)["wall"]
    assert check.enlarged.depths == pytest.approx((0.3, 0.15, 0.3))
    assert check.excess == pytest.approx(0.3, rel=1e-4) and check.inside
    assert enlarged_limits(policy.with_parameters({"wall.gain2": 4}), 0.1, {})["wall"].amount == pytest.approx(0.15)


def test_several_inputs_add_their_errors_and_a_lower_limit_moves_down():
    model = qc.Model({"x": "a - 2*b"}, {"a": (-9, 9), "b": (-9, 9)})
    policy = qc.SafetyFilter(model, [qc.Barrier("x >= 3", gains=2, name="floor")], nominal=[-1, 1])
    check = check_input_error(policy, {"a": 0.1, "b": 0.2}, [4], 10)["floor"]
    assert check.enlarged.bound == pytest.approx(2.75)
    assert check.run.final("x") == pytest.approx(2.75, rel=1e-5) and check.inside


def test_theorem_4_on_the_sir_model():
    policy = cases.filter_a()
    over_box = enlarged_limits(policy, 0.01, {"S": (0, 31e6), "I": (0, 2.4e5)})["infected"]
    assert over_box.amount == pytest.approx(0.01 / 0.02 * 0.33 * 31e6 * 2.4e5 / 33e6)
    assert over_box.bound < 2.4e5
    check = check_input_error(policy, 0.01, cases.START_A, 600)["infected"]
    # The coupling changes along the run, and the theorem needs its supremum.
    assert check.enlarged.amount == pytest.approx(0.5 * check.run.peak("beta*S*I/N"))
    assert 2e5 < check.run.peak("I") <= check.enlarged.bound <= over_box.bound


def test_a_given_disturbance_is_cut_to_its_bound(sihrd):
    checks = check_input_error(cases.filter_b(), 0.02, cases.START_B, 200, disturbance="-1 + sin(t/9)")
    assert set(checks) == {"hospital", "deaths"} and all(check.inside for check in checks.values())
    assert input_error(cases.filter_b(), checks["deaths"].run) == pytest.approx([0.02], rel=1e-2)


def test_the_error_that_a_delay_causes_bounds_its_overshoot(sir):
    policy = cases.filter_a(0.2)
    run = qc.simulate(sir, policy, cases.START_A, 100, measurement_delay=11)
    error = input_error(policy, run)
    assert 2e5 < run.peak("I") <= enlarged_limits(policy, error, run)["infected"].bound
    assert input_error(policy, qc.simulate(sir, policy, cases.START_A, 50)) < 1e-3 < error


def test_a_supremum_inside_the_box_and_a_gain_that_levels_off():
    model = qc.Model({"x": "(2 - (x - 0.3)^2)*u"}, {"u": (-50, 50)})
    assert enlarged_limits(pushing(1, model=model), 0.1, {"x": (-1, 1)})["wall"].amount == pytest.approx(0.2, rel=1e-8)
    assert enlarged_limits(pushing("tanh(h)"), 1, {})["wall"].amount == np.inf
    assert enlarged_limits(pushing(1), 0, {})["wall"].bound == 1


def test_unmet_conditions_are_reported():
    drifting = qc.Model({"x": "2 + u"}, {"u": (-1, 1)})
    check = check_input_error(pushing(1, model=drifting), 0.1, [0], 5)["wall"]
    assert not check.inside and "could not meet" in check.voids[0]
    check = check_input_error(pushing(1), 0.1, [2], 5)["wall"]
    assert not check.inside and "start is outside" in check.voids[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: (cases.filter_a(), 0.1, {"S": (0, 1)}), "depends on I"),
        (lambda: (cases.filter_a(), 0.1, {"S": (0, 1), "I": (2, 1)}), "crossed"),
        (lambda: (cases.filter_a(), 0.1, {"Q": (0, 1)}), "unknown state"),
        (lambda: (cases.filter_a(), -0.1, {}), "zero or more"),
        (lambda: (cases.filter_a(), 0.1, qc.simulate(LINE, 0, [0], 1)), "another model"),
        (lambda: (pushing(1, penalty=5), 0.1, {}), "no hard barrier"),
        (lambda: (qc.Schedule(LINE, 0), 0.1, {}), "SafetyFilter"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(qc.InputError, match=message):
        enlarged_limits(*arguments())
