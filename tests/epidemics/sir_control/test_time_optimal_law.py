import pickle

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import qpcontrol as qc
from qpcontrol.epidemics.sir_control import TimeOptimalLaw, largest_controlled_number
from qpcontrol.errors import InfeasibleError, InputError, SafetyWarning

CEILING, LIMIT, START = 0.01263, "I <= 0.01263", [0.999, 0.001]


def run(model, start=START, duration=300, period=1.0, *, plant=None, limit=LIMIT, compiled=False, **options):
    law = TimeOptimalLaw(model, limit, **options)
    return qc.simulate(plant or model, law, start, duration, period, compiled=compiled)


@pytest.mark.parametrize(("susceptible", "curve"), [(1, 0.0083665), (0.95, 0.0117363), (0.8, CEILING)])
def test_the_switching_curve_bounds_the_feasible_states(outbreak, susceptible, curve):
    law = TimeOptimalLaw(outbreak(), LIMIT)
    assert law.least_peak([susceptible, curve]) == pytest.approx(CEILING, abs=1e-7)
    assert law.feasible([susceptible, curve - 1e-7])
    assert not law.feasible([susceptible, curve + 1e-7])
    assert law([susceptible, curve - 1e-6]) == [0]


def test_the_curve_continues_past_a_susceptible_share_of_one(outbreak):
    expected = 0.001 + 1.05 - (1 + np.log(1.1 * 1.05)) / 1.1
    assert TimeOptimalLaw(outbreak(), LIMIT).least_peak([1.05, 0.001]) == pytest.approx(expected)


@pytest.mark.parametrize(("period", "compiled"), [(1.0, False), (0.5, True), (0.02, True)])
def test_the_times_of_law_2(outbreak, period, compiled):
    result = run(outbreak(), period=period, compiled=compiled)
    assert result.route == ("compiled" if compiled else "general")
    assert result.switch_times == pytest.approx([23.79, 239.92], abs=0.01)
    assert result.release_time == pytest.approx(239.92, abs=0.01)
    assert brentq(lambda t: result.at("S", t) - 1 / 1.1, 30, 100) == pytest.approx(62.09, abs=0.01)
    assert result.at("I", [62.09, 150, 239]) == pytest.approx(CEILING, rel=1e-5)
    assert result.at("u", 150) == pytest.approx(1 - 1 / (1.7 * result.at("S", 150)), abs=1e-6)
    assert result.safe
    assert result.infeasible_steps == 0


def test_the_final_push(outbreak):
    result = run(outbreak(), final_push=True, compiled=True)
    assert result.route == "compiled"
    assert result.switch_times == pytest.approx([23.79, 173.15, 198.23], abs=0.01)
    assert result.at("S", result.switch_times[1]) == pytest.approx(0.7087, abs=1e-4)
    assert result.safe


def test_the_example_of_angulo(outbreak):
    model = outbreak(0.5, 0.2, 0.5)
    result = run(model, [0.8, 0.06], 30, limit="I <= 0.1", final_push=True)
    push = brentq(lambda t: result.at("u", t) - 0.4999, 3, 10)
    assert result.switch_times[0] == pytest.approx(2.834927, abs=1e-5)
    assert push - result.switch_times[0] == pytest.approx(1.85875, abs=1e-3)
    assert result.release_time - push == pytest.approx(7.79056, abs=1e-3)
    assert result.release_time == pytest.approx(12.484242, abs=1e-5)
    assert result.at("S", push) == pytest.approx(0.67798, abs=1e-4)


def test_the_feasibility_criterion(outbreak):
    assert largest_controlled_number(0.1) == pytest.approx(1.70201, abs=1e-5)
    for number, expected in [(0.5, True), (1.70, True), (1.71, False)]:
        assert TimeOptimalLaw(outbreak(0.6, 0.2, 1 - number / 3), "I <= 0.1").feasible([1, 1e-9]) == expected
    with pytest.raises(InputError, match="below 1"):
        largest_controlled_number(200e3)


def scaled(r0, rc):
    """One set of formulas for all reproduction numbers, so that runs share their compiled code."""
    infection = "(r0 - u*(r0 - rc))*S*I/7"
    return qc.Model({"S": f"-{infection}", "I": f"{infection} - I/7"}, {"u": (0, 1)}, {"r0": r0, "rc": rc})


