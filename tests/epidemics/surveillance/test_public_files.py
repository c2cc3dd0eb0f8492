"""Agencies' own files, against values taken from their text with the csv module."""

import csv
import math
from collections import Counter
from datetime import datetime
from pathlib import Path

import pytest

from qpcontrol.epidemics.surveillance import read_series
from qpcontrol.errors import InputError

DATA = Path(__file__).resolve().parents[4] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the public data files are not at ../shared/data")

CTP = {"cases": "positive", "hospital": "hospitalizedCurrently", "deaths": "death"}
PLACES = ["retail_and_recreation", "grocery_and_pharmacy", "parks", "transit_stations", "workplaces", "residential"]
GOOGLE = {place: f"{place}_percent_change_from_baseline" for place in PLACES}
ISO = "%Y-%m-%d"


def path(name):
    return next(DATA.glob(f"*/{name}.csv"))


def raw(name, **options):
    with path(name).open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream, delimiter=";" if name.startswith("france") else ",", **options))


def iso(text, form):
    return text[:10] if form == ISO else datetime.strptime(text, form).date().isoformat()


def number(text):
    return None if text in ("", "NA") else float(text)


def cells(data):
    """{(region, day): [value or None, ...]}"""
    index = data.table.index
    assert index.is_monotonic_increasing
    assert index.is_unique
    regions = index.get_level_values("region") if data.regions else [None] * len(index)
    keys = zip(regions, index.get_level_values("date").strftime(ISO), strict=True)
    rows = [[None if math.isnan(value) else value for value in row] for row in data.table.to_numpy().tolist()]
    return dict(zip(keys, rows, strict=True))


# The file, its dates, their form, its regions, its series, and the options that the reader is given.
TALL = [
    ("ctp_us_national", "date", ISO, None, CTP, {}),
    ("ctp_us_national_vintage_2020-08-30", "date", "%Y%m%d", None, CTP, {}),
    ("ctp_us_states", "date", ISO, "state", CTP, {}),
    ("google_mobility_mexico_city", "date", ISO, None, GOOGLE, {}),
    ("google_mobility_us_states", "date", ISO, "sub_region_1", GOOGLE, {}),
    ("safegraph_states_completely_home_prop", "time_value", ISO, "geo_value", {"value": "value"}, {}),
    ("safegraph_states_median_home_dwell_time", "time_value", ISO, "geo_value", {"value": "value"}, {}),
    ("san_diego_cases_by_zip", "updatedate", ISO, "ziptext", {"cases": "case_count"}, {}),
    (
        "italy_national",
        *("data", ISO, None),
        {"cases": "totale_casi", "hospital": "totale_ospedalizzati", "deaths": "deceduti", "tests": "tamponi"},
        {"series": {"tests": "auto"}},
    ),
    ("france_hospital_departments", "jour", ISO, "dep", {"hospital": "hosp", "deaths": "dc"}, {"where": {"sexe": "0"}}),
    (
        "germany_divi_icu",
        *("datum", ISO, "behandlungsgruppe_level_2"),
        {"hospital": "faelle_covid_aktuell", "admitted": "faelle_covid_erstaufnahmen"},
        {"series": {"hospital": "faelle_covid_aktuell", "admitted": "faelle_covid_erstaufnahmen"}},
    ),
    (
        "spain_datadista_national",
        *("fecha", ISO, None),
        {"cases": "casos_pcr", "hospital": "hospitalizados", "deaths": "fallecimientos"},
        {"series": {"cases": "casos_pcr"}},
    ),
    (
        "switzerland_openzh_cantons",
        *("date", ISO, "abbreviation_canton_and_fl"),
        {"cases": "ncumul_conf", "hospital": "current_hosp", "deaths": "ncumul_deceased"},
        {},
    ),
    ("influenza_boarding_school_1978", "date", "%m/%d/%y", None, {"cases": "in_bed"}, {"series": {"cases": "in_bed"}}),
]


@pytest.mark.parametrize(("name", "date", "form", "by", "columns", "options"), TALL, ids=[case[0] for case in TALL])
def test_every_value_of_a_tall_file(name, date, form, by, columns, options):
    rows = [row for row in raw(name) if options.get("where", {}).items() <= row.items()]
    expected = {(row.get(by), iso(row[date], form)): [number(row[c]) for c in columns.values()] for row in rows}
    data = read_series(path(name), by=by, **options)
    assert list(data.sources.items()) == list(columns.items())
    assert cells(data) == expected


