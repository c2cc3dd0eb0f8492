"""MPC with a horizon of 60 days on SIHRD: the mean time of a step over a year, after the first, on one plant."""

import warnings
from time import perf_counter

import numpy as np

import qpcontrol as qc
from benchmarks import ours
from benchmarks import problems as p
from benchmarks.timing import Row, faster

HORIZON = 60
LIMITS = [f"H <= {p.BOUNDS[0]}", f"D <= {p.BOUNDS[1]}"]


def measure() -> list[Row]:
    plant = ours.sihrd_filter().model
    years = np.array([[_year(plant, step) for step in (_with_ours(plant), _with_do_mpc())] for _ in range(3)])
    milliseconds, costs = years.min(axis=0).T.tolist()
    np.testing.assert_allclose(*costs, rtol=5e-3)
    return [faster("MPC step, horizon 60, against do-mpc", *milliseconds, "ms", 4)]


def _year(plant, step):
    """The mean milliseconds of a step, and the closed-loop cost."""
    times = []

    def timed(t, x):
        began = perf_counter()
        u = step(t, x)
        times.append(perf_counter() - began)
        return u

    run = qc.simulate(plant, timed, p.START, p.DAYS, 1.0, limits=LIMITS)
    assert max(run.violation.values()) < 1e-3
    return 1e3 * np.mean(times[1:]), run.cost


def _with_ours(plant):
    controller = qc.MPC(plant, LIMITS, horizon=HORIZON).start(1.0)
    return lambda t, x: controller.step(x, t).accepted()


def _with_do_mpc():
    """do-mpc on a scaled discrete model with one RK4 step, which is quicker than its collocation, and warm starts."""
    import casadi as ca

    with warnings.catch_warnings(action="ignore"):
        import do_mpc

    model = do_mpc.model.Model("discrete", "SX")
    x, u = model.set_variable("_x", "x", (5, 1)), model.set_variable("_u", "u")

    def rates(scaled):
        return ca.vertcat(*p.rates(scaled * p.START, u)) / p.START

    first = rates(x)
    second = rates(x + first / 2)
    third = rates(x + second / 2)
    model.set_rhs("x", x + (first + 2 * (second + third) + rates(x + third)) / 6)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=HORIZON, t_step=1.0, store_lagr_multiplier=False, store_solver_stats=[])
    pushes = ("bound_push", "mult_bound_push", "slack_bound_push")
    warm = {"warm_start_init_point": "yes", "mu_init": 1e-6, "tol": 1e-6} | {f"warm_start_{k}": 1e-8 for k in pushes}
    mpc.settings.nlpsol_opts = {f"ipopt.{name}": value for name, value in warm.items()}
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=u**2, mterm=ca.DM(0))
    mpc.set_rterm(u=0)
    highest = np.array([np.inf, np.inf, p.BOUNDS[0], np.inf, p.BOUNDS[1]]) * (1 - 1e-4) / p.START
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = 0, 1
    mpc.bounds["upper", "_x", "x"] = mpc.terminal_bounds["upper", "x"] = highest
    mpc.setup()
    mpc.x0, mpc.u0 = np.ones(5), np.array([0.55])
    mpc.set_initial_guess()
    return lambda t, state: mpc.make_step(state / p.START).ravel()
