import numpy as np
import pytest

import qpcontrol as qc
from qpcontrol.epidemics.advice import advise
from qpcontrol.epidemics.advice.gating import gating_class
from qpcontrol.epidemics.fitting import fit
from qpcontrol.scenario.fitted import fitted_scenario
from qpcontrol.scenario.study import Scenario
from tests.epidemics.fitting.truth import PIECES, TRUTH, as_data, sihrd_path, sihrd_series, with_noise

LEAVING = 0.172
FALLING, RISING = [*PIECES[:8], 0.15, 0.15], [*PIECES[:8], 0.3, 0.3]


def fitted(series, **options):
    return fit(as_data(series), **{"population": 4e6, "bounds": {"tau": 10}, "bootstrap": 0} | options)


@pytest.fixture(scope="module")
def falling():
    return fitted(sihrd_series(FALLING), bootstrap=5)


@pytest.mark.parametrize(
    ("later", "expected"),
    [(0.81, "close"), (0.8, "hold"), (0.61, "hold"), (0.59, "open slowly"), (0.41, "open slowly"), (0.39, "open")],
)
def test_the_classes_of_appendix_h(later, expected):
    assert gating_class(0.8, later) == expected


def test_without_measures_today_any_measure_is_closing():
    assert (gating_class(0, 0), gating_class(0, 0.01)) == ("open", "close")


def closed_form(x, most_beds, most_deaths):
    """max(A_H, A_D) of Ames et al."""
    s, i, h, _, d = x
    admit, leave, die, gain = TRUTH["lambda"], TRUTH["nu"], TRUTH["mu"], LEAVING / 10
    force, outer = 0.5 * s * i / TRUTH["N"], leave / 10
    beds = gain * outer * (most_beds - h) + (leave - gain - outer) * (admit * i - leave * h) + LEAVING * admit * i
    deaths = gain**2 * (most_deaths - d) + (LEAVING - 2 * gain) * die * i
    return max(0, 1 - beds / (admit * force), 1 - deaths / (die * force))


def test_limits_and_inputs_are_the_papers(falling):
    advice, path = advise(falling), sihrd_path([*FALLING, 0.15, 0.15])
    bounds = path[2, 50], 3 * path[4, 60]
    assert [cap.bound for cap in advice.limits.values()] == pytest.approx(bounds, rel=1e-3)
    later = [advice.runs["barrier"].at(state, 90.0) for state in "SIHRD"]
    expected = {"today": 0.7, "first": closed_form(path[:, 60], *bounds), "at_gate": closed_form(later, *bounds)}
    assert advice.inputs == pytest.approx(expected, abs=1e-3)
    assert advice.runs["barrier"].safe and not advice.runs["reopening"].safe
    assert advice.gate == "hold" and advice.sureness == {"close": 0, "hold": 1, "open slowly": 0, "open": 0}


def test_a_rising_wave_gets_the_least_limit_that_can_be_guaranteed():
    advice, (_, ill, beds, _, _) = advise(fitted(sihrd_series(RISING))), sihrd_path([*RISING, 0.3, 0.3])[:, 60]
    least = beds + (0.05 * ill - 0.2 * beds) / (LEAVING / 10)
    assert advice.limits["hospital"].bound == pytest.approx(least, rel=2e-3)
    assert any("its limit is raised" in note for note in advice.notes)


def test_a_limit_that_is_already_broken_is_reported(falling):
    advice = advise(falling, {"hospital": 50})
    assert advice.runs["barrier"].violation["hospital"] > 0
    assert any("even the barrier policy breaks the limit on hospital" in note for note in advice.notes)


def test_loose_limits_open(falling):
    assert advise(falling, {"hospital": 1e7, "deaths": 1e7}).gate == "open"


def test_a_class_on_its_border_is_unsure():
    result = fitted(with_noise(sihrd_series(FALLING), 0), population=8e5, bootstrap=20)
    shares = [advise(result, {"hospital": 1e6, "deaths": deaths}).sureness for deaths in np.geomspace(1e3, 1e4, 6)]
    assert all(sum(share.values()) == pytest.approx(1) for share in shares)
    assert min(max(share.values()) for share in shares) < 0.9


def test_no_limit_is_put_on_what_the_data_do_not_show():
    result = fitted({"cases": sihrd_series()["cases"]})
    assert list(advise(result).limits) == ["infected"]
    with pytest.raises(qc.InputError, match="needs data on it"):
        advise(result, {"hospital": 100})


def test_the_scenario_runs_as_the_advice_does(falling):
    scenario, advice = Scenario.from_text(fitted_scenario(falling).text), advise(falling)
    for policy, name in (("cbf", "barrier"), ("reopening", "reopening")):
        assert scenario.run(policy).final("D") == pytest.approx(advice.runs[name].final("D"), rel=1e-4)
