import json

import numpy as np
import pytest

import qpcontrol as qc
from qpcontrol.analysis.bench import QPSequence, export_qpbenchmark, load_sequences, record, save_sequences
from qpcontrol.analysis.bench.case import Case
from qpcontrol.scenario.sequences import family, scenario_sequences
from tests import cases


def optimum(problem):
    return problem.layout.unscale(Case.of(problem).reference)


def test_recorded_problems_have_the_closed_form_as_their_optimum():
    policy = cases.filter_b()
    run = qc.simulate(policy.model, policy, cases.START_B, 20, 1.0, compiled=False)
    expected = [max(0, *cases.closed_forms_b(x)) for x in run.decisions.x]
    assert [optimum(problem)[0] for problem in record(policy, run).problems] == pytest.approx(expected)
    thinned = record(policy, run, steps=2).problems
    assert [optimum(problem)[0] for problem in thinned] == pytest.approx([expected[0], expected[-1]])


@pytest.mark.parametrize(("name", "size"), [("robots", (6, 3)), ("regions", (3, 3))])
def test_growing_families_have_rows_that_hold_the_input_back(name, size):
    (sequence,) = family(name, steps=6, sizes=[3])
    assert sequence.size == size
    assert any(np.isclose(p.matrix @ optimum(p), p.minimum).any() for p in sequence.problems)


def test_a_scenario_gives_its_filters_only():
    scenario = qc.Scenario.load("cruise").with_values({"simulation.duration": 1, "policies.mpc": None})
    names = [sequence.name for sequence in scenario_sequences(scenario, steps=3)]
    assert names == [name for name, section in scenario.policies.items() if section.type == "cbf"]
    with pytest.raises(qc.InputError, match="no safety filter"):
        scenario_sequences(scenario, ["linear"])


def test_a_file_keeps_every_number_and_the_order_of_mixed_layouts(tmp_path):
    soft = cases.problem([[1, 2]], [5], penalty=3.0, quadratic=True, upper=np.inf)
    problems = [soft, cases.problem([[1]], [0.1], cost=[2]), cases.problem(np.zeros((0, 1)), []), soft]
    save_sequences(tmp_path / "set.npz", QPSequence("<é>", problems, "mine"))
    (loaded,) = load_sequences(tmp_path / "set.npz")
    assert (loaded.name, loaded.family) == ("<é>", "mine")
    for old, new in zip(problems, loaded.problems, strict=True):
        np.testing.assert_equal(vars(Case.of(new).unscaled), vars(Case.of(old).unscaled))
        assert new.names == old.names


@pytest.mark.parametrize(
    ("key", "value"), [("matrix", [[[np.nan]]]), ("minimum", [[1, 2]]), ("lower", [2.0]), ("weights", [[-1.0]])]
)
def test_a_damaged_file_is_refused(tmp_path, key, value):
    path = tmp_path / "set.npz"
    save_sequences(path, QPSequence("s", [cases.problem([[1]], [0.1])]))
    with np.load(path) as stored:
        arrays = dict(stored) | {f"0.0.{key}": np.array(value)}
    np.savez(path, **arrays)
    with pytest.raises(qc.InputError, match="damaged"):
        load_sequences(path)


@pytest.mark.parametrize(("scaled", "expected"), [(True, [0.25, 0.25]), (False, [1, 1])])
def test_the_export_is_read_by_the_loader_that_qpbenchmark_uses(tmp_path, scaled, expected):
    qpsolvers = pytest.importorskip("qpsolvers")
    problems = [cases.problem([[1, 1]], [9], upper=4), cases.problem([[1, 1]], [2], upper=4)]
    assert export_qpbenchmark(tmp_path, QPSequence("../a b", problems), scaled=scaled) == 1
    (name,) = json.loads((tmp_path / "problems.json").read_text())["problems"]
    loaded = qpsolvers.Problem.load(str(tmp_path / "data" / f"{name}.npz"))
    assert qpsolvers.solve_problem(loaded, "daqp").x == pytest.approx(expected)
