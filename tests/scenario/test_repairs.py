import numpy as np
import pytest

import qpcontrol as qc

TEXT = """
version = 1
[model]
equations = { x = "(r - u)*x" }
inputs = { u = [0, 2] }
parameters = { r = 1 }
[initial]
x = 5
[limits]
cap = "x <= 10"
floor = "x >= 1"
[simulation]
duration = 8
period = 4
[policies.cbf]
type = "cbf"
"""


def build(keys):
    return qc.Scenario.from_text(TEXT + keys).policy("cbf")


@pytest.mark.parametrize(
    ("keys", "x", "u", "status"),
    [
        ("gains = 0.5", 5, 0.5, "optimal"),
        ("gains = 0.5\nsampled = true", 5, 1 - np.log(2) / 4, "optimal"),
        ("gains = 0.5\nuncertainty = { parameters = { r = [0.9, 1.2] }, input_error = 0.05 }", 5, 0.75, "optimal"),
        ('gains = 0.5\nuncertainty = { state_error = { x = "25%" } }', 5, 0.7, "optimal"),
        ('gains = 0.5\nbackup = { input = 2, horizon = 1, margin = 0.1, limits = ["cap"] }', 5, 0.6, "optimal"),
        ('gains = 0.5\nslack = { cap = "decay" }\npenalty = { cap = 0.0625 }', 5, 0.25, "relaxed"),
        ('gains = 0.5\nslack = "decay"\npenalty = 1e-3\nlargest_factor = 1.2', 5, 0.4, "relaxed"),
        ("gains = 4\npriority = { cap = 1 }", 20, 2, "infeasible"),
        ('gains = 4\nslack = "worst"', 20, 2, "relaxed"),
        ('gains = 4\npenalty = 100\nsolver = "osqp"', 20, 2, "relaxed"),
    ],
)
def test_each_key_reaches_the_filter(keys, x, u, status):
    step = build(keys).solve([x])
    assert (step.u[0], step.status) == (pytest.approx(u, abs=1e-6), status)


@pytest.mark.parametrize("sampled", [False, True])
def test_mestres_and_cortes_with_fifty_days_between_decisions(sampled):
    new = "b*s*(e1 + e2 + 0.5*i)"
    rates = {"s": f"-{new}", "e1": f"0.9*{new} - 0.2*e1", "e2": f"0.1*{new} - 0.5*e2", "i": "0.2*e1 + 0.5*e2 - 0.1*i"}
    tables = {
        "version": 1,
        "model": {"equations": rates, "inputs": {"b": [5e-5, 0.5]}},
        "initial": {"s": 0.99, "e1": 8e-4, "e2": 1e-4, "i": 2e-3},
        "limits": {"infected": "i <= 0.003", "spared": "final(s) >= 0.5"},
        "simulation": {"duration": 400, "period": 50},
        "policies": {"cbf": {"type": "cbf", "maximize": "b", "gains": {"infected": [0.1, 0.2]}, "sampled": sampled}},
    }
    run = qc.Scenario(tables).run("cbf")
    assert (run.safe, run.infeasible_steps) == (sampled, 0)
    assert run.peak("i") == pytest.approx(0.003 if sampled else 0.010367, rel=1e-3)


def test_a_backup_barrier_gets_a_default_gain():
    scenario = qc.Scenario.from_text(TEXT + 'backup = { input = { u = "1 + (x - 5)/5" }, horizon = 5, steps = 10 }')
    assert [type(item) for item in scenario.policy("cbf").constraints] == [qc.BackupBarrier] * 2
    assert "no gain is given for 'cap'" in scenario.contender("cbf").remarks[0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("sampled = true\ncontinuous = true", "policies.cbf: sampled = true is about held inputs"),
        ("backup = { input = 2 }", "backup.horizon is missing"),
        ('backup = { input = 2, horizon = 1, limits = ["capp"] }', "backup.limits: .*did you mean 'cap'"),
        ("uncertainty = { parameter = {} }", "uncertainty.parameter: .*did you mean 'parameters'"),
        ("uncertainty = { parameters = { r = true } }", "uncertainty: r needs an interval"),
        ('slack = "worse"', "did you mean 'worst'"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(qc.InputError, match=message):
        build(keys)
