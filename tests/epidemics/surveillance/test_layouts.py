"""Which columns and rows are read, and what is refused."""

import io
import zipfile

import numpy as np
import pytest

from qpcontrol.epidemics.surveillance import grid, read_series
from qpcontrol.errors import InputError

STATES = "date,state,cases\n" + "".join(
    f"2020-03-0{day},{state},{size * day}\n" for day in (1, 2, 3) for state, size in (("A", 2), ("B", 3), ("Île", 4))
)


def values(data):
    return data.table.to_dict("list")


def test_owid(read):
    header = "iso_code,location,date,total_cases,new_cases,new_cases_smoothed,total_deaths,new_deaths,"
    header += "total_cases_per_million,icu_patients,hosp_patients,weekly_hosp_admissions,total_tests,population\n"
    text = header + "AAA,A,2020-03-01,1,2,3.143,4,5,6.5,7,8,9,10,11\nBBB,B,2020-03-01,0,0,0,0,0,0,0,0,0,0,0\n"
    data = read(text, {"tests": "auto"}, where={"location": "A"})
    assert values(data) == {"cases": [1], "hospital": [8], "deaths": [4], "tests": [10]}


def test_covid_tracking_api(read):
    text = "date,positive,hospitalized,hospitalizedCurrently,dateChecked,death,deathConfirmed,total,positiveIncrease\n"
    assert values(read(text + "20200301,1,2,3,3/2/2020 00:00,4,5,6,7\n")) == {
        "cases": [1],
        "hospital": [3],
        "deaths": [4],
    }


def test_jhu_counties_take_their_series_from_the_file_name(read):
    text = 'UID,Admin2,Province_State,Lat,Combined_Key,Population,1/22/20,1/23/20\n84001001,A,X,32.5,"A, X",55869,1,2\n'
    text += '84001003,B,X,30.7,"B, X",223234,10,20\n'
    data = read(text, name="time_series_covid19_deaths_US.csv", by="province_state", sum_over="admin2")
    assert values(data) == {"deaths": [11, 22]}
    assert values(read(text, {"hospital": "value"}, where={"Admin2": "B"})) == {"hospital": [10, 20]}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [1]),
        ({"where": {"sub_region_1": "S"}}, [2]),
        ({"where": {"sub_region_2": "C"}}, [3]),
        ({"where": {"metro_area": "M"}}, [4]),
        ({"by": "sub_region_1"}, [1, 2]),
    ],
)
def test_google_gives_the_row_for_the_whole_area(read, options, expected):
    text = "country_region,sub_region_1,sub_region_2,metro_area,date,residential_percent_change_from_baseline\n"
    text += "X,,,,2020-03-01,1\nX,S,,,2020-03-01,2\nX,S,C,,2020-03-01,3\nX,,,M,2020-03-01,4\n"
    assert values(read(text, **options)) == {"residential": expected}


def test_the_district_of_columbia_is_not_deaths(read):
    text = "date,geo_value,value\n2020-03-01,dc,5\n2020-03-01,de,6\n"
    assert values(read(text, where={"geo_value": "DC"})) == {"value": [5]}


def test_a_column_for_each_region(read):
    assert values(read("date,92037,92093\n2020-03-01,5,6\n2020-03-02,7,8\n", {"cases": "92093"})) == {"cases": [6, 8]}


def test_group_names_tell_repeated_columns_apart(read):
    data = read(",Cases,,Deaths,\nDate,New,Total,New,Total\n2020-03-01,1,2,3,4\n")
    assert values(data) == {"cases": [2], "deaths": [4]}


def test_indicators_by_name(read):
    text = "day,what,n,error\n2020-03-01,ill,5,1\n2020-03-01,lost,2,1\n2020-03-02,ill,7,1\n"
    data = read(text, {"cases": "ILL", "deaths": "lost"})
    np.testing.assert_array_equal(data.table, [[5, 2], [7, np.nan]])
    assert values(read(text, {"cases": "error"}, where={"what": "ill"})) == {"cases": [1, 1]}


def test_names_of_hospitals_are_not_a_series(read):
    assert values(read("date,hospital,cases\n2020-03-01,North,5\n")) == {"cases": [5]}


def test_labels_in_merged_cells(read):
    text = "state,date,cases\nA,2020-03-01,1\n,2020-03-02,2\nB,2020-03-01,3\n,2020-03-02,4\n"
    assert values(read(text, where={"state": "B"})) == {"cases": [3, 4]}


@pytest.mark.parametrize(
    "text",
    [
        '"date,cases"\n"2020-03-01,5"\n"2020-03-02,6"\n',
        "date  cases\n2020-03-01  5\n2020-03-02  6\n",
        "date,cases\n2020-03-01,5\ndate,cases\n2020-03-02,6\n",
        "state,date,cases\nA,2020-03-01,5\nA,2020-03-02,6\nLast updated,2020-03-05\n",
        "date,cases\n2020-03-01,5\n2020-03-02,6\nUpdated,2020-03-05\n1,revised\n2,late\n3,partial\n4,PCR\n",
    ],
)
def test_pasted_and_annotated_tables(read, text):
    assert values(read(text)) == {"cases": [5, 6]}


