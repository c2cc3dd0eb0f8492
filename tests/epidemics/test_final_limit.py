"""The final-size limit: which models take it, and that each policy keeps it."""

import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import qpcontrol as qc
from qpcontrol.epidemics import FinalSize, VectorSIR, final_size, grouped, seir, sir
from tests import cases

RATES = {"b": 0.5, "g": 0.2, "k": 0.1, "N": 1000}
NEW = "b*(1 - u)*S*I/N"
SIR = {"S": f"-{NEW}", "I": f"{NEW} - g*I", "R": "g*I"}


def written(equations, **parameters):
    return qc.Model(equations, {"u": (0, 1)}, RATES | parameters)


def with_incidence(text):
    return {name: rate.replace(NEW, f"({text})") for name, rate in SIR.items()}


def end(model, x, u):
    """The state after a long time, by SciPy."""
    values = list(model.parameters.values())
    path = solve_ivp(
        lambda t, y: model.dynamics(t, y, u, values).full().ravel(), (0, 3e3), x, "LSODA", rtol=1e-10, atol=1e-12
    )
    return dict(zip(model.states, path.y[:, -1], strict=True))


@pytest.mark.parametrize(
    "model",
    [
        written(SIR),
        written({"S": "(u - 1)*I*(b*S)/N", "I": "I*(b*S/N - u*b*S/N - g)", "R": "2*g*I/2"}),
        written(with_incidence("b*(1 - u)*S*I/(S + I + R)")),
        written(SIR, N="S + I + R"),
        written(SIR, b="2.5*g"),
        written(SIR, b="if(k > 0, 0.5, 0)"),
        written(SIR | {"R": "g*I - k*R^2/(1 + t)"}),
        qc.Model(
            {"S": lambda S, I, u: -5e-4 * (1 - u) * S * I, "I": "5e-4*(1 - u)*S*I - 0.2*I", "R": 0}, {"u": (0, 1)}
        ),
    ],
)
def test_any_spelling_of_sir_gives_the_closed_form(model):
    u = qc.SafetyFilter(model, FinalSize("final(S) >= 900"))([980, 10, 10])
    assert u == pytest.approx([1 - np.log(980 / 900) / (2.5 * 90 / 1000)], abs=1e-12)


@pytest.mark.parametrize(
    ("model", "x", "text", "state", "bound"),
    [
        (seir(beta=0.5, sigma=0.25, gamma=0.2, N=1), [0.98, 0.01, 0.01, 0], "final(S) >= 0.9", "S", 0.9),
        (cases.sihrd(), cases.START_B, "0.7 < final (S)/N", "S", 0.7 * 15e6),
        (cases.sihrd(), cases.START_B, "final(D) <= 200000", "D", 2e5),
        (cases.sihrd(), cases.START_B, "final(N - S) ≤ 0.3*N", "S", 0.7 * 15e6),
        (cases.sihrd(), cases.START_B, "final(D) <= 0.05*final(R)", "D", None),
        (written(SIR | {"C": NEW}), [980, 10, 10, 20], "final(C) <= 100", "C", 100),
        (written(SIR | {"I": f"0.6*{NEW} - g*I", "R": f"0.4*{NEW} + g*I"}), [980, 10, 10], "final(R) <= 99", "R", 99),
    ],
)
def test_the_filters_input_spends_the_limit_exactly(model, x, text, state, bound):
    reached = end(model, x, qc.SafetyFilter(model, FinalSize(text))(x))
    assert reached[state] == pytest.approx(bound or 0.05 * reached["R"], rel=1e-6)


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        (SIR | {"S": f"k*R - {NEW}", "R": "g*I - k*R"}, "S has a term in R, but susceptibles may change only"),
        (SIR | {"S": f"-{NEW} - u*S"}, "S has a term in S,"),
        (SIR | {"S": f"k - {NEW}"}, "S has a term with no state"),
        (SIR | {"I": f"{NEW} - g*I + k"}, "I has a term with no state"),
        (SIR | {"I": f"{NEW} - (g + u)*I"}, "depends on an input"),
        (SIR | {"I": f"{NEW} - g*I - k*I^2"}, r"a term in I\*I"),
        (SIR | {"I": f"{NEW} - g*I + step(I - 1e9)"}, "I is not a sum of linear flows"),
        (SIR | {"I": f"{NEW} - g*min(I, 1e9)"}, "not a sum of linear flows"),
        (SIR | {"I": "b*S*I/N - g*I"}, "I does not receive a fixed share"),
        (SIR | {"I": NEW}, "I never empties"),
        (SIR | {"I": f"{NEW} - g*I + k*R", "R": "-k*I - g*R"}, "a flow into R is negative"),
        (with_incidence("b*(1 - u)*S*I/(N + I)"), "not a sum of linear flows"),
        (with_incidence("b*(1 - u)*S*I/(S + I)"), "not a sum of linear flows"),
        (with_incidence("b*(1 - u)*S*I^1.5"), "not a sum of linear flows"),
        (with_incidence(f"{NEW}*if(t > 1e9, 2, 1)"), "varies in time"),
        (with_incidence("b*(1 - 2*u)*S*I/N"), r"transmission is negative at the input \[1.0\]"),
        (with_incidence("b*S*I/N"), "no input scales transmission"),
        ({"S": "V", "V": "u"}, "no state is lost by infection"),
    ],
)
def test_other_models_are_refused_with_the_reason(equations, message):
    with pytest.raises(qc.InputError, match=f"the limit 'size': .*{message}"):
        qc.SafetyFilter(written(equations), FinalSize("final(S) >= 900", name="size"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("S >= 900", "such as 'final"),
        ("final(S)", r"expected <= or >=.*'final\(S\)'"),
        ("final(S >= 900", r"expected '\)'"),
        ("final(S) == 900", r"'final\(S\) == 900' is an equality"),
        ("final(X) >= 900", "unknown name 'X'"),
        ("final(S) >= 0.9*S", "S stands outside final"),
        ("final(S) >= 900*u", "u changes during a run"),
        ("final(share) >= 0.9", "share changes during a run"),
        ("final(I) <= 10", "no input can reach it"),
        ("final(S) <= 900", "asks for more infections"),
        ("final(S)^2 >= 900", "linear in the final values"),
        ("final(S) + step(final(S) - 1) >= 900", "linear in the final values"),
    ],
)
def test_bad_limits_are_refused(text, message):
    with pytest.raises(qc.InputError, match=message):
        qc.SafetyFilter(written(SIR, share="S/N"), FinalSize(text))


