import pytest

from qpcontrol.epidemics.surveillance.regions import read_populations, same_region
from qpcontrol.errors import InputError


def populations(tmp_path, text, encoding="utf-8"):
    (tmp_path / "people.csv").write_bytes(text.encode(encoding))
    return read_populations(tmp_path / "people.csv", ["CA", "Zürich", "XX"])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name,pop_density,Population 2000\nCA,97,1200500\nZürich,900,80000\n", "mac_roman"),
        ("CA,1200500\nZürich,80000\n", "utf-8"),
        ('id,Name,POP2019,share\n1,us-ca,"1,200,500",0.5\n2,ZURICH,"80,000",0.1\n3,XX,NA,\n', "utf-16"),
        ("Population by area\n\nEinwohner;Gebiet;Fläche\n1.200.500;CA;3\n80.000;Zürich;4\nSource: us\n", "latin-1"),
    ],
)
def test_populations_as_people_save_them(tmp_path, text, encoding):
    assert populations(tmp_path, text, encoding) == {"CA": 1200500, "Zürich": 80000}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,population\nNY,5\n", "no column names any of the regions"),
        ("name,a,b\nCA,5,6\n", "no column is called population"),
        ("name,population\nCA,5\nCA,6\n", "several populations"),
        ("name,population density\nCA,5\n", "no column is called population"),
        ("name,population (thousands)\nCA,5\n", "in multiples"),
        ("name,population ('000)\nCA,5\n", "in multiples"),
        ("name,population\nCA,many\n", "line 2"),
    ],
)
def test_a_table_that_leaves_it_open_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        populations(tmp_path, text)


def test_the_exact_name_comes_first():
    assert same_region("CA", ["ca", "CA", "US-CA"]) == ["CA"]
    assert same_region("CA", ["US-CA", "US-CO"]) == ["US-CA"]


@pytest.mark.parametrize(
    ("name", "page"), [("Łódź", "cp1250"), ("Київ", "cp1251"), ("東京", "cp932"), ("Köln", "cp850")]
)
def test_the_regions_settle_the_code_page(tmp_path, name, page):
    (tmp_path / "people.csv").write_text(f"area;population\nCA;5\n{name};7\n", encoding=page)
    notes = []
    assert read_populations(tmp_path / "people.csv", ["CA", name], notes=notes) == {"CA": 5, name: 7}
    assert "not valid UTF-8" in notes[0]


def test_a_stray_byte_costs_no_other_region_its_name(tmp_path):
    (tmp_path / "people.csv").write_bytes("area,population\nZürich,7\n".encode() + b"X\xff,5\n")
    assert read_populations(tmp_path / "people.csv", ["Zürich"]) == {"Zürich": 7}
