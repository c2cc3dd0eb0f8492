import numpy as np
import pytest

import qpcontrol as qc
from tests import cases

SOLVERS = ["interval", "daqp", "osqp", "cvxpy"]
CROWDED = np.array([12e6, 5e4, 3.9e4, 2.8e6, 1.05e5])
LINE = qc.Model({"x": "u"}, {"u": (-1, 1)})
DRIFT = qc.Model({"x": "2 + u"}, {"u": (-1, 1)})


def outcome(policy, x):
    step = policy.solve(x)
    return pytest.approx(step.u[0], abs=1e-7), step.status


def squeezed(solver, left, right):
    """At x = 0 the barriers ask for u >= 0.6 and u <= -0.2."""
    barriers = [qc.Barrier("x >= 0.6", name="left", **left), qc.Barrier("1000*x <= -200", name="right", **right)]
    return qc.SafetyFilter(LINE, barriers, solver=solver, **({"maximize": "0.5*u"} if solver == "highs" else {}))


@pytest.mark.parametrize("solver", [*SOLVERS, "highs"])
@pytest.mark.parametrize(
    ("left", "right", "expected"),
    [
        ({}, {}, (0.2, "infeasible")),
        ({"priority": 2}, {"priority": 1}, (0.6, "infeasible")),
        ({"priority": 1}, {"priority": 2}, (-0.2, "infeasible")),
        ({"slack": "worst"}, {"slack": "worst"}, (0.2, "relaxed")),
        ({"slack": "worst"}, {}, (-0.2, "relaxed")),
        ({"slack": "worst"}, {"penalty": 1e3}, (0.6, "relaxed")),
        ({"penalty": 10}, {"penalty": 20}, (-0.2, "relaxed")),
        ({}, {"penalty": 1e3, "slack": "quadratic"}, (0.6, "relaxed")),
    ],
)
def test_each_way_out_of_a_conflict_with_every_solver(solver, left, right, expected):
    assert outcome(squeezed(solver, left, right), [0]) == expected


def test_a_step_tells_its_slack():
    step = squeezed("auto", {"slack": "worst"}, {"slack": "worst"}).solve([0])
    assert step.slack == pytest.approx({"left": 0.2, "right": 0.2})
    assert (step.conflict, step.certificate, step.remedies) == ((), None, {})


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("unit", [1, 1e6])
def test_optimal_decay_equals_its_closed_form(solver, unit):
    barrier = qc.Barrier(f"{unit}*x <= {unit}", 0.5, slack="decay", penalty=3, largest_factor=50, name="wall")
    policy = qc.SafetyFilter(DRIFT, barrier, solver=solver)
    assert outcome(policy, [-9]) == (0, "optimal")
    # Minimise (u/2)² + 3(ω - 1)² with 2 + u = ω·h/2, for h = 2.
    step = policy.solve([-1])
    assert (step.u[0], step.status, step.slack) == (pytest.approx(-12 / 13), "relaxed", {"wall": pytest.approx(1 / 13)})
    # The plain barrier is infeasible from h = 2 down, and this one from h = 2/50 down.
    assert outcome(policy, [1 - 0.041]) == (-1, "relaxed")
    for x in (1 - 0.039, 1 - 1e-12, 1, 2):
        assert outcome(policy, [x]) == (-1, "infeasible")
        assert policy.solve([x]).conflict == ("wall", "u.lower")


@pytest.mark.parametrize("solver", ["daqp", "osqp", "cvxpy", "highs"])
def test_optimal_decay_makes_sihrd_feasible(sihrd, solver):
    barrier = qc.Barrier("H <= 40000", [0.018, 0.014], slack="decay", penalty=10)
    options = {"minimize": "u"} if solver == "highs" else {}
    exact, other = (qc.SafetyFilter(sihrd, barrier, solver=name, **options) for name in ("interval", solver))
    assert exact.solve(CROWDED).status == "relaxed"
    for x in [CROWDED, [12e6, 0, 100, 0, 0], [12e6, 1e-200, 100, 0, 0], *cases.random_states_b(10)]:
        assert outcome(other, x) == (exact.solve(x).u[0], exact.solve(x).status)


