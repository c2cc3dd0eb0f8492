import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from qpcontrol.analysis.risk import Chance, pareto_front


@pytest.mark.parametrize(("hits", "trials"), [(0, 300), (1, 1), (7, 50), (50, 50)])
def test_the_interval_is_scipys_exact_one(hits, trials):
    chance = Chance.of(hits / trials, trials)
    assert (chance.low, chance.high) == pytest.approx(stats.binomtest(hits, trials).proportion_ci())


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5))))
def test_the_front_is_the_points_that_none_beats(points):
    unbeaten = {p for p in points if not any(q != p and q[0] <= p[0] and q[1] <= p[1] for q in points)}
    risk, cost = np.array([*points, (np.nan, -1)]).T
    assert [points[index] for index in pareto_front(risk, cost)] == sorted(unbeaten)
