from dataclasses import replace

import numpy as np
import pytest

from qpcontrol.qp.diagnosis import certificate, conflict, multipliers, signed_margin
from tests.cases import problem
from tests.qp import oracles


def sharing_names(posed):
    names = tuple(f"r{k // 2}" for k in range(len(posed.names)))
    return replace(posed, layout=replace(posed.layout, names=names))


@pytest.mark.parametrize("arrange", [lambda posed: posed, sharing_names])
def test_conflicts_are_minimal_and_certificates_valid(arrange, seeds=range(150)):
    sizes = []
    for seed in seeds:
        posed = arrange(oracles.random_problem(seed))
        members, proof = conflict(posed), certificate(posed)
        sizes.append(len(members))
        assert oracles.feasible(posed) == (not members) == (proof is None) == (signed_margin(posed) >= 0), seed
        if not members:
            continue
        assert not oracles.feasible(posed, members), seed
        assert all(oracles.feasible(posed, set(members) - {name}) for name in members), seed
        assert set(proof.names) == set(members) and proof.verify(), seed
        assert (proof.weights > 0).all() and proof.weights @ proof.minimum > 0
        assert (np.abs(proof.weights @ proof.matrix) <= 1e-8 * (proof.weights @ np.abs(proof.matrix))).all()
        for name, row, minimum in zip(proof.names, proof.matrix, proof.minimum, strict=True):
            a, b = oracles.inequalities(posed, [name])
            given = np.append(row, minimum) / (np.linalg.norm(row) or abs(minimum))
            assert np.isclose(np.column_stack([a, b]), given).all(axis=1).any(), seed
    assert set(sizes) >= {0, 1, 2, 3, 4}


def test_a_false_certificate_does_not_verify():
    proof = certificate(problem([[2]], [3]))
    assert proof.names == ("r0", "u0.upper") and proof.verify()
    assert not replace(proof, weights=proof.weights * [1, 1.001]).verify()
    assert not replace(proof, minimum=np.array([1.0, -1])).verify()
    assert not replace(proof, weights=-proof.weights, minimum=-proof.minimum).verify()


def test_a_row_that_the_bounds_make_idle_does_not_stand_in_for_them():
    posed = sharing_names(problem([[1], [-1]], [5, -100]))
    assert conflict(posed) == ("r0", "u0.upper")


def test_the_margin_is_in_input_ranges():
    assert signed_margin(problem([[5], [-1e9]], [10, -8e9], upper=10)) == pytest.approx(0.3)
    assert signed_margin(problem([[5]], [60], upper=10)) == pytest.approx(-0.2)
    assert signed_margin(problem([[5], [1]], [60, 1], upper=10, penalty=[1, np.inf])) == pytest.approx(0.9)
    assert signed_margin(problem(np.zeros((0, 2)), [])) == 1


def test_an_equality_of_the_actuator_does_not_pin_the_margin():
    posed = problem([[1, -1], [-1, 1], [1, 0]], [0, 0, 0.6], priority=[np.inf, np.inf, 0])
    assert signed_margin(posed) == pytest.approx(0.4)


def test_multipliers_are_the_slopes_of_the_objective(seeds=range(40)):
    def objective(posed):
        return np.sum((oracles.nearest(posed) - posed.nominal) ** 2) / 2

    pressed = set()
    for seed in seeds:
        posed = oracles.random_problem(seed)
        found, layout = multipliers(posed), posed.layout
        if oracles.nearest(posed) is None:
            assert np.isnan(list(found.values())).all()
            continue
        # Repeated rows share their multiplier in any way, so all constraints move at once, each by its own length.
        lengths = np.linalg.norm(posed.matrix, axis=1)
        moves = np.concatenate([lengths, np.full(layout.lower.size, 2), np.full(layout.upper.size, 3)])
        less, more = (
            replace(
                posed,
                minimum=posed.minimum + step * lengths,
                layout=replace(layout, lower=layout.lower + 2 * step, upper=layout.upper - 3 * step),
            )
            for step in (-1e-6, 1e-6)
        )
        slope = (objective(more) - objective(less)) / 2e-6
        assert moves @ list(found.values()) == pytest.approx(slope, rel=1e-5, abs=1e-6), seed
        pressed |= {name[-5:] for name, value in found.items() if value > 0}
    assert pressed >= {"r0", "lower", "upper"}


def test_multipliers_of_an_lp():
    found = multipliers(problem([[4, 2]], [50], upper=10, cost=[1, 3]))
    assert found == pytest.approx({"r0": 1.5, "u0.lower": 0, "u1.lower": 0, "u0.upper": 5, "u1.upper": 0})
