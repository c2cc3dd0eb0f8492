"""Daily and cumulative forms, and telling them apart."""

import pickle
from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_array_equal

from qpcontrol.errors import InputError


def file(values, name="cases", step=1):
    """None stands for an absent row."""
    rows = [
        f"{date(2020, 3, 1) + timedelta(n * step)},{value}\n" for n, value in enumerate(values) if value is not None
    ]
    return f"date,{name}\n" + "".join(rows)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(-5, 10**6), min_size=2, max_size=20))
def test_either_form_gives_the_other(read, new):
    totals = np.cumsum(new)
    assert_array_equal(read(file(new, "new_cases")).cumulative("cases"), totals)
    assert_array_equal(read(file(totals, "cumulative_cases")).daily("cases"), [nan, *new[1:]])


@pytest.mark.parametrize("gap", [None, "NA"])
def test_a_gap_never_counts_as_zero(read, gap):
    totals = read(file([1, 3, gap, 9, 10], "cum_cases"))
    assert_array_equal(totals.daily("cases"), [nan, 2, nan, nan, 1])
    assert_array_equal(totals.daily("cases", interpolate=True), [nan, 2, 3, 3, 1])
    new = read(file(["", 1, 2, gap, 4], "new_cases"))
    assert_array_equal(new.cumulative("cases"), [nan, 1, 3, nan, nan])
    assert_array_equal(new.cumulative("cases", interpolate=True), [nan, 1, 3, 6, 10])


def test_weekly_counts(read):
    data = read(file([7, 14, 70], "new_cases", step=7))
    assert_array_equal(data.daily("cases"), [1] + [2] * 7 + [10] * 7)
    assert_array_equal(data.cumulative("cases").dropna(), [7, 21, 91])


def test_regions_do_not_run_into_each_other(read):
    text = "date,state,cum_cases\n2020-03-01,A,1\n2020-03-02,A,50\n2020-03-01,B,2\n2020-03-02,B,5\n"
    data = pickle.loads(pickle.dumps(read(text, by="state")))
    assert_array_equal(data.daily("cases"), [nan, 49, nan, 3])
    assert data.warnings == ()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("peak", [8, 5000])
def test_kind_from_the_values_of_a_wave(read, seed, peak):
    new = np.random.default_rng(seed).poisson(peak * np.exp(-(((np.arange(80) - 45) / 18) ** 2)))
    totals = np.cumsum(new)
    totals[60:] -= totals[60] // 10
    assert read(file(new)).kinds == {"cases": "daily"}
    assert read(file(totals)).kinds == {"cases": "cumulative"}
    assert read(file(totals), kinds={"cases": "daily"}).kinds == {"cases": "daily"}


def test_occupancy_has_no_daily_form(read):
    with pytest.raises(InputError, match="is a level.*--kind hospital=daily"):
        read(file(range(40), "hospitalized")).daily("hospital")


def test_oddities_are_kept_and_named(read):
    data = read(file([10, 20, "", 15, None, 30], "cum_cases"))
    assert_array_equal(data.table["cases"], [10, 20, nan, 15, 30])
    assert data.warnings == (
        "no row for 1 date, in the gaps before 2020-03-06",
        "cases: 1 value missing: 2020-03-03",
        "cases: 1 downward revision kept; the largest is -5 on 2020-03-04",
    )