def quickest_release(path, r0, rc, ceiling):
    """By brute force: the time of each point of `path`, plus that of a push from there."""

    def push(s, i):
        def infected(z):
            return i + s - z + np.log(z / s) / rc

        def above(z):
            return infected(z) + z - (1 + np.log(r0 * z)) / r0 - ceiling

        end = brentq(above, 1e-3, s) if above(s) > 0 and r0 * s > 1 else s
        return quad(lambda z: 7 / (rc * z * infected(z)), end, s)[0] if infected(end) > 1e-5 else np.inf

    times = np.linspace(0, path.release_time, 100)
    return min(t + push(s, i) for t, s, i in zip(times, path.at("S", times), path.at("I", times), strict=True))


@pytest.mark.parametrize(
    ("r0", "rc", "ceiling", "start"),
    [
        (3.0, 0.6, 0.05, START),
        (2.0, 0.05, 0.1, START),
        (1.3, 1.0, 0.003, START),
        (4.0, 2.0, 0.2, START),
        (2.5, 1.0, 0.2, [0.99, 0.01]),
        (2.5, 1.2, 0.1, [0.66, 0.04]),
    ],
)
def test_no_other_start_of_the_push_ends_sooner(r0, rc, ceiling, start):
    model, limit = scaled(r0, rc), f"I <= {ceiling}"
    plain, pushed = (
        run(model, start, 700, 10.0, limit={"beds": limit}, final_push=push, compiled=True) for push in (False, True)
    )
    assert plain.safe and pushed.safe
    assert pushed.release_time == pytest.approx(quickest_release(plain, r0, rc, ceiling), rel=5e-4)


@pytest.mark.parametrize("period", [1.0, 7.0, 30.0])
@pytest.mark.parametrize("options", [{}, {"final_push": True}, {"smoothing": 0.1}])
def test_a_held_input_keeps_the_limit_between_samples_without_chatter(outbreak, period, options):
    result = run(outbreak(), duration=420, period=period, held=True, **options)
    assert result.peak("I") <= CEILING * (1 + 1e-6)
    assert result.infeasible_steps == 0
    # One rise and one fall, and the same again for a push.
    assert np.abs(np.diff(result["u"])).sum() <= (4 if "final_push" in options else 2) * (1 - 1.1 / 1.7) + 1e-9
    if period < 30:
        assert result.release_time == pytest.approx(198.23 if "final_push" in options else 239.92, abs=period + 1)


def test_the_smooth_law_is_continuous_and_tends_to_the_exact_one(outbreak):
    wide, narrow = (run(outbreak(), smoothing=width) for width in (0.3, 0.03))
    assert wide.safe and narrow.safe
    assert np.abs(np.diff(wide.at("u", np.arange(0, 300, 0.05)))).max() < 0.005
    herd = [brentq(lambda t, r=r: r.at("S", t) - 1 / 1.7, 100, 300) for r in (wide, narrow)]
    assert 239.9 < herd[1] < 240.1 < herd[0]


@pytest.mark.parametrize("error", [0.9, 1.02])
@pytest.mark.parametrize("push", [False, True])
def test_a_wrong_model_causes_no_chatter(error, push):
    result = run(scaled(1.7, 0.5), plant=scaled(error * 1.7, error * 0.5), final_push=push, compiled=True)
    assert result.switches <= 8
    assert result.peak("I") == pytest.approx(CEILING, rel=0.002)


def test_full_lockdown_and_a_mild_outbreak(outbreak):
    assert run(scaled(1.7, 0), final_push=True, compiled=True).safe
    assert run(scaled(1.7, 1.1), limit="I <= 0.2", final_push=True, compiled=True).integral("u") == 0
    law = TimeOptimalLaw(outbreak(), LIMIT, final_push=True)
    assert law.needs_intervention(START) and not law.needs_intervention([0.6, 0.01])
    assert law([1, 0]) == law([0, 0.01]) == [0]


def test_an_infeasible_start_is_reported_and_gets_the_least_peak(outbreak):
    law = TimeOptimalLaw(outbreak(), {"loose": "I <= 0.5", "beds": LIMIT})
    assert law.solve([0.98, 0.012]).conflict == ("beds", "u.upper")
    with pytest.raises(InfeasibleError, match="beds"):
        law([0.98, 0.012])
    with pytest.warns(SafetyWarning, match="no input keeps"):
        result = qc.simulate(law.model, law, [0.98, 0.012], 100, 1.0, compiled=False)
    assert result.peak("I") == pytest.approx(0.992 - (1 + np.log(1.1 * 0.98)) / 1.1, rel=1e-6)
    assert result.infeasible_steps > 0