def test_matrices_of_a_model_that_divides_by_its_total_need_a_state():
    model = written(SIR, N="S + I + R")
    with pytest.raises(qc.InputError, match="give a state"):
        VectorSIR.of(model)
    assert VectorSIR.of(model, x=[980, 10, 10]).T.item() == pytest.approx(5e-4)


@pytest.mark.parametrize("solver", ["interval", "daqp", "osqp", "highs"])
def test_the_lp_takes_the_stricter_of_barrier_and_final_size(sihrd, solver):
    for most in (2e5, 6e5):
        limits = [cases.barriers_b()[0], FinalSize(f"final(D) <= {most}")]
        needed = brentq(lambda u, most=most: final_size(sihrd, cases.START_B, u)["D"] - most, 0, 1)
        u = qc.SafetyFilter(sihrd, limits, minimize="u", solver=solver)(cases.START_B)
        assert u == pytest.approx([max(needed, cases.closed_forms_b(cases.START_B)[0])], abs=1e-6)


def test_a_goal_that_is_lost_is_infeasible_although_z_is_positive():
    policy = qc.SafetyFilter(written(SIR), FinalSize("final(S) >= 900", name="size"))
    assert np.log(850 / 900) - 2.5e-3 * (850 - 900 + 1) > 0
    step = policy.solve([850, 1, 149])
    assert (step.status, step.u.tolist()) == ("infeasible", [1])
    assert "size" in step.conflict
    assert "lost at the start" in policy.check_start([850, 1, 149])[0]
    assert policy.with_parameters({"size.bound": -1})([850, 1, 149]).tolist() == [0]
    soft = qc.SafetyFilter(written(SIR), FinalSize("final(S) >= 900", penalty=10))
    assert soft.solve([850, 1, 149]).status == "relaxed"


@pytest.mark.parametrize("unit", [1, 33e6])
@pytest.mark.parametrize("compiled", [True, False])
def test_a_spent_budget_stays_feasible_for_good(unit, compiled):
    model = sir(beta=0.5, gamma=0.2, N=unit)
    policy = pickle.loads(pickle.dumps(qc.SafetyFilter(model, FinalSize("final(S) >= 0.9*N"))))
    run = qc.simulate(model, policy, unit * np.array([0.93, 0.02, 0.05]), 3000, 5, compiled=compiled)
    assert run.route == ("compiled" if compiled else "general")
    assert run.safe and run.infeasible_steps == 0
    assert run.final("S") == pytest.approx(0.9 * unit, rel=1e-8)


def test_the_limit_holds_for_every_transmission_rate_of_an_uncertainty():
    model, x = written(SIR), [980, 10, 10]
    u = qc.SafetyFilter(model, FinalSize("final(S) >= 900"), uncertainty=qc.Uncertainty({"b": (0.4, 0.6)}))(x)
    assert end(model.with_parameters(b=0.6), x, u)["S"] == pytest.approx(900, rel=1e-6)


