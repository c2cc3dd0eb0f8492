"""However a table is written, it reads as the values that it was written from, or is refused clearly."""

import csv
import io
from datetime import date, datetime, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qpcontrol.errors import InputError

quick = settings(max_examples=120, deadline=None, derandomize=True, database=None)

DATES = [
    *(f"{{:{form}}}".format for form in ("%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d")),
    *(f"{{:{form}}}".format for form in ("%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%a, %d %B %Y", "%d%b%Y")),
    *(f"{{:{form}}}".format for form in ("%Y-%m-%dT23:30:00-05:00", "%Y/%m/%d 00:00:00+00", "%m/%d/%Y 12:00:00 AM")),
    lambda day: f"{day.month}/{day.day}/{day:%y}",
    lambda day: f"{day.year}年{day.month}月{day.day}日",
    lambda day: str((day - date(1899, 12, 30)).days),
]
NUMBERS = [str, "{:.1f}".format, "{:,}".format, "{:.8e}".format, lambda n: f"{n:,}".replace(",", "\xa0")]
CONTINENTAL = [lambda n: f"{n:,}".replace(",", "."), lambda n: f"{n},0", lambda n: f"{n:,}".replace(",", ".") + ",00"]


def text_of(rows, **dialect):
    stream = io.StringIO()
    csv.writer(stream, **dialect).writerows(rows)
    return stream.getvalue()


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


