"""The D-partition regions, against quadrature and against the roots."""

import numpy as np
import pytest
from matplotlib.path import Path
from scipy.integrate import quad

from qpcontrol.epidemics.gain_design import rightmost_root, stability_region


@pytest.mark.parametrize("delay", [1e-3, 2.5, 200])
def test_the_first_vertex_has_the_area_and_centroid_of_its_closed_form(delay):
    # At unit delay the boundary is (ω·sin ω, ω²·cos ω) for ω up to π/2, over the α1 axis.
    def integral(function):
        return quad(lambda w: function(w * np.sin(w), w**2 * np.cos(w)) * (np.sin(w) + w * np.cos(w)), 0, np.pi / 2)[0]

    area = integral(lambda x, y: y)
    centroid = (integral(lambda x, y: x * y) / area / delay, integral(lambda x, y: y**2 / 2) / area / delay**2)
    region = stability_region(scaled_delay=delay, infected_bound=0.03, vertex=1)
    assert region.area == pytest.approx(area / delay**3, rel=1e-4)
    assert region.centroid == pytest.approx(centroid, rel=1e-4)


@pytest.mark.parametrize("vertex", [None, 2, 3])
@pytest.mark.parametrize(("delay", "bound"), [(0.5, 1), (2.5, 0.03), (30, 0.3)], ids=["figure 5", "figure 6", "long"])
def test_the_region_is_where_the_roots_are_stable(delay, bound, vertex):
    common = {"scaled_delay": delay, "infected_bound": bound, "vertex": vertex}
    region = stability_region(**common)
    assert np.array_equal(region.boundary[0], region.boundary[-1])
    depth = -rightmost_root(region.centroid, **common).real
    assert depth > 0
    for point in region.boundary[::130]:
        assert abs(rightmost_root(point, **common).real) < 2e-3 * depth
    low, size = region.boundary.min(axis=0), np.ptp(region.boundary, axis=0)
    for point in low + size * np.random.default_rng(0).uniform(-0.2, 1.2, (8, 2)):
        assert Path(region.boundary).contains_point(point) == (rightmost_root(point, **common).real < 0)


@pytest.mark.parametrize(
    ("gains", "delay", "inside"),
    [
        ((0.115, 0.005), 5, True),
        ((0.115, 0.005), 17 / 7, True),
        ((1.03, 0.04), 17 / 7, False),
        ((0.38, 0.05), 20 * 1.7 / 7, False),
        ((0.38, 0.05), 20 * 0.140, True),
    ],
)
def test_where_the_papers_gains_lie(gains, delay, inside):
    assert Path(stability_region(scaled_delay=delay, infected_bound=0.03).boundary).contains_point(gains) == inside