def test_parameters_change_without_rebuilding_and_in_ensembles(outbreak):
    law = pickle.loads(pickle.dumps(TimeOptimalLaw(outbreak(), {"beds": LIMIT}, final_push=True)))
    runs = qc.simulate_many(law.model, law, START, 300, 1.0, substeps=1, parameters={"beds.bound": [CEILING, 0.03]})
    assert runs.route == "compiled"
    assert runs.peak("I") == pytest.approx([CEILING, 0.03], rel=1e-5)
    assert runs.release_time[0] == pytest.approx(198.23, abs=0.01)
    assert law.with_parameters(beta=0).solve(START).status == "failed"


RATES = {"b": 1.7 / 7, "g": 1 / 7}
CUT = {"u": (0, 1 - 1.1 / 1.7)}
PEOPLE = [999e4, 1e4, 0]


def flows(infection):
    return {"S": f"-{infection}", "I": f"{infection} - g*I", "R": "g*I"}


@pytest.mark.parametrize(
    ("model", "start", "limit"),
    [
        (qc.Model(flows("b*(1 - u)*S*I/N"), CUT, RATES | {"N": 1e7}), PEOPLE, "I/N <= 0.01263"),
        (qc.Model(flows("b*(1 - u)*S*I/(S + I + R)"), CUT, RATES), PEOPLE, "I/(S + I + R) <= 0.01263"),
        (qc.Model(flows("b*(1 - u)*S*I/1e7"), CUT, RATES), PEOPLE, "6315 - 0.05*I >= 0"),
        (qc.Model(flows("u*S*I"), {"u": (1.1 / 7, 1.7 / 7)}, RATES), [*START, 0], LIMIT),
        (qc.Model(flows("b*(1 - u)^2*S*I"), {"u": (0, 1 - (1.1 / 1.7) ** 0.5)}, RATES), [*START, 0], LIMIT),
        (
            qc.Model({"ill": "((1.7 - cut)*well - 1)*ill/7", "well": "ill*well*(cut - 1.7)/7"}, {"cut": (0, 0.6)}),
            START[::-1],
            "0.01263 >= ill",
        ),
    ],
)
def test_sir_is_recognised_in_any_spelling(model, start, limit):
    result = run(model, start, 200, 5.0, limit=limit, final_push=True)
    assert result.switch_times[[0, -1]] == pytest.approx([23.79, 198.23], abs=0.01)
    assert result.safe


@pytest.mark.parametrize(
    ("model", "limit", "message"),
    [
        (qc.epidemics.seir(beta=0.3, sigma=0.2, gamma=0.1, N=1), LIMIT, "not SIR"),
        (qc.Model(flows("b*(1 - u)*S*I") | {"S": "R/90 - b*(1 - u)*S*I"}, CUT, RATES), LIMIT, "not SIR"),
        (qc.Model(flows("b*(1 - u)*S*I/(1 + I)"), CUT, RATES), LIMIT, "not SIR"),
        (qc.Model(flows("b*(1 - u)*S*I*(1 + (I > 1e5))"), CUT, RATES), LIMIT, "not SIR"),
        (qc.Model(flows("b*S*I") | {"I": "b*S*I - (g + u)*I"}, CUT, RATES), LIMIT, "not SIR"),
        (qc.Model(flows("b*(1 - u)*S*I*(1 + (t > 50))"), CUT, RATES), LIMIT, "vary in time"),
        (qc.Model(flows("b*(1 - u)*S*I"), {"u": (0, None)}, RATES), LIMIT, "finite bounds"),
        (qc.Model(flows("b*(1 - u)*S*I"), {"u": (0, 2)}, RATES), LIMIT, "zero or more"),
        (qc.Model(flows("b*(1 - u)*S*I"), CUT, RATES), "R <= 0.3", "ceiling on I"),
        (qc.Model(flows("b*(1 - u)*S*I"), CUT, RATES), "I >= 0.01", "ceiling on I"),
        (qc.Model(flows("b*(1 - u)*S*I"), CUT, RATES), "I + R <= 0.3", "ceiling on I"),
        (qc.Model(flows("b*(1 - u)*S*I"), CUT, RATES), [], "needs a limit"),
    ],
)
def test_other_models_and_limits_are_refused(model, limit, message):
    with pytest.raises(InputError, match=message):
        TimeOptimalLaw(model, limit)
