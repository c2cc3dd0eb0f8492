"""LMI (25), against reference values, a second solver, exact arithmetic and its dual."""

from dataclasses import replace
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

from qpcontrol.epidemics.gain_design import Certificate, certify, delay_margin, largest_certified_delay
from qpcontrol.errors import SolverError

NAMES = ("state_weight", "rate_weight", "history_weight", "state_multiplier", "rate_multiplier")


def matrices_q(gains, delay, bound, p, r, s, p2, p3, *, misprint=False):
    """Q at each vertex, assembled from the terms of the functional's derivative and not from the blocks of (24)."""
    now, rate, oldest, delayed = np.split(np.eye(8, dtype=int), 4)
    for corner in ([[0, 1], [0, 0]], [[0, 1], [0, -bound]], [[0, 1], [-bound, -bound]]):
        dynamics = np.array(corner) @ now - np.array([[gains[0], 0], [gains[1], 0]]) @ delayed - rate
        half = now.T @ p @ rate + (p2 @ now + p3 @ rate).T @ dynamics
        if misprint:
            half = half - oldest.T @ r @ delayed
        jensen = sum(gap.T @ r @ gap for gap in (now - delayed, delayed - oldest))
        yield half + half.T + now.T @ s @ now - oldest.T @ s @ oldest + delay**2 * (rate.T @ r @ rate) - jensen


def is_exactly_definite(matrix):
    while matrix.size and matrix[0, 0] > 0:
        matrix = matrix[1:, 1:] - np.outer(matrix[1:, 0], matrix[0, 1:]) / matrix[0, 0]
    return matrix.size == 0


def holds_exactly(certificate):
    exact = np.frompyfunc(Fraction, 1, 1)
    unknowns = [exact(getattr(certificate, name)) for name in NAMES]
    data = exact(certificate.gains), Fraction(certificate.scaled_delay), Fraction(certificate.infected_bound)
    return all(map(is_exactly_definite, unknowns[:3] + [-q for q in matrices_q(*data, *unknowns)]))


@pytest.fixture(scope="module")
def good():
    return certify((0.25, 0.01), scaled_delay=17 / 7, infected_bound=0.03)


@pytest.mark.parametrize(
    ("gains", "bound", "largest"),
    [
        ((0.115, 0.005), 0.03, 0.25),
        ((0.115, 0.005), 0.01, 5.23),
        ((1.03, 0.04), 0.03, 1.17),
        ((0.38, 0.05), 0.03, 2.52),
        ((0.25, 0.01), 0.03, 3.62),
    ],
)
def test_reference_delays(gains, bound, largest):
    certificate = largest_certified_delay(gains, infected_bound=bound)
    assert certificate.scaled_delay == pytest.approx(largest, abs=0.01)
    assert certificate.holds
    assert holds_exactly(certificate)
    assert certificate.scaled_delay < delay_margin(gains, infected_bound=bound)


def test_the_recommended_gains_are_certified_for_ten_days_and_for_less(good):
    assert good
    assert holds_exactly(good)
    assert (good.largest_eigenvalues < 0).all()
    assert replace(good, scaled_delay=0).holds


@pytest.mark.parametrize(("delay", "expected"), [(3.60, True), (3.64, False)])
def test_a_second_solver_agrees(delay, expected):
    assert certify((0.25, 0.01), scaled_delay=delay, infected_bound=0.03, solver="scs").holds == expected


def test_the_answer_does_not_depend_on_the_time_scale():
    # For a negligible Ī the gains (k·α1, k²·α2) behave as (α1, α2) do, k times faster.
    slow, fast = (largest_certified_delay((k, 0.2 * k**2), infected_bound=1e-12).scaled_delay * k for k in (1e-2, 1e3))
    assert slow > 0.5
    assert slow == pytest.approx(fast, rel=1e-3)


@pytest.mark.parametrize("gains", [(0.1, 0.001), (0, 0), (-1, 1)])
def test_hopeless_gains_get_no_delay(gains):
    certificate = largest_certified_delay(gains, infected_bound=0.03)
    assert certificate.scaled_delay == 0
    assert not certificate