@quick
@given(st.data())
def test_any_spelling_gives_the_same_table(read, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    start = data.draw(st.dates(date(1990, 1, 1), date(2040, 1, 1)))
    days = [start + timedelta(n) for n in range(16)]
    random = np.random.default_rng(data.draw(st.integers(0, 1000)))
    values = np.cumsum(random.integers(1, pick(10, 400, 10**6), (16, 2)), axis=0).astype(float)
    values[random.integers(0, 16, 3), random.integers(0, 2, 3)] = np.nan

    separator = pick(",", ";", "\t")
    write_date, missing = pick(*DATES), pick("", "NA", "n/a", "-", "#N/A")
    write = pick(*NUMBERS, *(CONTINENTAL if separator == ";" else []))
    order = pick(1, -1)
    dates = [write_date(day) for day in days][::order]
    body = [[missing if np.isnan(value) else write(int(value)) for value in row] for row in values][::order]
    case = pick(str, str.upper, str.title)
    names = [case("cases"), case("deaths")]
    layout = pick("tall", "long", "wide")
    if layout == "tall":
        rows = [[case("date"), "place", *names], *([day, "Zürich", *row] for day, row in zip(dates, body, strict=True))]
    elif layout == "long":
        rows = [[case("date"), "indicator", case("value")]]
        rows += [[day, names[n], row[n]] for day, row in zip(dates, body, strict=True) for n in (0, 1)]
    else:
        rows = [["indicator", *dates], *([names[n], *(row[n] for row in body)] for n in (0, 1))]
    above = pick([], [["Situation report, week 12"], []], [["Exported", "2024-01-31"], ["Source", "Ministry"], []])
    below = pick([], [[], ["Source: Ministry of Health, 2020"], ["* provisional"]], [[""] * 3] * 2)
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    text = text_of(above + rows + below, delimiter=separator, lineterminator=pick("\n", "\r\n", "\r"), quoting=quoting)
    encoding = pick("utf-8", "utf-8-sig", "utf-16", *([] if "年" in text else ["latin-1"]))

    table = read(text.encode(encoding)).table
    assert list(table) == ["cases", "deaths"]
    assert list(table.index.date) == days
    np.testing.assert_array_equal(table, values)


@pytest.mark.parametrize(
    ("text", "day"),
    [
        ("5 März 2020", "2020-03-05"),
        ("1er août 2020", "2020-08-01"),
        ("5 de marzo de 2020", "2020-03-05"),
        ("Sept 3rd 2020", "2020-09-03"),
        ("05MAR2020:00:00:00", "2020-03-05"),
        ("2020-W10", "2020-03-02"),
        ("1583366400000", "2020-03-05"),
        ("05.03.2020", "2020-03-05"),
        ("1/22/78", "1978-01-22"),
        ("20200305.0", "2020-03-05"),
    ],
)
def test_date(read, text, day):
    assert str(read(f"date,cases\n{text},1\n").table.index.date[0]) == day


@pytest.mark.parametrize(("order", "first"), [("dmy", date(2020, 2, 1)), ("mdy", date(2020, 1, 2))])
def test_day_and_month_are_never_guessed(read, order, first):
    text = "date,cases\n01/02/2020,1\n02/02/2020,2\n03/02/2020,3\n"
    with pytest.raises(InputError, match=r"line 2.*'01/02/2020' is ambiguous.*--date-order dmy.*--date-order mdy"):
        read(text)
    assert read(text, date_order=order).table.index.date[0] == first


def test_a_short_year_in_front_is_not_taken_for_a_day(read):
    text = "date,cases\n" + "".join(f"20-03-{day},{day}\n" for day in range(10, 25))
    with pytest.raises(InputError, match="--date-order ymd"):
        read(text)
    assert read(text, date_order="ymd").table.index.date[0] == date(2020, 3, 10)


def test_rows_left_out_still_settle_the_order(read):
    data = read("date,state,cases\n01/02/2020,A,1\n13/02/2020,B,2\n", where={"state": "A"})
    assert list(data.table.index.date) == [date(2020, 2, 1)]


def column(*cells, separator=";"):
    return text_of(
        [["date", "cases"], *([f"2020-03-{n:02}", cell] for n, cell in enumerate(cells, 1))], delimiter=separator
    )


@pytest.mark.parametrize(
    ("cells", "separator", "values"),
    [
        (["990", "1.120"], ",", [990, 1120]),
        (["1", "1.143"], ",", [1, 1.143]),
        (["1.120", "0.857"], ";", [1.12, 0.857]),
        (["1,120", "2,500"], ",", [1120, 2500]),
        (["1.120", "2.500"], ";", [1120, 2500]),
        (["1,120", "2,5"], ";", [1.12, 2.5]),
        (["1'120", "12,34,567", "１２"], ",", [1120, 1234567, 12]),
        (["12*", "13 (a)", "14²", "−1", '="7"'], ",", [12, 13, 14, -1, 7]),
        (["<5", "..", "NULL", "0"], ",", [np.nan, np.nan, np.nan, 0]),
    ],
)
def test_numbers(read, cells, separator, values):
    np.testing.assert_array_equal(read(column(*cells, separator=separator)).table["cases"], values)


@pytest.mark.parametrize(("decimal", "value"), [("point", 1.12), ("comma", 1120)])
def test_an_ambiguous_mark_needs_the_option(read, decimal, value):
    text = column("1.120", "2.500", separator=",")
    with pytest.raises(InputError, match=r"line 2.*'1.120' is ambiguous.*--decimal"):
        read(text)
    assert read(text, decimal=decimal).table["cases"].iloc[0] == value


def test_every_repair_is_reported(read):
    text = (
        "Bulletin épidémiologique\nDate;Cases\n;people\n14/03/2020;1.234,5\n13/03/2020;NA\n13/03/2020;NA\n"
        "12/03/2020;7*\nNA;4\n11/03/2020\nTotal;1.241,5\n"
    )
    data = read(text.encode("latin-1"))
    np.testing.assert_array_equal(data.table["cases"], [np.nan, 7, np.nan, 1234.5])
    report = "\n".join(data.repairs)
    for words in (
        *("Latin-1", "line 1 above the header", "not data (line 3)", "day first", "as 1234.5", "'NA' as missing"),
        *("twice (line 6)", "'7*' (line 7)", "no date (line 8)", "end of line 9", "totals (line 10)", "sorted"),
    ):
        assert words in report


def test_a_clean_file_needs_no_repair(read):
    data = read(column(*range(20), separator=","))
    assert (data.repairs, data.warnings) == ((), ())


def test_another_code_page(read):
    content = "дата;город;cases\n2020-03-01;Київ;3\n".encode("cp1251")
    assert read(content, by="город", encoding="cp1251").regions == ("Київ",)


def test_workbook(read):
    rows = [["Report"], [], ["Date", "Cases", "Deaths"], [datetime(2020, 3, 1, 18), 1.234, "#N/A"]]
    content = workbook(Notes=[["Read me"]], Data=[*rows, [date(2020, 3, 2), 2.345, 4]], Old=rows)
    data = read(content, name="book.xlsx")
    np.testing.assert_array_equal(data.table, [[1.234, np.nan], [2.345, 4]])
    assert list(data.table.index.date) == [date(2020, 3, 1), date(2020, 3, 2)]
    assert any("'Data'" in repair and "--sheet" in repair for repair in data.repairs)
    assert len(read(content, sheet="old").table) == 1
    with pytest.raises(InputError, match="unknown sheet 'Dta'; did you mean 'Data'"):
        read(content, sheet="Dta")
    with pytest.raises(InputError, match="damaged"):
        read(content[: len(content) // 2])


CELLS = st.sampled_from(
    [
        *("date", "cases", "deaths", "value", "state", "year", "month", "day", "sub_region_1", "A", "B", "Total"),
        *(
            "2020-03-01",
            "2020-03-02",
            "2020-03-03",
            "1/2/20",
            "13/2/2020",
            "20200301",
            "2020-W53",
            "9999-W52-7",
            "43900",
        ),
        *("", "", "0", "1", "2", "-3", "1.234", "1,5", "1e308", "1e999", "NA", "²", "٣", '"', "\0", "\n", " ", "*"),
    ]
)
HEADERS = ["", "date,cases\n", "date,state,cases\n", "date,state,value\n", "state,2020-03-01,2020-03-02\n"]
OPTIONS = [
    *({}, {}, {"by": "state"}, {"sum_over": "state"}, {"by": "2", "sum_over": ["2", "1"]}, {"where": {"state": "A"}}),
    *({"keep": "last"}, {"date": "1,2,3"}, {"date_order": "ymd"}, {"series": {"x": "1"}}, {"value": "1"}),
    *({"exclude": {"2": "A"}}, {"by": "value"}, {"decimal": "comma"}, {"encoding": "utf-16"}),
]
ROWS = st.lists(CELLS, max_size=4) | st.tuples(st.sampled_from(["2020-03-01", "2020-03-02", "A"]), CELLS, CELLS)
TABLES = st.builds(
    lambda header, rows: header + "\n".join(map(",".join, rows)), st.sampled_from(HEADERS), st.lists(ROWS, max_size=6)
)


@settings(quick, max_examples=400)
@given(TABLES | TABLES | st.binary(max_size=60), st.sampled_from(OPTIONS))
def test_any_content_gives_a_table_or_an_input_error(read, content, options):
    try:
        data = read(content, **options)
    except InputError as error:
        assert "file.csv" in str(error)
    else:
        assert data.table.index.is_unique
        assert data.table.index.is_monotonic_increasing
        assert not np.isinf(data.table.to_numpy()).any()
        assert all(data.warnings)
        for series, kind in data.kinds.items():
            assert kind == "level" or len(data.daily(series)) == len(data.cumulative(series)) >= len(data.table)