def test_three_date_columns():
    name = "google_mobility_us_national_7day"
    expected = {
        (None, f"{row['year']}-{row['month']:0>2}-{row['day']:0>2}"): [number(text) for text in [*row.values()][3:]]
        for row in raw(name)
    }
    assert cells(read_series(path(name))) == expected


def test_no_header():
    name = "san_diego_cases_by_zip_as_reported"
    expected = {(row["zip"], row["day"]): [number(row["n"])] for row in raw(name, fieldnames=["day", "zip", "n"])}
    assert cells(read_series(path(name), by="2")) == expected


def test_indicators():
    expected = {}
    for row in raw("uk_indicators_long"):
        position = ["ConfirmedCases", "Deaths", "Tests"].index(row["Indicator"])
        expected.setdefault((row["Country"], row["Date"]), [None] * 3)[position] = number(row["Value"])
    assert cells(read_series(path("uk_indicators_long"), {"tests": "Tests"}, by="country")) == expected


def test_jhu_countries_are_the_sums_of_their_provinces():
    rows, expected = raw("jhu_confirmed_global_wide"), Counter()
    days = {text: iso(text, "%m/%d/%y") for text in list(rows[0])[4:]}
    for row in rows:
        for text, day in days.items():
            expected[row["Country/Region"], day] += float(row[text])
    data = read_series(path("jhu_confirmed_global_wide"), by="Country/Region", sum_over="Province/State")
    assert cells(data) == {key: [value] for key, value in expected.items()}


def test_one_wide_row():
    (row,) = raw("cdmx_confirmed_by_onset_final")
    expected = {(None, iso(text, "%d-%m-%Y")): [number(row[text])] for text in list(row)[1:]}
    assert cells(read_series(path("cdmx_confirmed_by_onset_final"))) == expected


def test_vintages_whose_header_has_a_mistyped_date():
    file = path("cdmx_confirmed_by_onset_vintages")
    header, *rows = csv.reader(file.read_text(encoding="utf-8").splitlines())
    days = [iso(text, "%d-%m-%Y") for text in header[3:]]
    days[days.index("2020-09-01") + 1] = "2020-09-02"
    expected = {(row[0], day): [number(text)] for row in rows for day, text in zip(days, row[3:], strict=True)}
    data = read_series(file, by="vintage")
    assert cells(data) == expected
    assert any("took that column as 2020-09-02" in repair for repair in data.repairs)
    assert read_series(file, where={"vintage": "2020-08-03"}).table.equals(data.region("03-08-2020").table)


def test_france_as_a_whole_and_never_twice():
    name, expected = "france_hospital_departments", Counter()
    for row in raw(name):
        expected[None, row["jour"]] += float(row["hosp"]) * (row["sexe"] == "0")
    data = read_series(path(name), {"deaths": None}, where={"sexe": 0}, sum_over="dep")
    assert cells(data) == {key: [value] for key, value in expected.items()}
    with pytest.raises(InputError, match="count twice.*--where sexe=0"):
        read_series(path(name), sum_over=["dep", "sexe"])


@pytest.mark.parametrize(
    ("name", "options", "kinds"),
    [
        ("italy_national", {}, ["cumulative", "level", "cumulative"]),
        ("italy_national", {"series": {"cases": "nuovi_positivi"}}, ["daily", "level", "cumulative"]),
        ("spain_datadista_national", {}, ["cumulative"] * 3),
        ("ctp_us_national", {"series": {"deaths": "deathIncrease"}}, ["cumulative", "level", "daily"]),
        ("uk_indicators_long", {"where": {"Country": "UK"}}, ["cumulative"] * 2),
    ],
)
def test_kinds_are_those_that_the_publishers_state(name, options, kinds):
    assert list(read_series(path(name), **options).kinds.values()) == kinds


def test_daily_deaths_equal_the_publishers_own():
    daily = read_series(path("ctp_us_national")).daily("deaths").dropna()
    published = {row["date"]: float(row["deathIncrease"]) for row in raw("ctp_us_national")}
    assert len(daily) > 300
    assert daily.tolist() == [published[day] for day in daily.index.strftime(ISO)]


@pytest.mark.parametrize("name", ["us_state_population_2019", "san_diego_zip_population_2018"])
def test_a_table_with_no_dates_is_refused(name):
    with pytest.raises(InputError, match="no column holds dates"):
        read_series(path(name))