def test_several_rows_a_day(read):
    with pytest.raises(InputError, match=r"lines 2, 3, 4.*count twice.*--where state=A.*--by state.*--sum state"):
        read(STATES)
    assert values(read(STATES, where={"STATE": "ile"})) == {"cases": [4, 8, 12]}
    assert values(read(STATES, sum_over="state")) == {"cases": [9, 18, 27]}
    assert values(read(STATES, sum_over="state", exclude={"state": "A"})) == {"cases": [7, 14, 21]}
    data = read(STATES, by="state", where={"state": ["A", "B"]})
    assert data.regions == ("A", "B")
    assert values(data.region("b")) == {"cases": [3, 6, 9]}


def test_regions_with_equal_counts_are_not_repeats(read):
    with pytest.raises(InputError, match="--where state=A"):
        read("date,state,cases\n2020-03-01,A,1\n2020-03-01,B,1\n")


@pytest.mark.parametrize("gap", ["2020-03-02,B,\n", ""])
def test_a_sum_is_missing_where_a_part_is(read, gap):
    data = read(STATES.replace("2020-03-02,B,6\n", gap), sum_over="state")
    np.testing.assert_array_equal(data.table["cases"], [9, np.nan, 27])


def test_a_total_is_not_added_to_its_parts(read):
    with pytest.raises(InputError, match="'All' is the total of the others"):
        read(STATES + "".join(f"2020-03-0{day},All,{9 * day}\n" for day in (1, 2, 3)), sum_over="state")


def test_corrected_rows(read):
    text = "date,cases\n2020-03-01,1\n2020-03-01,2\n2020-03-01,1\n2020-03-01,3\n"
    with pytest.raises(InputError, match="--keep"):
        read(text)
    assert [values(read(text, keep=keep)) for keep in ("first", "last")] == [{"cases": [1]}, {"cases": [3]}]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("date,cases\n", {}, "no rows of data"),
        ('{"date": 1}', {}, "JSON"),
        ("<!DOCTYPE html>", {}, "web page"),
        (b"\xd0\xcf\x11\xe0", {}, r"\.xls"),
        ("day,cases\n1,5\n2,6\n", {}, "line 2, column 'day': '1' is not a date"),
        ("date,a,b\n2020-03-01,1,2\n", {}, "--cases.*'a', 'b'"),
        ("date,cases,case\n2020-03-01,1,2\n", {}, "--cases cases or --cases case"),
        ("date,cases\n2020-03-01,1\n2020-03-02,lots\n", {}, "line 3, column 'cases'.*'lots' is not a number"),
        ("date,cases\n2020-03-01,1e999\n", {}, "line 2.*not a number"),
        ("date,cases\n2020-02-28,1\n2020-02-30,2\n", {}, "line 3.*'2020-02-30' is not a date"),
        ("date,cases,deaths\n2020-02-28,1,1\ntoday,2,2\n", {}, "line 3.*'today' is not a date"),
        ("date,cases\n13/02/2020,1\n02/14/2020,2\n", {}, "line 3.*month first.*line 2"),
        ("date,cases\n2020-03-01,999\n2020-03-02,1,234\n", {}, "line 3 has more cells"),
        ('date,cases,note\n2020-03-01,1,"a\n2020-03-02,2,b\n', {}, "line 2: a quote"),
        ('date,cases,note\n2020-03-01,1,"a\n2020-03-02,2,b"\n', {}, "line 2: a quote"),
        ("date,cases\n2020-03-01,1\ndate,deaths\n2020-03-02,2\n", {}, "line 3: a second table"),
        ("place,2020-02-27,2020-02-28,2020-02-30\nA,1,2,3\n", {}, "line 1: '2020-02-30'"),
        (STATES, {"series": {"cases": "csaes"}}, "unknown column 'csaes'; did you mean 'cases'"),
        (STATES, {"series": {"tests": "auto"}}, "--series tests=COLUMN"),
        (STATES, {"series": {"date": "cases"}}, "cannot be called 'date'"),
        (STATES, {"where": {"state": "Z"}}, "no row has 'Z' in column 'state'; the choices are A, B"),
        (STATES, {"kinds": {"cases": "dayly"}}, "did you mean 'daily'"),
        (STATES, {"kinds": {"deaths": "daily"}}, "unknown series 'deaths'"),
        (STATES, {"date_order": "dym"}, "unknown date order"),
        (STATES, {"encoding": "rot13"}, "unknown encoding"),
    ],
)
def test_refusal_names_cause_and_place(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_size_limit(tmp_path):
    with (tmp_path / "large.csv").open("wb") as stream:
        stream.truncate(128 * 2**20 + 1)
    with pytest.raises(InputError, match="limit of 128 MiB"):
        read_series(tmp_path / "large.csv")


def test_limits_on_what_a_small_file_unfolds_to(read, monkeypatch):
    with pytest.raises(InputError, match="20,000 columns"):
        read("date,cases" + "," * 20_000 + "\n2020-03-01,1\n")
    monkeypatch.setattr(grid, "MAX_BYTES", 2**20)
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 2**21)
    with pytest.raises(InputError, match="unpacked, the workbook is larger"):
        read(stream.getvalue())
