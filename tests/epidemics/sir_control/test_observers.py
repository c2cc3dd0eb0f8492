import numpy as np
import pytest
from scipy.integrate import solve_ivp

import qpcontrol as qc
from qpcontrol.epidemics.sir_control import Observer, ObserverPredictor, TimeOptimalLaw
from qpcontrol.errors import InputError
from qpcontrol.estimation.sensor import Sensor

CEILING, LIMIT, START = 0.01263, "I <= 0.01263", [0.999, 0.001]
STARTS = {"apart": ([0.9996, 0.0004], [0.98, 0.001]), "exact": (START, START)}
DELAYS = {"input_delay": 3, "measurement_delay": 7}


def run(model, estimator, start=START, duration=100, period=0.5, limit=LIMIT, **options):
    return qc.simulate(model, TimeOptimalLaw(model, limit), start, duration, period, estimator=estimator, **options)


# The reference values are those of an independent simulation of the relay (2), sampled every 0.01 day.
@pytest.mark.parametrize(
    ("kind", "gains", "delays", "starts", "period", "duration", "overshoot"),
    [
        (Observer, (4, 1), {}, "apart", 0.1, 100, 11.8),
        (Observer, (4, 1), {}, "exact", 0.1, 100, 0.1),
        (Observer, (4, 1), DELAYS, "apart", 0.1, 100, 136.6),
        (Observer, (4, 1), DELAYS, "exact", 0.1, 100, 134.1),
        (ObserverPredictor, (0.115, 0.005), DELAYS, "apart", 0.1, 100, 21.4),
        (ObserverPredictor, (0.115, 0.005), DELAYS, "exact", 0.1, 100, 7.9),
        (ObserverPredictor, (1.03, 0.04), DELAYS, "apart", 0.025, 100, 354.8),
        (ObserverPredictor, (1.03, 0.04), DELAYS, "exact", 0.01, 90, 204.0),
    ],
)
def test_the_overshoots_of_figures_3_4_and_7(outbreak, kind, gains, delays, starts, period, duration, overshoot):
    start, estimate = STARTS[starts]
    result = run(outbreak(), kind(gains, estimate), start, duration, period, **delays)
    assert 100 * (result.peak("I") / CEILING - 1) == pytest.approx(overshoot, abs=0.5)


def test_the_observer_tends_to_equation_7_at_first_order(outbreak):
    beta = 1.7 / 7

    def rates(t, x):
        s, i, own_s, own_i = x
        log = np.log(i / own_i)
        true = [-beta * s * i, (beta * s - 1 / 7) * i]
        return [*true, -beta * (own_s * own_i - log), (beta * own_s - 1 / 7 + 4 * beta * log) * own_i]

    exact = solve_ivp(rates, (0, 20), [0.9, 0.001, 1, 0.002], dense_output=True, rtol=1e-10, atol=1e-14).sol
    errors = []
    for period in (0.05, 0.0125):
        states = exact(np.arange(0, 10, period))
        found = Observer(initial=[1, 0.002]).replay(outbreak(), states[1], np.zeros(states.shape[1]), period)
        errors.append(np.abs(found / states[2:].T - 1).max())
    assert errors[1] < errors[0] / 3 < 0.001


def test_designed_gains_converge_in_closed_loop_and_beat_the_papers(outbreak):
    start, estimate = STARTS["apart"]
    found = []
    for gains in (None, (0.115, 0.005)):
        result = run(outbreak(), ObserverPredictor(gains, estimate), start, 300, sensor=Sensor("I"), **DELAYS)
        late = (result.decisions.t > 250) & (result.decisions.t <= 300)
        found.append(np.abs(result.decisions.x[late, 1] / result.at("I", result.decisions.t[late]) - 1).max())
    assert found[0] < min(found[1], 2e-3)


def test_people_give_the_same_run_as_shares_and_the_total_is_conserved(outbreak):
    shares = run(outbreak(), Observer(), **DELAYS)
    for infection, options in (("b*(1 - u)*S*I/N", {}), ("b*(1 - u)*S*I/(S + I + R)", {"population": 1e7})):
        equations = {"S": f"-{infection}", "I": f"{infection} - I/7", "R": "I/7"}
        model = qc.Model(equations, {"u": (0, 1 - 1.1 / 1.7)}, {"b": 1.7 / 7, "N": 1e7})
        people = run(model, Observer(**options), [999e4, 1e4, 0], limit="I <= 126300", **DELAYS)
        assert people["u"] == pytest.approx(shares["u"], abs=1e-5)
        assert people.decisions.x.sum(axis=1) == pytest.approx(1e7)
    with pytest.raises(InputError, match="give population"):
        run(model, Observer(), [999e4, 1e4, 0], limit="I <= 126300")


def test_zero_counts_correct_nothing(outbreak):
    model = outbreak()
    true = qc.simulate(model, 0.0, START, 20, 1.0, compiled=False)["I"]
    counts = np.where(np.arange(21) % 3 == 1, 0, true)
    counts[[5, 8]] = np.nan, -1
    assert Observer().replay(model, counts, np.zeros(21))[:, 1] == pytest.approx(true, rel=1e-5)
    assert ObserverPredictor((0.2, 0.01)).replay(model, [0, 0, 0.001], [0] * 3, delay=5)[:, 1].tolist() == [0, 0, 0.001]
    assert run(model, Observer(), [1, 0], 10).integral("u") == 0
    noisy = run(model, Observer(initial=START), sensor=Sensor("I", noise=0.002))
    assert np.isfinite(noisy.decisions.x).all()


def test_under_reporting_shifts_the_estimate_by_its_mean_logarithm(outbreak):
    result = run(outbreak(), Observer((0.5, 0.05), START), duration=200, sensor=Sensor("I", under_reporting=0.5))
    ratio = np.log(result.decisions.x[200:, 1] / result.at("I", result.decisions.t[200:]))
    assert ratio.mean() == pytest.approx(np.log(2) - 1, abs=0.05)


def test_bad_settings_are_refused(outbreak):
    model = outbreak()
    with pytest.raises(InputError, match="gain must be positive"):
        Observer((4, -1))
    with pytest.raises(InputError, match="give a period"):
        run(model, Observer(), period=None)
    with pytest.raises(InputError, match="needs I among"):
        run(model, Observer(), sensor=Sensor("S"))
    with pytest.raises(InputError, match="S must be positive"):
        run(model, Observer(initial={"I": 0.001}))
    with pytest.raises(InputError, match="one count and one input"):
        Observer().replay(model, [1, 2, 3], [0, 0])
    with pytest.raises(InputError, match="not SIR"):
        Observer().replay(qc.epidemics.seir(beta=0.3, sigma=0.2, gamma=0.1, N=1), [0.1], [0])
