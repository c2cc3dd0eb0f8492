"""The theory of the vectorised SIR model, against integration by SciPy and the Lambert function."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import qpcontrol as qc
from qpcontrol.epidemics import VectorSIR, final_size, reproduction_number, stability
from tests import cases

SEIR = {"T": [[0, 0.5]], "A": [[-0.25, 0], [0.25, -0.2]], "A_tilde": [[0, 0], [0, 0.2]], "B": [1, 0], "C": [[1, 1]]}


def random_system(seed):
    random = np.random.default_rng(seed)
    m, n, p = random.integers(1, 5, 3)
    moves = random.uniform(0, 0.3, (n, n)) * (random.random((n, n)) < 0.5) * (1 - np.eye(n))
    exits = np.diag(random.uniform(0.1, 0.4, n))
    T = random.uniform(0.1, 1.5, (m, n))
    B, C = random.dirichlet(np.ones(n), m).T, random.dirichlet(np.ones(p), n).T
    system = VectorSIR(T, moves - np.diag(moves.sum(axis=0)) - exits, exits, B, C)
    return system, (0.9 * random.dirichlet(np.ones(m)), random.uniform(1e-3, 1e-2, n), random.uniform(0, 0.01, p))


def integrate(system, start, times):
    cuts = np.cumsum([part.size for part in start])[:2]

    def rates(t, x):
        S, I, _ = np.split(x, cuts)
        new = S * (system.T @ I)
        return np.concatenate([-new, system.A @ I + system.B @ new, system.C @ system.A_tilde @ I])

    path = solve_ivp(rates, (0, times[-1]), np.concatenate(start), "LSODA", times, rtol=1e-11, atol=1e-14)
    return [np.split(x, cuts) for x in path.y.T]


@pytest.mark.parametrize("seed", range(8))
def test_conserved_quantities_and_final_sizes_match_integration(seed):
    system, start = random_system(seed)
    *path, end = integrate(system, start, [3, 10, 30, 5000])
    F, G = system.conserved(*start)
    for state in path:
        assert np.concatenate(system.conserved(*state)) == pytest.approx([*F, *G], abs=1e-7)
    assert G.sum() == pytest.approx(np.concatenate(start).sum())
    assert np.concatenate(system.final_size(*start)) == pytest.approx([*end[0], *end[2]], abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_system_survives_being_written_as_equations(seed):
    system, start = random_system(seed)
    model, x = system.model(), np.concatenate(start)
    again, (S, R) = VectorSIR.of(model, 0.25), system.final_size(*start)
    np.testing.assert_allclose(again.T, 0.75 * system.T)
    np.testing.assert_allclose(again.B, system.B)
    np.testing.assert_allclose(again.C @ again.A_tilde, system.C @ system.A_tilde)
    assert list(final_size(model, x).values()) == pytest.approx([*S, *0 * start[1], *R])
    assert reproduction_number(model, x) == pytest.approx(system.reproduction_number(start[0]))


@settings(max_examples=200)
@given(st.floats(0.05, 200), st.floats(0.01, 1), st.floats(-9, -1))
def test_one_group_ends_on_the_principal_lambert_branch(number, S, exponent):
    system, I = VectorSIR([[number]], [[-1]], [[1]], [[1]], [[1]]), 10**exponent
    expected = -lambertw(-number * S * np.exp(-number * (S + I))).real / number
    assert system.final_size(S, I, 0)[0] == pytest.approx([expected], rel=1e-8, abs=0)


def test_groups_that_no_infection_reaches_are_spared():
    chain = VectorSIR([[3, 0, 0], [1, 3, 0], [0, 1, 3]], -np.eye(3), np.eye(3), np.eye(3), np.eye(3))
    start = np.ones(3), np.array([0, 1e-3, 0]), np.zeros(3)
    assert chain.final_size(*start)[0] == pytest.approx(integrate(chain, start, [100])[0][0], abs=1e-8)
    assert chain.final_size(*start)[0][0] == 1
    assert chain.final_size(np.ones(3), np.zeros(3), np.zeros(3))[0].tolist() == [1, 1, 1]


def test_the_stability_class_follows_the_linearisation():
    system = VectorSIR(**SEIR)
    assert system.reproduction_number(1) == pytest.approx(2.5)
    assert [system.stability(S) for S in (0.39, 0.4, 0.41)] == ["semistable", "critical", "unstable"]
    for seed in range(20):
        system, (S, _, _) = random_system(seed)
        grows = np.linalg.eigvals(system.A + system.B @ np.diag(S / 3) @ system.T).real.max() > 0
        assert system.stability(S / 3) == ("unstable" if grows else "semistable")
    assert [stability(cases.sir(), cases.START_A, u) for u in (0, 0.5)] == ["unstable", "semistable"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[-0.25, 0], [0.25, 0]], "A_tilde": [[0, 0], [0, 0]]}, r"\(i\) A is not stable"),
        ({"A": [[-0.25, -0.1], [0.25, -0.1]]}, r"\(ii\) A\[0, 1\] is negative"),
        ({"B": [1.5, -0.5]}, r"\(ii\) B\[1, 0\]"),
        ({"C": [[1, 0.9]]}, r"\(iii\) column 1 of C sums to 0.9"),
        ({"A_tilde": [[0, 0], [0, 0.3]]}, r"\(iv\) column 1"),
        ({"T": [[0, 0]]}, r"\(v\) row 0"),
        ({"A": [[-1]]}, r"A must have the shape \(2, 2\)"),
        ({"T": [[0, np.nan]]}, "finite numbers"),
        ({"T": "text"}, "finite numbers"),
    ],
)
def test_each_broken_condition_is_named(change, message):
    with pytest.raises(qc.InputError, match=message):
        VectorSIR(**SEIR | change)


def test_negative_populations_are_refused():
    with pytest.raises(qc.InputError, match="I must be 2 numbers of zero or more"):
        VectorSIR(**SEIR).final_size(1, [0, -0.1], 0)
    with pytest.raises(qc.InputError, match="the state I must be zero or more"):
        final_size(cases.sir(), [1e6, -5, 0])


def test_sihrd_ends_where_the_reference_run_does(sihrd):
    assert final_size(sihrd, cases.START_B)["D"] == pytest.approx(696_398, rel=1e-4)
    assert VectorSIR.of(sihrd).final_size(12e6, [1.3e5, 3e4], [2.735e6, 1.05e5])[1][1] == pytest.approx(
        696_398, rel=1e-4
    )