def test_a_run_is_judged_on_where_it_leads():
    model, limits = written(SIR), [FinalSize("final(S) >= 900", name="size")]
    run = qc.simulate(model, 0.3, [980, 10, 10], 5, 1, limits=limits)
    assert run.final("S") > 900
    assert run.violation["size"] == pytest.approx(1 - end(model, [980, 10, 10], 0.3)["S"] / 900, rel=1e-6)
    runs = qc.simulate_many(model, 0.3, [[980, 10, 10], [901, 0, 99]], 5, 1, limits=limits)
    assert runs.violation["size"] == pytest.approx([run.violation["size"], 0], rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_for_several_groups_the_rows_are_safe_and_exact_for_equal_inputs(seed):
    random = np.random.default_rng(seed)
    sizes = dict(zip("abc", 10 ** random.uniform(4, 7, 3), strict=True))
    contacts = np.diag(random.uniform(1, 3, 3)) + np.roll(np.eye(3), 1, 0) * 10 ** random.uniform(-3, 0.5, 3)
    model = grouped("sir", sizes, contacts, beta=0.3, gamma=0.2)
    share = random.uniform(0.6, 0.99)
    policy = qc.SafetyFilter(model, FinalSize(f"final(S_b) >= {share}*N_b"))
    for _ in range(5):
        x = np.ravel([[size, size * 10 ** random.uniform(-9, -3), 0] for size in sizes.values()])
        assert final_size(model, x, policy(x))["S_b"] / sizes["b"] == pytest.approx(share, abs=1e-6)
        assert final_size(model, x, policy(x, nominal=random.random(3)))["S_b"] / sizes["b"] >= share - 1e-8


def test_several_groups_report_a_limit_that_the_bounds_cannot_keep():
    free = grouped("sir", {"a": 1, "b": 1}, [[2, 1], [1, 1]], beta=0.2, gamma=0.2)
    model = qc.Model(free.equations, {"u_a": (0, 0.2), "u_b": (0, 0.2)}, free.parameters)
    step = qc.SafetyFilter(model, FinalSize("final(S_a + S_b) >= 1.8")).solve([1, 1e-3, 0, 1, 0, 0])
    assert step.status == "infeasible"
    assert step.u == pytest.approx([0.2, 0.2])


def test_mpc_ends_each_plan_where_the_last_input_keeps_the_limit():
    model, x = written(SIR), [980, 10, 10]
    limits = [FinalSize("final(S) >= 900"), "I <= 12"]
    plan = qc.MPC(model, limits, horizon=10, period=2).solve(x).plan
    assert end(model, plan.states[-1], plan.inputs[-1])["S"] == pytest.approx(900, abs=0.5)
    assert end(model, x, plan.inputs[0])["S"] < 900
    run = qc.simulate(model, qc.MPC(model, limits, horizon=10), x, 100, 2)
    assert run.safe and run.infeasible_steps + run.failed_steps == 0
    first = qc.MPC(model, limits[0], horizon=10, period=2, barriers=True)(x)
    assert end(model, x, first)["S"] >= 900 - 1e-3


def test_mpc_shares_the_effort_among_groups():
    model, x = grouped("sir", {"a": 3, "b": 1}, [[2, 0.3], [0.9, 1]], beta=0.2, gamma=0.2), [3, 5e-3, 0, 1, 0, 0]
    plan = qc.MPC(model, FinalSize("final(S_b) >= 0.9"), horizon=5, period=4).solve(x).plan
    assert end(model, plan.states[-1], plan.inputs[-1])["S_b"] == pytest.approx(0.9, abs=1e-3)


def test_a_scenario_with_equations_takes_the_limit():
    tables = {
        "version": 1,
        "model": {"equations": SIR, "inputs": {"u": [0, 1]}, "parameters": RATES},
        "initial": {"S": 980, "I": 10, "R": 10},
        "limits": {"size": "final(S) >= 900", "peak": "I <= 30"},
        "simulation": {"duration": 60, "period": 2},
        "policies": {
            "qp": {"type": "cbf"},
            "lp": {"type": "cbf", "minimize": "u"},
            "mpc": {"type": "mpc", "horizon": 8},
            "none": {"type": "schedule"},
        },
    }
    scenario = qc.Scenario(tables)
    assert [scenario.run(name).violation["size"] > 0 for name in tables["policies"]] == [False, False, False, True]
    with pytest.raises(qc.InputError, match=r"limits\.size: .*not of the vectorised SIR class"):
        scenario.with_values({"model.equations.S": f"k*R - {NEW}"})
