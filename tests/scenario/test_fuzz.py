"""Whatever a scenario holds, reading it and building its policies gives a result or our own error."""

import numpy as np
import pytest

import qpcontrol as qc
from qpcontrol.scenario import document

ODD = [None, 0, -1, 1e308, 2**70, np.nan, np.inf, True, "", "x", "1/0", [], [[]], [1, "a"], [0, 0, 0], {}, {"a": {}}]


def keys(value, prefix=""):
    items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    return [key for name, item in items for key in (f"{prefix}{name}", *keys(item, f"{prefix}{name}."))]


def outcome(read):
    try:
        scenario = read()
        for name in scenario.policies:
            scenario.loop(name)
    except qc.InputError as error:
        assert str(error).startswith("fuzz")
        return "refused"
    return "read"


@pytest.mark.parametrize("name", ["us-2020", "cruise", "unicycle"])
def test_odd_values(name):
    random, tables = np.random.default_rng(0), document.parse(document.built_in()[name])
    changes = [{key: ODD[random.integers(len(ODD))]} for key in keys(tables)]
    found = {outcome(lambda c=c: qc.Scenario(document.with_values(tables, c), name="fuzz")) for c in changes}
    assert found == {"read", "refused"}


def test_damaged_bytes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random, found = np.random.default_rng(0), set()
    for _ in range(80):
        data = bytearray(document.built_in()["us-2020"].encode())
        place = random.integers(len(data))
        data[place : place + random.integers(4)] = random.bytes(random.integers(3))
        (tmp_path / "fuzz").write_bytes(data)
        found.add(outcome(lambda: qc.Scenario.load("fuzz")))
    assert found == {"read", "refused"}


@pytest.mark.parametrize(
    "text", ["#" * 2**21, "a = " + "[" * 5000, "a." * 5000 + "b = 1"], ids=["size", "lists", "keys"]
)
def test_limits_on_size_and_depth(text):
    with pytest.raises(qc.InputError, match="limit of"):
        qc.Scenario.from_text(text)
