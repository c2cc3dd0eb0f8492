"""Machine code against CasADi's own evaluation."""

import casadi as ca
import numpy as np
import pytest
from scipy.special import erfinv

from qpcontrol.modeling.evaluate import evaluate_many
from qpcontrol.native.kernel import Kernel
from qpcontrol.native.lowering import SMOOTH

ONE = "exp expm1 log log1p sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf fabs sign floor ceil"
TWO = "plus minus times rdivide power fmin fmax atan2 hypot fmod remainder copysign lt le eq ne logic_and logic_or"
UNARY = [*(getattr(ca, name) for name in ONE.split()), ca.logic_not, lambda a: -a, lambda a: a * a, lambda a: 1 / a]
BINARY = [*(getattr(ca, name) for name in TWO.split()), lambda a, b: ca.if_else(a, b, 2 * a), lambda a, b: a**2.5 + b]
SPECIAL = [0.0, -0.0, 1, -1, 0.3, -0.999, 2.5, -7, 1e-310, 1e300, np.inf, -np.inf, np.nan, 3, 0.5, 40]
POINTS = np.array(np.meshgrid(SPECIAL, SPECIAL)).reshape(2, -1)


def both(build, lanes, exact, points=POINTS):
    x, count = ca.SX.sym("x", 2), points.shape[1]
    function = ca.Function("f", [x], [ca.densify(ca.vertcat(*build(x[0], x[1])))])
    k, results = Kernel(lanes, exact=exact), np.zeros((function.numel_out(0), count))
    with k.count(count, step=lanes) as first:
        values = function(k.load("points", first, 2, stride=count, access="next", kind=SMOOTH))
        k.store("results", first, values, stride=count, access="next")
    k.compile(thorough=not exact).bind({"points": points, "results": results}).run()
    return results, evaluate_many(function, count, points.T)[0].T


@pytest.mark.parametrize(("lanes", "exact"), [(1, True), (4, False)])
def test_every_operation_on_special_values(lanes, exact):
    ours, theirs = both(lambda a, b: [*(f(a) for f in UNARY), *(f(a, b) for f in BINARY)], lanes, exact)
    np.testing.assert_allclose(ours, theirs, rtol=1e-14)


def test_the_inverse_error_function():
    (ours,), _ = both(lambda a, b: [ca.erfinv(a)], 2, False)
    np.testing.assert_allclose(ours, erfinv(POINTS[0]), rtol=1e-12, atol=1e-300)


@pytest.mark.parametrize("seed", range(4))
def test_random_expressions(seed):
    random = np.random.default_rng(seed)

    def build(*terms):
        terms = list(terms)
        for _ in range(60):
            a, b = (terms[index] for index in random.integers(len(terms), size=2))
            terms.append(random.choice(UNARY)(a) if random.random() < 0.3 else random.choice(BINARY)(a, b))
        return terms

    points = np.hstack([random.normal(size=(2, 256)), POINTS[:, (POINTS != 0).all(axis=0)]])
    np.testing.assert_allclose(*both(build, 1, True, np.ascontiguousarray(points)), rtol=1e-12)
