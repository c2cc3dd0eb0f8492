import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import qpcontrol as qc
from tests import cases
from tests.cases import START_A, START_B

SOLVERS = ["interval", "daqp", "osqp", "cvxpy"]
CROWDED = np.array([12e6, 5e4, 3.9e4, 2.8e6, 1.05e5])


@pytest.fixture(scope="module", params=[*SOLVERS, "highs"])
def build(request):
    """Builds case B's filter. HiGHS gets the LP for the least input, which has the same answer."""
    options = {"minimize": "u"} if request.param == "highs" else {}
    return lambda unit=1.0: cases.filter_b(unit, solver=request.param, **options)


@pytest.fixture(scope="module")
def policy(build):
    return build()


def cart(bounds=(-1, 1), **parameters):
    return qc.Model({"x": "v", "v": "u"}, {"u": bounds}, parameters)


def plane():
    return qc.Model({"x": "a", "y": "b"}, {"a": (-1, 1), "b": (-1, 1)})


def test_the_qp_equals_the_closed_form_for_infections():
    policy = cases.filter_a()
    for S, I in np.random.default_rng(0).uniform([1e6, 1], [33e6, 2e5], (200, 2)):
        expected = max(0, 1 - (0.02 * (2e5 - I) + 0.2 * I) / (0.33 * S * I / 33e6))
        assert policy([S, I, 0]) == pytest.approx([expected], abs=1e-12)


@pytest.mark.parametrize("which", [0, 1])
def test_the_qp_equals_the_closed_forms_for_hospital_and_deaths(sihrd, which):
    policy = qc.SafetyFilter(sihrd, cases.barriers_b()[which])
    for x in cases.random_states_b(200):
        expected, step = cases.closed_forms_b(x)[which], policy.solve(x)
        assert step.u == pytest.approx([np.clip(expected, 0, 1)], abs=1e-12)
        assert step.status == ("infeasible" if expected > 1 else "optimal")


@pytest.mark.parametrize("unit", [1, 1 / 15e6])
def test_every_solver_gives_the_closed_form_in_people_and_in_fractions(build, unit):
    policy = build(unit)
    for x in [START_B, CROWDED, *cases.random_states_b(25, seed=1)]:
        expected, step = max(cases.closed_forms_b(x)), policy.solve(x * unit)
        assert step.u == pytest.approx([np.clip(expected, 0, 1)], abs=1e-8)
        assert step.status == ("infeasible" if expected > 1 else "optimal")
        assert step.status == "infeasible" or step.solver.startswith(policy.solver)


def test_every_solver_agrees_with_many_inputs():
    states = cases.robots(4)[1] * np.random.default_rng(0).uniform(0.25, 0.5, (8, 8))
    policies = [cases.robots(4, solver=name)[0] for name in SOLVERS[1:]]
    first, *others = ([policy.solve(x).u for x in states] for policy in policies)
    assert any(policies[0].solve(x).active for x in states)
    for other in others:
        assert np.array(other) == pytest.approx(np.array(first), abs=1e-7)


@pytest.mark.parametrize("infected", [1e-3, 1e-30, 1e-300, 0])
def test_vanishing_authority(policy, infected):
    assert policy([12e6, infected, 100, 0, 0]) == [0]
    step = policy.solve([12e6, infected, 100, 0, 5e5])
    assert step.status == "infeasible" and "deaths" in step.conflict and 0 <= step.u[0] <= 1


def test_rows_that_are_zero_at_first_and_a_good_step_after_an_infeasible_one(build):
    controller = build().start(1.0)
    for x, u, status in [(START_B * [1, 0, 0, 1, 1], 0, "optimal"), (CROWDED, 1, "infeasible")]:
        step = controller.step(x)
        assert (step.u[0], step.status) == (u, status)
        assert controller.step(START_B).u == pytest.approx([0.593541], abs=1e-6)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("kind", [list, np.array])
def test_a_state_that_is_no_number(policy, bad, kind):
    with pytest.raises(qc.InputError, match="the state R"):
        policy(kind([12e6, 1e5, 3e4, bad, 0]))
    assert policy(START_B) == pytest.approx([0.593541], abs=1e-6)


def test_a_used_policy_and_its_step_pickle(policy):
    step = policy.solve(CROWDED)
    assert pickle.loads(pickle.dumps(policy))(START_B) == pytest.approx(policy(START_B), abs=1e-9)
    copy = pickle.loads(pickle.dumps(step))
    assert (copy.conflict, list(copy.remedies)) == (("hospital", "u.upper"), ["hospital", "u.upper"])


def test_two_runs_are_identical(policy, sihrd):
    first = qc.simulate(sihrd, policy, START_B, 15, 1, compiled=False)
    policy.solve(CROWDED)
    assert np.array_equal(qc.simulate(sihrd, policy, START_B, 15, 1, compiled=False)["u"], first["u"])


def test_threads_share_a_policy():
    policy, states = cases.filter_b(solver="daqp"), cases.random_states_b(200)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda x: policy.solve(x).u[0], states))
    assert found == pytest.approx([np.clip(max(cases.closed_forms_b(x)), 0, 1) for x in states], abs=1e-9)


def test_an_infeasible_call_raises_with_the_step(policy):
    with pytest.raises(qc.InfeasibleError, match="hospital, u.upper") as caught:
        policy(CROWDED)
    assert caught.value.step.u == [1]


def test_a_third_order_barrier_with_gains_innermost_first():
    chain = qc.Model({"x": "v", "v": "a", "a": "u"}, {"u": None})
    policy = qc.SafetyFilter(chain, qc.Barrier("x >= 1", [1, 2, 3]), nominal=-100)
    # (s + 1)(s + 2)(s + 3) = s³ + 6s² + 11s + 6
    assert policy([2, -0.5, 0.25]) == pytest.approx([-(6 * 0.25 - 11 * 0.5 + 6)])


