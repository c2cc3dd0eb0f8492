import casadi as ca
import numpy as np
import pytest

import qpcontrol as qc
from qpcontrol.constraints.kinks import pieces
from qpcontrol.modeling.model import Scope

CART = qc.Model({"x": "v", "v": "u"}, inputs={"u": (-50, 50)})


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("1 - abs(x)", 2),
        ("abs(x) - 1", 1),
        ("1 - 3*abs(x) - abs(v - 1)/4", 4),
        ("min(x, v, 2 - x) - 1", 3),
        ("-2*max(abs(x), v) + x", 3),
        ("-0.5*min(x, v)", 1),
        ("1 - v*abs(x)", 1),
    ],
)
def test_a_margin_is_the_least_of_its_pieces(text, count):
    scope = Scope(CART)
    value = scope.bind(text)
    parts = pieces(value)
    assert len(parts) == count
    function = ca.Function("f", [scope.x], [value, ca.mmin(ca.vertcat(*parts))])
    whole, least = function(np.random.default_rng(0).normal(0, 3, (2, 50)))
    np.testing.assert_allclose(least.full(), whole.full(), atol=1e-12)


@pytest.mark.parametrize("limit", ["abs(x) <= 1", "max(x, -x) <= 1"])
def test_a_corner_is_not_crossed_too_fast_to_stop(limit):
    policy = qc.SafetyFilter(CART, qc.Barrier(limit, [1, 2]), nominal=-50)
    apart = qc.SafetyFilter(CART, [qc.Barrier(side, [1, 2]) for side in ("x <= 1", "x >= -1")], nominal=-50)
    assert policy([0.9, 0]) == pytest.approx(apart([0.9, 0]))
    assert qc.simulate(CART, policy, [0.9, 0], duration=8, period=0.01).safe
    assert policy.check_start([0.5, -2])