@pytest.mark.parametrize("unit", [1, 1 / 15e6])
def test_the_explanation_for_sihrd(unit):
    step, needed = cases.filter_b(unit).solve(CROWDED * unit), cases.closed_forms_b(CROWDED)[0]
    assert needed == pytest.approx(1.24753, abs=1e-5)
    assert step.conflict == step.certificate.names == ("hospital", "u.upper") and step.certificate.verify()
    assert step.margin == pytest.approx(1 - needed)
    assert step.remedies["u.upper"].needed == pytest.approx(needed)
    beds = (needed - 1) * 0.03 * 0.53 * 12e6 * 5e4 / 15e6 / (0.018 * 0.014)
    assert step.remedies["hospital"].change == pytest.approx(beds * unit)
    assert str(step.remedies["u.upper"]) == "raise u.upper from 1 to 1.24753"


def test_each_remedy_is_enough_and_none_is_too_much():
    def build(cap=0.5, floor=3.0, lower=-1.0, total=0.0, rate=1.5):
        model = qc.Model({"x": "a - 1", "y": "b"}, {"a": (-1, 1), "b": (lower, 1)}, {"floor": floor})
        constraints = [
            qc.Barrier("x >= floor", "h + h^3", name="floor"),
            qc.InputConstraint(f"a + b <= -0.5 + {total!r}", name="total"),
            qc.Barrier(f"y <= {cap!r}", name="cap"),
            qc.RateLimit("a", rate),
        ]
        return qc.SafetyFilter(model, constraints).solve([3.2, 0], previous=[0, 0], period=1)

    assert set(build().remedies) == {"floor", "total", "b.lower"}
    assert set(build(total=1, rate=0.5).remedies) == {"floor", "a.rate"}
    for name, key in {"floor": "floor", "total": "total", "b.lower": "lower", "a.rate": "rate"}.items():
        given = {"total": 1, "rate": 0.5} if key == "rate" else {}
        remedy = build(**given).remedies[name]
        assert build(**given | {key: remedy.needed}).status == "optimal"
        assert build(**given | {key: remedy.needed - 1e-5 * remedy.change}).status == "infeasible"


def test_two_separate_conflicts_have_no_single_remedy():
    model = qc.Model({"x": "2 + a", "y": "2 + b"}, {"a": (-1, 1), "b": (-1, 1)})
    step = qc.SafetyFilter(model, [qc.Barrier("x <= 0.1"), qc.Barrier("y <= 0.1")]).solve([0, 0])
    assert (len(step.conflict), step.remedies) == (2, {})


def test_a_step_keeps_the_parameters_that_it_was_made_with():
    policy = qc.SafetyFilter(DRIFT, qc.Barrier("x <= 0.5", name="wall"))
    policy.parameters["wall.bound"] = 0.25
    step = policy.solve([0])
    policy.parameters["wall.bound"] = 7
    assert (step.remedies["wall"].present, step.remedies["wall"].needed) == pytest.approx((0.25, 1))


def test_a_run_shows_trouble_coming():
    policy = qc.SafetyFilter(DRIFT, qc.Barrier("x <= 10", 0.5, name="wall"))
    run = qc.simulate(DRIFT, policy, [0], 7, 0.25)
    found, room = policy.diagnose(run.decisions), 0.5 * (10 - run.decisions.x[:, 0])
    assert found.t == pytest.approx(run.t[:-1])
    assert found.margin == pytest.approx(np.minimum((room - 1) / 2, 1))
    assert (found.margin < 0).sum() == run.infeasible_steps > 0
    assert found.multipliers["wall"] == pytest.approx(np.where(room < 1, np.nan, np.maximum(2 - room, 0)), nan_ok=True)


@pytest.mark.parametrize("solver", ["auto", "daqp"])
def test_a_conflict_is_named_however_wide_the_bounds(solver):
    model = qc.Model({"x": "1 - u"}, inputs={"u": (0, 1e10)})
    limits = [qc.Barrier("x <= 1", name="below"), qc.Barrier("x >= 1.5", name="above")]
    step = qc.SafetyFilter(model, limits, solver=solver).solve([1])
    assert (step.status, set(step.conflict)) == ("infeasible", {"below", "above"})
    assert step.certificate.verify()
