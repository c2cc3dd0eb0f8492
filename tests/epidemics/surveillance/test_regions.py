import pytest

from qpcontrol.epidemics.surveillance.regions import read_populations, same_region
from qpcontrol.errors import InputError


def populations(tmp_path, text, encoding="utf-8"):
    (tmp_path / "people.csv").write_bytes(text.encode(encoding))
    return read_populations(tmp_path / "people.csv", ["CA", "Zürich", "XX"])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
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
        ("name,population\nCA,many\n", "line 2"),
    ],
)
def test_a_table_that_leaves_it_open_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        populations(tmp_path, text)


def test_the_exact_name_comes_first():
    assert same_region("CA", ["ca", "CA", "US-CA"]) == ["CA"]
    assert same_region("CA", ["US-CA", "US-CO"]) == ["US-CA"]
