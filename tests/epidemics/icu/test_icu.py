"""Berger's example, with stand-ins for its Table 2. The values come from an independent SciPy implementation."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qpcontrol as qc
from qpcontrol.epidemics import icu

VALUES = {"beta_A": 0.37, "beta_S": 0.43, "alpha_A": 0.1, "alpha_S": 0.085, "p": 0.02, "rho": 0.15}
VALUES |= {"gamma0": 1, "gamma1": 1, "psi_bar": 0.31, "gamma_K": 1, "N": 1e5}
START = [89950, 49, 1, 10000, 0, 1]
CITY = icu.Outbreak(icu.sirasd(VALUES), START, 44)


def close(value):
    return pytest.approx(value, rel=1e-3)


def failing(outbreak, eps_plus=None):
    return {item.assumption for item in outbreak.assumptions(eps_plus) if not item.holds}


def as_printed(outbreak):
    """The bound of (A3), q(ε) and (A6), with M1 and M2 as equation (5) prints them."""
    c = outbreak.constants
    m1, m2, force = c.M2, c.M1, 0.37 * 49 + 0.43

    def q(eps):
        return (0.02 * force * eps * (0.9 - eps / 2000) + 0.02 * (m1 * eps - m2) * 50 * eps) / (0.1 + m1 * eps - m2)

    sixth = (1 / m2 - 10) * (1800 * m1 - m2) > 1 and 2000 * m1 * 50 > force
    return max(m2 / m1, q(m2 / m1)), q, sixth


def test_constants():
    c = CITY.constants
    found = [c.A, c.B, c.zeta, c.M1, c.M2, c.least_threshold, c.M3, c.q(34)]
    assert found == pytest.approx([0.354, 0.0086, 49, 2.41971e-4, 1.73719e-3, 7.1793, 23.889, 106.72], rel=3e-5)
    assert c.q(c.least_threshold) == pytest.approx(c.M3)


def test_the_papers_design_fails_only_the_fifth_assumption():
    assert (failing(CITY), failing(CITY, 10), failing(CITY, 32)) == (set(), {"A5"}, set())
    (unmet,) = CITY.unmet(10)
    assert unmet.margin == close(44 - 106.72)
    assert {item.assumption for item in CITY.assumptions(10)} >= {f"A{k}" for k in range(1, 7)}


def test_the_admissible_range_rules_out_the_second_design():
    ((low, high),) = CITY.admissible()
    assert (low, high) == pytest.approx((30.592, 36.821), abs=1e-3)
    with pytest.raises(qc.InputError, match="eps_minus must be below"):
        CITY.funnel(low, 20)


@settings(max_examples=40)
@given(st.floats(0.25, 0.6), st.floats(0.1, 0.5), st.floats(10, 3000))
def test_admissible_is_where_the_conditions_hold(psi_bar, beta_A, capacity):
    outbreak = icu.Outbreak(CITY.model.with_parameters(psi_bar=psi_bar, beta_A=beta_A), START, capacity)
    ranges = outbreak.admissible()
    for eps_plus in np.linspace(0.003, 0.89, 23) * capacity:
        assert any(low < eps_plus < high for low, high in ranges) == (not outbreak.unmet(eps_plus))
    assert bool(ranges) == (not outbreak.unmet())  # Lemma 3.1


def test_a_small_gap_between_the_rates_ruins_the_bound():
    outbreak = CITY.with_parameters(alpha_S=0.0851)
    assert pytest.approx(1.6e18, rel=0.05) == outbreak.constants.M3
    assert "A3" in failing(outbreak)
    assert outbreak.admissible() == []
    assert close(23.889) == CITY.with_parameters(alpha_S=0.085 * (1 + 1e-14)).constants.M3


def test_the_printed_constants_admit_an_unsafe_design():
    bound, q, _ = as_printed(CITY)
    assert (bound, q(34)) == pytest.approx((0.465, 82.76), rel=2e-3)
    loose = CITY.with_parameters(psi_bar=0.4)
    bound, q, sixth = as_printed(loose)
    assert bound < 44 and q(34) < 44 and sixth
    check = icu.check_design(loose, 10, 8, 1000)
    assert check.peak == close(90.51)
    assert check.unmet and not check.kept


def test_a_slow_response_breaks_the_capacity_although_every_assumption_holds():
    slow = CITY.with_parameters(gamma1=0.1)
    check = icu.check_design(slow, 32, 8, 1000)
    assert failing(slow, 32) == set()
    assert check.peak == close(86.05)
    assert not check.kept and "no guarantee" in str(check)


@pytest.mark.parametrize(
    ("eps_minus", "deaths", "days", "switches", "first", "last", "lockdown", "bound", "opening"),
    [
        (8, 203.24, 410.94, 16, [15.223, 156.125, 166.316], 590.91, 23.018, 14.469, 10.192),
        (20, 214.11, 286.44, 24, [15.223, 102.769, 106.939], 395.92, 10.083, 5.306, 4.170),
    ],
)
def test_the_papers_designs(eps_minus, deaths, days, switches, first, last, lockdown, bound, opening):
    check, dwell = icu.check_design(CITY, 10, eps_minus, 1000), CITY.dwell_times(10, eps_minus)
    run = check.run
    assert [check.peak, run.final("D"), run.integral("u")] == close([42.406, deaths, days])
    assert run.switches == switches
    assert [*run.switch_times[:3], run.switch_times[-1]] == close([*first, last])
    assert [check.lockdowns.min(), dwell.lockdown, check.openings.min()] == close([lockdown, bound, opening])
    assert dwell.opening == 0 < dwell.opening_by_ratio < opening
    assert check.kept and check.settled
    assert run["S + I_A + I_S + R + D"] == pytest.approx(1e5, rel=1e-12)


def test_no_intervention_and_an_admissible_design():
    free, check = qc.simulate(CITY.model, 0.0, START, 1000), icu.check_design(CITY, 32, 8, 3000)
    assert [free.peak("I_S"), free.final("D")] == close([611.93, 259.11])
    assert [check.peak, check.run.final("D")] == close([15.583, 202.94])
    assert check.run.switches == 82


def test_a_short_run_is_not_called_settled():
    check = icu.check_design(CITY, 10, 8, 5)
    assert check.kept and not check.settled and check.lockdowns.size == 0
    assert "later wave" in str(check)


def test_the_opening_bound_needs_half_the_printed_value():
    model = CITY.model.with_parameters(p=0.95, beta_A=0.9, beta_S=0.9, psi_bar=0.01, N=1e9)
    outbreak = icu.Outbreak(model, [1e9 - 1e4 - 2, 1, 1, 1e4, 0, 1], 2000)
    check = icu.check_design(outbreak, 1000, 1, 150)
    bound = outbreak.dwell_times(1000, 1, asymptomatic=check.run.at("I_A", check.run.switch_times[1])).opening
    assert 0 < bound <= check.openings[0] < 2 * bound


def test_trade_off():
    found = icu.trade_off(CITY, 10, [7, 8, 10, 20], 4000)
    assert found.deaths[:3] == close([213.3, 203.3, 210.9])
    assert found.switches[[1, 3]].tolist() == [16, 24]
    assert found.lockdown[[1, 3]] == close([410.94, 286.44])
    assert found.kept.all()


def test_robustness_agrees_with_single_runs_and_with_the_conditions():
    found = icu.robustness(CITY, 32, 8, 400, spread={"psi_bar": 0.5}, members=12)
    assert 0 < found.kept.sum() < 12 and (found.parameters["p"] == 0.02).all()
    low, high = found.ranges["psi_bar"]
    assert (found.covered == ((low < found.parameters["psi_bar"]) & (found.parameters["psi_bar"] < high))).all()
    assert CITY.with_parameters(psi_bar=high * 1.0001).unmet(32)
    assert found.ranges["alpha_S"] == pytest.approx((0.085, 0.085))
    assert found.ranges["gamma1"] == pytest.approx((0, 1))
    worst = CITY.with_parameters(psi_bar=found.parameters["psi_bar"][found.peak.argmax()])
    assert found.peak.max() == close(icu.check_design(worst, 32, 8, 400).peak)


@pytest.mark.parametrize("change", [{"p": 0}, {"alpha_A": 0}, {"psi_bar": 0}, {"beta_A": -1}, {"rho": 1}, {"N": 0}])
def test_degenerate_parameters_fail_a_condition_and_do_not_crash(change):
    outbreak = CITY.with_parameters(change)
    assert outbreak.unmet() and outbreak.admissible() == []
    assert not math.isnan(outbreak.dwell_times(10, 8).opening)


def test_other_models_and_bad_designs_are_refused(sir):
    altered = qc.Model({**CITY.model.equations, "R": "alpha_A*I_A"}, {"u": (0, 1)}, VALUES)
    reordered = qc.Model(dict(reversed(CITY.model.equations.items())), {"u": (0, 1)}, VALUES)
    assert icu.Outbreak(reordered, START[::-1], 44).admissible() == CITY.admissible()
    for call, message in [
        (lambda: icu.Outbreak(sir, [1, 1, 1], 44), "needs the SIRASD model"),
        (lambda: icu.Outbreak(altered, START, 44), "equation of R"),
        (lambda: icu.Outbreak(icu.sirasd(VALUES, p="0.02 + 1e-5*t"), START, 44), "a number for p"),
        (lambda: icu.Outbreak(CITY.model, [-1, *START[1:]], 44), "S must be zero or more"),
        (lambda: icu.sirasd({k.replace("psi_bar", "psibar"): v for k, v in VALUES.items()}), "did you mean 'psi_bar'"),
        (lambda: icu.trade_off(CITY, 10, [], 100), "at least one"),
        (lambda: icu.robustness(CITY, 10, 8, 100, spread=1.5), "out of its range"),
    ]:
        with pytest.raises(qc.InputError, match=message):
            call()


def test_a_scenario_gets_an_admissible_design_and_hears_of_unmet_assumptions(tmp_path):
    text = qc.Scenario.load("berger").text
    path = tmp_path / "city.toml"
    path.write_text(text + '\n[policies.chosen]\ntype = "icu_funnel"\n')
    scenario = qc.Scenario.load(path)
    assert 44 - 36.821 < scenario.contender("chosen").policy.parameters["funnel.on_at"] < 44 - 30.592
    assert any("A5 fails" in remark for remark in scenario.contender("relay-8").remarks)
    path.write_text(path.read_text().replace("alpha_S = 0.085", "alpha_S = 0.09"))
    with pytest.raises(qc.InputError, match="no eps_plus is admissible.*A3"):
        qc.Scenario.load(path).contender("chosen")
