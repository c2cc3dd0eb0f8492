import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import qpcontrol as qc
from tests import cases

SPRING = qc.Model({"x": "v", "v": "u - x"}, {"u": (-1, 1)})
BOTH = pytest.mark.parametrize("compiled", [True, False])


@BOTH
def test_a_violation_between_samples_is_found(compiled):
    run = qc.simulate(SPRING, 0, [0, 1], 3, 3, limits={"top": "x <= 0.9"}, compiled=compiled)
    assert run["x"].max() < 0.2
    assert run.violation["top"] == pytest.approx(1 / 0.9 - 1, rel=1e-5)
    assert run.limits["top"].worst_time == pytest.approx(np.pi / 2, abs=1e-3)


@BOTH
def test_fixed_steps_converge_with_order_four(compiled):
    runs = [qc.simulate(SPRING, 0, [0, 1], 4, 1, substeps=n, compiled=compiled) for n in (8, 16)]
    coarse, fine = (np.hypot(run.final("x") - np.sin(4), run.final("v") - np.cos(4)) for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.05)


def test_a_stiff_model_matches_its_matrix_exponential():
    model = qc.Model({"a": "-1e6*(a - b)", "b": "-b + u"}, {"u": (0, 1)})
    exact = expm(2 * np.array([[-1e6, 1e6], [0, -1]])) @ [0, 1]
    run, runs = (simulate(model, 0, [0, 1], 2, 1) for simulate in (qc.simulate, qc.simulate_many))
    assert [run.final("a"), runs.final("b")[0]] == pytest.approx(exact, rel=1e-5)
    assert "stiff" in run.reason and "stiff" in runs.reason


def test_populations_stay_positive_and_accurate_however_small(sir):
    run = qc.simulate(sir, 1, cases.START_A, 1500, 50)
    assert run["I"] == pytest.approx(1.1e5 * np.exp(-0.2 * run.t), rel=1e-4, abs=0)


@BOTH
def test_a_relay_switches_exactly_at_its_thresholds(compiled):
    tank = qc.Model({"x": "1 - 3*u"}, {"u": (0, 1)})
    run = qc.simulate(tank, qc.Funnel(tank, "x", on_at=1.3, off_at=0.7), [0], 3, 1, compiled=compiled)
    assert run.switch_times == pytest.approx([1.3, 1.6, 2.2, 2.5], abs=1e-9)
    assert (run.release_time, run.cost) == pytest.approx((2.5, 0.6))


@BOTH
def test_the_predictor_is_exact_for_delays_off_the_grid(sihrd, compiled):
    delays = {"measurement_delay": 4.3, "input_delay": 2.45, "initial_input": 0.6}
    run = qc.simulate(sihrd, cases.filter_b(), cases.START_B, 40, 1, estimator="predictor", compiled=compiled, **delays)
    assert run.decisions.x[:30, 1] == pytest.approx(run.at("I", np.arange(30) + 2.45), rel=1e-6)
    assert run.at("u", [2.4, 2.5]) == pytest.approx([0.6, run.decisions.u[0, 0]])


def test_infeasible_steps_are_applied_counted_and_explained(sihrd):
    run = qc.simulate(sihrd, cases.filter_b(), [12e6, 5e4, 3.9e4, 0, 0], 30, 1)
    asked = np.array([max(cases.closed_forms_b(x)) for x in run.decisions.x])
    assert run.infeasible_steps == (asked > 1).sum() > 0
    assert run.decisions.u[:, 0] == pytest.approx(np.clip(asked, 0, 1))
    assert "in conflict" in run.notes[-1]


def test_a_start_outside_a_barriers_set_warns(sihrd):
    with pytest.warns(qc.SafetyWarning, match="hospital.*gain"):
        qc.simulate(sihrd, cases.filter_b(), [12e6, 4e5, 3.9e4, 0, 0], 3, 1)


def test_a_state_that_runs_away_is_an_error():
    with pytest.raises(qc.SimulationError, match=r"t = 1|t = 0\.9"):
        qc.simulate(qc.Model({"x": "x^2 + u"}, {"u": (0, 1)}), 0, [1], 2, 0.5)


def test_a_run_comes_back_from_its_files(sihrd, tmp_path):
    run = qc.simulate(sihrd, cases.filter_b(), cases.START_B, 20, 1)
    run.save(tmp_path / "run.npz")
    run.to_csv(tmp_path / "run.csv")
    assert qc.Run.load(tmp_path / "run.npz").summary() == run.summary()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "run.csv"), run.to_dataframe())
    (tmp_path / "cut.npz").write_bytes((tmp_path / "run.npz").read_bytes()[:-200])
    with pytest.raises(qc.InputError, match="cut.npz.*damaged"):
        qc.Run.load(tmp_path / "cut.npz")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": {"x": 0}}, "no value for the state v"),
        ({"x": [0, np.nan]}, "v must be a finite"),
        ({"period": 1e-9}, "the limit is 1,000,000"),
        ({"input_delay": -1}, "input_delay must be zero or more"),
        ({"policy": 2}, "outside its bounds"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(qc.InputError, match=message):
        qc.simulate(**{"model": SPRING, "policy": 0, "x": [0, 1], "duration": 1, "period": 1} | change)