def test_a_tiny_coupling_is_a_coupling():
    model = qc.Model({"x": "v + 1e-10*u", "v": "u"}, {"u": None})
    assert qc.SafetyFilter(model, qc.Barrier("x <= 1", 2), nominal=1e12)([0, 1]) == pytest.approx([1e10])


@pytest.mark.parametrize("gain", ["2*h^3", lambda h: 2 * h**3])
def test_a_class_k_function(gain):
    policy = qc.SafetyFilter(plane(), qc.Barrier("x <= 1", gain), nominal=[1, 0.5])
    assert policy([0.5, 0]) == pytest.approx([0.25, 0.5])


def test_a_limit_that_moves_and_parameters_that_change():
    policy = qc.SafetyFilter(plane(), qc.Barrier("x <= 1 - t/4", 0.5, name="wall"), nominal=[1, 0])
    assert policy([0, 0], t=2) == pytest.approx([0, 0])
    policy.parameters["wall.gain1"] = 2
    assert policy([0, 0], t=2) == pytest.approx([0.75, 0])
    assert policy.with_parameters({"nominal.b": 0.5})([0, 0], t=2) == pytest.approx([0.75, 0.5])
    assert policy([0, 0], t=2, nominal=[0, -1]) == pytest.approx([0, -1])


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_weights_input_constraints_and_a_linear_objective(solver):
    total = qc.InputConstraint("a + b == 1")
    assert qc.SafetyFilter(plane(), total, weights=[1, 3], solver=solver)([0, 0]) == pytest.approx([0.75, 0.25])
    assert qc.SafetyFilter(plane(), total, weights=[[2, 1], [1, 4]], solver=solver)([0, 0]) == pytest.approx(
        [0.75, 0.25]
    )
    policy = qc.SafetyFilter(plane(), [total, qc.Barrier("x <= 0.4")], maximize="2*a + b", solver=solver)
    assert policy([0, 0]) == pytest.approx([0.4, 0.6])


def test_a_rate_limit_outranks_a_barrier(sir):
    policy = qc.SafetyFilter(sir, [qc.Barrier("I <= 200e3", 0.02, name="infected"), qc.RateLimit("u", 0.1)])
    controller = policy.start(2.0)
    first, second = controller.step(START_A), controller.step(START_A)
    assert (first.u[0], set(first.conflict)) == (pytest.approx(0.2), {"infected", "u.rate"})
    assert (second.u[0], second.status) == (pytest.approx(0.30205, abs=1e-5), "optimal")
    with pytest.raises(qc.InputError, match="previous="):
        policy(START_A)


def test_a_lyapunov_goal_yields_to_a_barrier():
    goal = qc.Lyapunov("(x - 2)^2", 0.5, penalty=None)
    assert qc.SafetyFilter(plane(), goal)([0, 0]) == pytest.approx([0.5, 0])
    step = qc.SafetyFilter(plane(), [qc.Lyapunov("(x - 2)^2", 0.5), qc.Barrier("x <= 0.1")]).solve([0, 0])
    assert (step.u.tolist(), step.status) == (pytest.approx([0.1, 0]), "relaxed")


def test_a_start_outside_the_sets_names_the_gain_that_admits_it():
    policy = qc.SafetyFilter(cart(), qc.Barrier("x <= 1", 1, name="wall"))
    assert policy.check_start([0, 0.5]) == []
    assert "gain 1 of 3 or more" in policy.check_start([0, 3])[0]
    assert policy.with_parameters({"wall.gain1": 3}).check_start([0, 3]) == []
    assert "no gain admits it" in policy.check_start([2, 0])[0]
    with pytest.warns(qc.SafetyWarning, match="higher-order set 1"):
        qc.simulate(cart(), policy, [0, 3], 0.1, 0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qc.SafetyFilter(qc.Model({"x": "u^2"}, {"u": None})), "not affine"),
        (lambda: qc.SafetyFilter(qc.Model({"x": "u", "y": "-y"}, {"u": None}), qc.Barrier("y <= 1")), "no input can"),
        (lambda: qc.SafetyFilter(cart(), qc.Barrier("x <= 1", [1, 2, 3])), "relative degree 2"),
        (lambda: qc.SafetyFilter(cart(), qc.Barrier("x <= 1", "1 + h")), "no class-K"),
        (lambda: qc.SafetyFilter(cart(), [qc.Barrier("x <= 1")] * 2), "two constraints"),
        (lambda: qc.SafetyFilter(cart(), "x <= 1"), "expected a constraint"),
        (lambda: qc.SafetyFilter(cart(), solver="highs"), "only LPs"),
        (lambda: qc.SafetyFilter(plane(), solver="interval"), "one input"),
        (lambda: qc.SafetyFilter(plane(), weights=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: qc.SafetyFilter(cart(), maximize="u^2"), "linear"),
        (lambda: qc.SafetyFilter(cart(), period=0), "period must be positive"),
        (lambda: qc.SafetyFilter(cart(), qc.Barrier("u <= x", slack="decay")), "no gain"),
        (lambda: qc.SafetyFilter(cart(), qc.Barrier("v <= sqrt(x)"))([-1, 0]), "not finite"),
        (lambda: qc.Barrier("x <= 1", penalty=1, priority=1), "not both"),
        (lambda: qc.Barrier("x <= 1", penalty=1, slack="worst"), "takes no penalty"),
        (lambda: qc.Barrier("x <= 1", slack="decay", largest_factor=0.5), "1 or more"),
        (lambda: qc.InputConstraint("u <= 1", slack="decay"), "kind of slack"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(qc.InputError, match=message):
        make()