@pytest.mark.parametrize("delay", [5, 17 / 7])
def test_the_papers_example_is_infeasible(delay):
    gains, bound = (0.115, 0.005), 0.03
    for solver in ("clarabel", "scs"):
        assert not certify(gains, scaled_delay=delay, infected_bound=bound, solver=solver).holds

    # The proof: Z_i ≻ 0 for which Σ trace(Z_i·Q_i) is free of P2 and P3 and positive in P, R and S. A solution of
    # the LMI would make that sum negative.
    columns = []
    for unit in np.eye(20).reshape(20, 5, 2, 2):
        unit[:3] = (unit[:3] + unit[:3].transpose(0, 2, 1)) / 2
        columns.append(np.ravel(list(matrices_q(gains, delay, bound, *unit))))
    adjoint = np.array(columns)
    duals, slack = [cp.Variable((8, 8), symmetric=True) for _ in range(3)], cp.Variable()
    flat = cp.hstack([cp.vec(dual, order="C") for dual in duals])
    weights = [cp.reshape(adjoint[4 * k : 4 * k + 4] @ flat, (2, 2), order="C") for k in range(3)]
    constraints = [matrix >> slack * np.eye(matrix.shape[0]) for matrix in duals + weights]
    constraints += [adjoint[12:] @ flat == 0, sum(map(cp.trace, duals)) == 1]
    cp.Problem(cp.Maximize(slack), constraints).solve(solver="CLARABEL")
    proof = flat.value - np.linalg.pinv(adjoint[12:]) @ adjoint[12:] @ flat.value
    assert np.abs(adjoint[12:] @ proof).max() < 1e-14
    assert np.linalg.eigvalsh(proof.reshape(3, 8, 8)).min() > 1e-10
    assert np.linalg.eigvalsh((adjoint[:12] @ proof).reshape(3, 2, 2)).min() > 1e-10


def test_the_printed_matrices_fail():
    weight, multiplier = [[16.3, -0.6], [-0.6, 3.3]], [[42.3, -85.3], [-140.5, 984.4]]
    printed = [[[51.1, -140.6], [-140.6, 979.2]], weight, weight, multiplier, multiplier]
    certificate = Certificate(
        gains=(0.115, 0.005), scaled_delay=5, infected_bound=0.03, **dict(zip(NAMES, printed, strict=True))
    )
    assert certificate.largest_eigenvalues == pytest.approx([343.9, 343.7, 343.8], abs=0.05)
    assert not certificate.holds
    assert replace(certificate, scaled_delay=0).largest_eigenvalues.max() > 0
    assert not replace(certificate, scaled_delay=0).holds


def test_the_misprint_in_23_would_certify_unstable_gains():
    gains, bound = (0.38, 0.05), 0.03

    def accepted(delay):
        weights = [cp.Variable((2, 2), symmetric=True) for _ in range(3)]
        negated = [-q for q in matrices_q(gains, delay, bound, *weights, *free, misprint=True)]
        constraints = [matrix >> slack * np.eye(matrix.shape[0]) for matrix in weights + negated]
        cp.Problem(cp.Maximize(slack), [*constraints, cp.trace(weights[0]) == 1]).solve(solver="CLARABEL")
        return all(np.linalg.eigvalsh(matrix.value)[0] > 0 for matrix in weights + negated)

    free, slack = [cp.Variable((2, 2)), cp.Variable((2, 2))], cp.Variable()
    assert accepted(3.22)
    assert not accepted(3.26)
    assert delay_margin(gains, infected_bound=bound) < 3.22
    assert not certify(gains, scaled_delay=3.22, infected_bound=bound).holds


def test_the_check_agrees_with_exact_arithmetic_on_disturbed_matrices(good):
    random, verdicts = np.random.default_rng(0), []
    for name in NAMES * 4:
        noise = random.normal(scale=0.1, size=(2, 2))
        disturbed = replace(good, **{name: getattr(good, name) * (1 + noise + noise.T)})
        assert disturbed.holds == holds_exactly(disturbed)
        verdicts.append(disturbed.holds)
    assert set(verdicts) == {True, False}


def test_the_history_weight_may_be_zero_but_not_negative():
    base = certify((0.25, 0.01), scaled_delay=0.1, infected_bound=1e-4)
    base = replace(base, scaled_delay=0, rate_weight=base.rate_weight * 10)
    assert replace(base, history_weight=np.zeros((2, 2))).holds
    assert not replace(base, history_weight=-1e-12 * np.eye(2)).holds


def test_a_solver_that_claims_success_is_not_believed(monkeypatch):
    def pretend(problem, **options):
        for variable in problem.variables():
            variable.value = np.eye(2) if variable.shape else 1.0
        problem._status, problem._value = cp.OPTIMAL, 1.0

    monkeypatch.setattr(cp.Problem, "solve", pretend)
    assert not certify((0.25, 0.01), scaled_delay=1, infected_bound=0.03).holds


@pytest.mark.parametrize("raises", [True, False])
def test_a_solver_that_gives_nothing_is_reported(monkeypatch, raises):
    def fail(problem, **options):
        if raises:
            raise cp.SolverError("failed")

    monkeypatch.setattr(cp.Problem, "solve", fail)
    with pytest.raises(SolverError, match="clarabel gave no answer"):
        certify((0.25, 0.01), scaled_delay=1, infected_bound=0.03)
