"""Cases A and B against an independent NumPy and SciPy implementation."""

import pytest

import qpcontrol as qc
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore::qpcontrol.SafetyWarning")


def options(mode, delay):
    late = {"measurement_delay": delay}
    return {"continuous": {}, "hold": {"period": 1}, "delayed": late, "predictor": late | {"estimator": "predictor"}}[
        mode
    ]


@pytest.mark.parametrize(
    ("gain", "mode", "peak", "effort", "first", "later"),
    [
        (0.02, "continuous", 199_754, 60.277, 0.30205, 0.31525),
        (0.02, "hold", 198_002, 60.508, 0.30205, 0.31532),
        (0.02, "delayed", 175_008, 65.136, 0.30205, 0.31806),
        (0.02, "predictor", 199_750, 60.469, 0.31216, 0.31465),
        (0.2, "continuous", 200_000, 53.972, 0, 0.32817),
        (0.2, "hold", 199_869, 53.944, 0, 0.32795),
        (0.2, "delayed", 493_666, 49.045, 0, 0.70243),
        (0.2, "predictor", 199_995, 59.084, 0.30932, 0.31129),
    ],
)
def test_sir(sir, gain, mode, peak, effort, first, later):
    run = qc.simulate(sir, cases.filter_a(gain), cases.START_A, 600, **options(mode, 11))
    within = 1e-4 if mode in ("continuous", "hold") else 1e-3
    assert (run.peak("I"), run.integral("u")) == pytest.approx((peak, effort), rel=within)
    assert run.at("u", [0, 30]) == pytest.approx([first, later], abs=2e-4)
    assert run.safe == (peak <= 200_000)


@pytest.mark.parametrize(("mode", "peak"), [("continuous", 199_878), ("delayed", 212_204), ("predictor", 199_872)])
def test_sir_early_in_the_outbreak(sir, mode, peak):
    run = qc.simulate(sir, cases.filter_a(), [32.97e6, 2e4, 1e4], 600, **options(mode, 11))
    assert run.peak("I") == pytest.approx(peak, rel=1e-4 if mode == "continuous" else 1e-3)


@pytest.mark.parametrize(
    ("barriers", "mode", "figures", "later"),
    [
        (2, "continuous", (139_650, 30_000, 394_628, 152.768), 0.55282),
        (2, "hold", (134_129, 30_000, 394_048, 153.588), 0.55448),
        (2, "delayed", (130_000, 30_000, 373_053, 167.551), 0.57646),
        (2, "predictor", (141_957, 30_227, 394_959, 152.014), 0.55082),
        (1, "continuous", (177_556, 37_908, 562_667, 100.053), 0.55282),
        (0, "continuous", (2_670_949, 457_949, 696_398, 0), 0),
    ],
)
def test_sihrd(sihrd, barriers, mode, figures, later):
    policy = qc.SafetyFilter(sihrd, cases.barriers_b()[:barriers])
    run = qc.simulate(sihrd, policy, cases.START_B, 365, **options(mode, 9))
    within = 1e-4 if mode in ("continuous", "hold") else 1e-3
    assert (run.peak("I"), run.peak("H"), run.final("D"), run.integral("u")) == pytest.approx(figures, rel=within)
    assert run.at("u", 30) == pytest.approx(later, abs=2e-4)
