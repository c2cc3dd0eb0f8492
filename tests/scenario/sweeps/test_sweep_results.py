import numpy as np
import pytest

import qpcontrol as qc
from qpcontrol.scenario.sweeps import members, sweep
from qpcontrol.scenario.sweeps.design import member_tables
from tests.scenario.sweeps.tank import INFLOW, tank


def assert_members_are_their_scenarios(scenario, result):
    for member, codes in enumerate(result.codes):
        own = qc.Scenario(member_tables(scenario.tables, result.manifest.design.values(codes)))
        for policy in result.policies:
            run = own.run(policy)
            found = [result.figure(policy, name)[member] for name in ("cost", "peak(level)", "excess(rim)")]
            assert found == pytest.approx([run.cost, run.peak("level"), run.limits["rim"].excess], rel=1e-5, abs=1e-7)


def test_chance_and_bands_match_the_closed_form():
    result = sweep(tank(), INFLOW, samples=3000, policies="idle", workers=1)
    inflow = result.values["plant.parameters.inflow"]
    assert result.figure("idle", "final(level)") == pytest.approx(4 * inflow)
    chance = result.chance("idle", "rim")
    assert chance.share == (inflow > 1).mean()
    assert chance.low < 0.25 < chance.high < chance.low + 0.035
    expected = np.outer(np.quantile(inflow[result.manifest.design.tracked], [0.1, 0.5]), result.t)
    assert result.band("idle", "level", [0.1, 0.5]) == pytest.approx(expected, abs=1e-5)
    assert result.band("idle", "excess(rim)", [0.1, 0.5]) == pytest.approx(expected / 4 - 1, abs=1e-5)


def test_arrays_in_one_call_agree_with_rebuilt_scenarios(monkeypatch):
    scenario = tank({"model.parameters.share": 0.5, "initial.level": "share*inflow", "policies.idle": None})
    vary = {
        "model.parameters.inflow": "uniform(0.8, 1.2)",
        "plant.parameters.share": "uniform(0, 1)",
        "limits.rim.bound": "uniform(2, 4)",
        "policies.cbf.gains": "loguniform(0.2, 1)",
        "policies.cbf.measurement_delay": "uniform(0, 1)",
        "policies.relay.on_at": "uniform(2, 3)",
    }
    sizes, real = [], members.simulate_many
    monkeypatch.setattr(members, "simulate_many", lambda *a, **k: sizes.append(len(runs := real(*a, **k))) or runs)
    result = sweep(scenario, vary, samples=5, workers=1)
    assert [route.rebuilt for route in result.manifest.routes.values()] == [{}, {}]
    assert sizes[-2:] == [5, 5]
    assert_members_are_their_scenarios(scenario, result)


def test_other_keys_are_rebuilt_and_other_policies_keys_cost_no_runs():
    scenario, runs = tank({"policies.relay": None}), []
    vary = {"initial.level": [0, 2], "policies.cbf.gains": [0.3, "0.5*h"], "simulation.duration": [2, 4]}
    result = sweep(scenario, vary, workers=1, progress=lambda what, share: runs.append(what))
    assert list(result.manifest.routes["cbf"].rebuilt) == ["policies.cbf.gains", "simulation.duration"]
    assert runs[-1].startswith("12 of 12 runs")
    assert_members_are_their_scenarios(scenario, result)


def test_a_gain_that_is_left_to_be_chosen_is_chosen_for_each_member():
    scenario = tank({"policies.cbf.gains": None})
    result = sweep(scenario, {"initial.level": [0, 3], "plant.parameters.inflow": [1, 2]}, policies="cbf", workers=1)
    assert list(result.manifest.routes["cbf"].rebuilt) == ["initial.level"]
    assert_members_are_their_scenarios(scenario, result)


def test_a_key_whose_trial_members_disagree_is_rebuilt(monkeypatch):
    monkeypatch.setattr(members, "_starts", lambda scenario, given, changed, size: np.tile(scenario.start, (size, 1)))
    result = sweep(tank(), {"initial.level": [0, 1, 2], **INFLOW}, samples=2, policies="idle", workers=1)
    assert result.manifest.routes["idle"].rebuilt == {"initial.level": "trial members differed from rebuilt ones"}
    assert_members_are_their_scenarios(tank(), result)


@pytest.mark.parametrize(
    ("policy", "key", "values", "message"),
    [
        ("cbf", "policies.cbf.gains", [0.3, -1, 0.5, 0.7], "positive"),
        ("relay", "policies.relay.on_at", [2, 1, 3, 2.5], "without a gap"),
        ("idle", "plant.parameters.inflow", [0.5, 1e308, 0.6, 0.7], "finite"),
    ],
)
def test_a_failed_member_loses_nothing_else(policy, key, values, message):
    result = sweep(tank(), {key: values}, policies=policy, workers=1)
    assert list(result.errors(policy)) == [1]
    assert message in result.errors(policy)[1]
    assert result.broke(policy).tolist() == [False, True, False, False]
    others = sweep(tank(), {key: np.delete(values, 1)}, policies=policy, workers=1)
    assert np.delete(result.figure(policy, "peak(level)"), 1) == pytest.approx(others.figure(policy, "peak(level)"))


def test_the_front_of_constant_drains():
    # A drain d costs 4 d², and the rim is passed where the inflow is above 1 + d.
    drains = [0, 0.1, 0.3, 0.6]
    result = sweep(tank(), {"policies.idle.input": drains, **INFLOW}, samples=100, policies="idle", workers=1)
    inflow, settings = result.values["plant.parameters.inflow"], result.settings()
    assert [setting.cost for setting in settings] == pytest.approx([4 * drain**2 for drain in drains])
    assert [setting.chance.share for setting in settings] == [(inflow > 1 + drain).mean() for drain in drains]
    assert [setting.on_front for setting in settings] == [True, True, True, False]
    assert settings[-1].chance.high == pytest.approx(1 - 0.025 ** (1 / 100))
