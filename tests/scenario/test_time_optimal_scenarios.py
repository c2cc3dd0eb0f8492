import json

import pytest

from qpcontrol.cli import main
from qpcontrol.epidemics.sir_control import TimeOptimalLaw
from qpcontrol.errors import InputError
from qpcontrol.policies.predictive.time_optimal import TimeOptimal
from qpcontrol.scenario.study import Scenario

SIR = """version = 1
model.equations = { S = "-1.7*(1 - u)*S*I/7", I = "(1.7*(1 - u)*S - 1)*I/7", R = "I/7" }
model.inputs = { u = [0, 0.352941176471] }
initial = { S = 0.999, I = 0.001, R = 0 }
simulation = { duration = 250, period = 5 }
limits.beds = "I <= 0.01263"
policies.quick.type = "time_optimal"
"""
CART = """version = 1
model = { equations = { x = "v", v = "u" }, inputs = { u = [-1, 1] } }
initial = { x = 1, v = 0 }
simulation = { duration = 3, period = 1 }
policies.quick.type = "time_optimal"
"""


def test_a_minimal_scenario_gives_the_reference_times(tmp_path, capsys):
    file = tmp_path / "sir.toml"
    file.write_text(SIR + 'policies.push = { type = "time_optimal", final_push = true }\n')
    with pytest.raises(SystemExit) as stop:
        main(["compare", str(file), "--json", "--out", str(tmp_path)])
    assert stop.value.code == 0
    policies = json.loads(capsys.readouterr().out)["policies"]
    assert policies["quick"]["release_time"] == pytest.approx(239.92, abs=0.01)
    assert policies["push"]["release_time"] == pytest.approx(198.23, abs=0.01)
    assert policies["quick"]["violation"] == policies["push"]["violation"] == {"beds": 0}


def test_another_model_is_planned_to_its_target():
    scenario = Scenario.from_text(CART + 'policies.quick.target = ["x == 0", "v == 0"]\npolicies.quick.stages = 10')
    assert scenario.run("quick").release_time == pytest.approx(2, abs=1e-4)


def test_a_limit_that_the_law_cannot_keep_leads_to_a_plan():
    text = SIR + 'limits.total = "R <= 0.45"\n'
    contender = Scenario.from_text(text).contender("quick")
    assert isinstance(contender.policy, TimeOptimal)
    assert "S <= 0.588235294" in contender.remarks[0]
    assert isinstance(Scenario.from_text(text + 'policies.quick.limits = ["beds"]').policy("quick"), TimeOptimalLaw)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CART, "policies.quick: target is missing"),
        (CART + 'policies.quick.target = "x <= 0"\npolicies.quick.final_push = true', "final_push belongs to the SIR"),
        (SIR + "policies.quick.stages = 50", "stages applies only to a plan"),
        (SIR + 'policies.quick.estimator = { type = "kalman", initial = { E = 1 } }', "estimator.initial: unknown"),
    ],
)
def test_bad_tables_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        Scenario.from_text(text).policy("quick")


@pytest.mark.parametrize(("name", "overshoot"), [("observer", 1.341), ("predictor", 0.079), ("kalman", 0)])
def test_the_estimators_of_the_built_in_scenario(name, overshoot):
    run = Scenario.load("castanos").with_values({"simulation.duration": 100}).run(name)
    assert run.violation["infected"] == pytest.approx(overshoot, abs=0.005)
