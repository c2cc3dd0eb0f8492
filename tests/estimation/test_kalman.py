import numpy as np
import pytest

import qpcontrol as qc
from qpcontrol.errors import InputError
from qpcontrol.estimation.sensor import Sensor
from tests import cases

CART = qc.Model({"x": "v", "v": "u"}, {"u": (-1, 1)})


def errors(run, name, since):
    late = (run.decisions.t >= since) & (run.decisions.t <= run.t[-1])
    return run.decisions.x[late, run.states.index(name)] / run.at(name, run.decisions.t[late]) - 1


def test_on_a_linear_model_it_is_weighted_least_squares():
    sensor, times = Sensor("x", noise=0.5, seed=3), np.arange(20.0)
    estimator = qc.KalmanFilter([0.0, 0.0], spread=[2, 1], model_error=0)
    run = qc.simulate(CART, 0.1, [1, -0.5], 20, 1.0, estimator=estimator, sensor=sensor)
    measure = sensor.start(CART, CART)
    readings = np.array([measure(t, np.array([1 - 0.5 * t + 0.05 * t**2, 0]))[0] for t in times]) - 0.05 * times**2
    rows = np.vstack([np.column_stack([np.ones(20), times]) / 0.5, np.diag([1 / 2, 1])])
    position, speed = np.linalg.lstsq(rows, np.append(readings / 0.5, [0, 0]), rcond=None)[0]
    assert run.decisions.x[-1] == pytest.approx([position + 19 * speed + 0.05 * 19**2, speed + 1.9], abs=1e-6)


def test_it_bridges_delays_that_are_no_multiple_of_the_period():
    estimator = qc.KalmanFilter([5, 2], outputs="x", spread=5)
    options = {"estimator": estimator, "measurement_delay": 1.3, "input_delay": 0.45}
    run = qc.simulate(CART, "sin(t)", [10, 1], 15, 0.5, **options)
    assert run.decisions.t == pytest.approx(run.decisions.made + 0.45)
    assert np.abs(errors(run, "v", 8)).max() < 1e-3


def test_hospital_and_deaths_reveal_the_infected_in_any_units():
    found = []
    for unit in (1.0, 1 / 15e6):
        start = cases.START_B * unit
        estimator = qc.KalmanFilter(start * [1.05, 0.7, 1, 1, 1])
        sensor = Sensor(["H", "D"], relative_noise=0.01)
        options = {"estimator": estimator, "sensor": sensor, "measurement_delay": 5}
        run = qc.simulate(cases.sihrd(unit), cases.filter_b(unit), start, 100, 1.0, **options)
        assert np.abs(errors(run, "I", 50)).max() < 0.1
        found.append(run["u"])
    assert found[0] == pytest.approx(found[1], abs=1e-5)


def test_it_allows_for_known_under_reporting(sir):
    estimator, sensor = qc.KalmanFilter(cases.START_A), Sensor("I", under_reporting=0.5)
    run = qc.simulate(sir, 0.3, cases.START_A, 150, 1.0, estimator=estimator, sensor=sensor)
    assert abs(errors(run, "I", 50).mean()) < 0.05


def test_it_follows_a_plant_that_differs_from_the_model(sir):
    plant, estimator = sir.with_parameters(beta=0.37), qc.KalmanFilter(cases.START_A)
    options = {"estimator": estimator, "sensor": Sensor("I", relative_noise=0.02)}
    run = qc.simulate(plant, cases.filter_a(), cases.START_A, 150, 1.0, **options)
    assert np.abs(errors(run, "I", 20)).max() < 0.06


def test_with_every_state_measured_it_needs_no_first_estimate_and_cuts_the_noise():
    run = qc.simulate(CART, 0.0, [100, 10], 100, 1.0, estimator=qc.KalmanFilter(), sensor=Sensor(noise=1.0))
    assert np.std(10 * errors(run, "v", 30)) < 0.3


@pytest.mark.parametrize(
    ("options", "period", "message"),
    [
        ({"outputs": "x"}, 1.0, "v is not measured"),
        ({}, None, "give a period"),
        ({"spread": -1}, 1.0, "spread: .*zero or more"),
        ({"initial": [1, 2, 3]}, 1.0, "initial: expected"),
    ],
)
def test_bad_settings_are_refused(options, period, message):
    with pytest.raises(InputError, match=message):
        qc.simulate(CART, 0.0, [1, 1], 5, period, estimator=qc.KalmanFilter(**options))
