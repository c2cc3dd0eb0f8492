import sys

import numpy as np
import pytest

import qpcontrol as qc
from qpcontrol.interop import from_control, to_control
from tests import cases

control = pytest.importorskip("control")


def cart():
    return control.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0, states=["p", "v"], inputs="a", outputs="p")


def test_a_state_space_model_follows_python_controls_own_response():
    random = np.random.default_rng(0)
    system = control.ss(
        random.normal(size=(3, 3)) - np.eye(3), *(random.normal(size=s) for s in ((3, 2), (2, 3), (2, 2)))
    )
    model = from_control(system, (-5, 5))
    assert (model.states, model.inputs, list(model.upper)) == (("x0", "x1", "x2"), ("u0", "u1"), [5, 5])
    run = qc.simulate(model, [1, -2], [1, 0, -1], 2, 0.1, limits={"out": "y1 <= 100"}, tolerance=1e-9)
    truth = control.forced_response(system, run.t, np.outer([1, -2], np.ones(run.t.size)), [1, 0, -1])
    assert np.array([run[name] for name in model.states]) == pytest.approx(truth.states, abs=1e-6)
    assert run.limits["out"].value == pytest.approx(truth.outputs[1], abs=1e-6)


def test_a_transfer_functions_output_can_be_limited():
    model = from_control(control.tf([4], [1, 0.8, 4]), {"u[0]": (-3, 3)})
    policy = qc.SafetyFilter(model, [qc.Barrier("y0 <= 1.1", gains=4)], nominal=1)
    assert qc.simulate(model, policy, [0, 0], 6).safe
    overshoot = np.exp(-np.pi * 0.2 / np.sqrt(1 - 0.2**2))
    free = qc.simulate(model, 1, [0, 0], 6, limits=policy.limits)
    assert [*free.violation.values()] == pytest.approx([(1 + overshoot) / 1.1 - 1], abs=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: from_control(cart().sample(0.1)), "discrete time"),
        (lambda: from_control(control.tf([1, 0, 0], [1, 1])), "cannot turn"),
        (lambda: from_control(to_control(cases.sir())), "NonlinearIOSystem"),
        (lambda: from_control(control.ss(-1, 1, 2, 0, states="p", outputs="p")), "both be named 'p'"),
        (lambda: from_control(cart(), {"b": (0, 1)}), "unknown input"),
        (lambda: to_control(qc.Funnel(cases.sir(), "I", on_at=2, off_at=1)), "period="),
        (lambda: to_control(qc.Optimum(cases.sir()), period=1), "cannot hold"),
        (lambda: to_control(cases.sir(), nominal=True), "only a safety filter"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(qc.InputError, match=message):
        make()


def test_a_filter_closes_the_loop_in_python_control():
    model = from_control(cart(), [(-2, 2)])
    policy = qc.SafetyFilter(model, [qc.Barrier("p <= 1", gains=1.5)], nominal=1)
    parts = [to_control(model), to_control(policy, nominal=True)]
    loop = control.interconnect(parts, inputs="a_nominal", outputs=["p", "status"])
    run = qc.simulate(model, policy, [-1, 0], 5, 0.1, continuous=True)
    response = control.input_output_response(loop, run.t, 1, [-1, 0], solve_ivp_kwargs={"rtol": 1e-7, "atol": 1e-9})
    assert response.outputs[0] == pytest.approx(run["p"], abs=1e-5)
    assert 0.95 < response.outputs[0].max() <= 1
    assert not response.outputs[1].any()


@pytest.mark.parametrize("kind", ["rate limit", "relay", "mpc"])
def test_memory_is_the_discrete_systems_state(kind):
    model = from_control(cart(), (-2, 2))
    policy, duration = {
        "rate limit": (qc.SafetyFilter(model, [qc.Barrier("p <= 1"), qc.RateLimit("a", 1)], nominal=1), 4),
        "relay": (qc.Funnel(model, "v", on_at=0.55, off_at=0.13, on=-1, off=1), 4),
        "mpc": (qc.MPC(model, ["v <= 0.3"], horizon=4, cost="(p - 1)^2 + 0.1*a^2"), 0.4),
    }[kind]
    plant = control.ss(cart().A, cart().B, np.eye(2), 0, inputs="a", outputs=["p", "v"]).sample(0.2)
    loop = control.interconnect([plant, to_control(policy, period=0.2)], inplist=[], outputs=["a", "status"])
    times = np.arange(0, duration - 0.1, 0.2)
    response = control.input_output_response(loop, times, 0, np.append([-1, 0], np.zeros(loop.nstates - 2)))
    controller, x, expected = policy.start(0.2), np.array([-1.0, 0]), []
    for t in times:
        expected.append(controller.step(x, t).u[0])
        x = plant.A @ x + plant.B[:, 0] * expected[-1]
    assert np.ptp(expected) > 0.5
    assert response.outputs[0] == pytest.approx(expected, abs=1e-4)


def test_trouble_is_a_signal_and_no_exception():
    system = to_control(qc.Scenario.load("cruise").policy("cbf-headway"))
    assert list(system.output(0, [], [30, 54])) == [-4855.95, 2]
    assert list(system.output(0, [], [0, 0])) == [0, 3]


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(qc.InputError, match=r"pip install 'qpcontrol\[control\]'"):
        to_control(cases.sir())
