"""Plans do not depend on the unit of an input, or on bounds that are never met."""

import pytest

import qpcontrol as qc


@pytest.mark.parametrize(("unit", "bound"), [(1, 1e6), (1e-9, None), (1e9, None)])
def test_wide_and_absent_bounds_cost_nothing(unit, bound):
    model = qc.Model({"x": f"1 - u/{unit}"}, inputs={"u": (bound and -bound, bound)})
    # To stay below 1 for 3 units of time, the cheapest input is a constant 2/3.
    for policy in qc.MPC(model, "x <= 1", horizon=6), qc.Optimum(model, "x <= 1"):
        assert policy.start(0.5, end=3).step([0]).u / unit == pytest.approx([2 / 3], rel=1e-3)


@pytest.mark.parametrize(
    ("rate", "bounds", "start"), [("1 + u", (None, None), 0), ("1e5 - w + u", (0, 1), 2e5)], ids=["input", "state"]
)
def test_a_state_that_only_looks_like_a_population_may_go_below_zero(rate, bounds, start):
    model = qc.Model({"x": rate, "w": "0"}, inputs={"u": bounds})
    step = qc.Optimum(model, "x <= 1 - 2*t").start(0.5, end=3).step([0, start])
    assert step.status == "optimal"
    assert step.plan.states[-1, 0] <= -5
