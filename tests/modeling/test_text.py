import math

import casadi as ca
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qpcontrol as qc
from qpcontrol.modeling.expression import as_expression


def value(text, **names):
    return float(as_expression(text).bind(names))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3^2", 512),
        ("-x^2", -9),
        ("2**-1", 0.5),
        ("8/2/2 - 1 - 1", 0),
        ("1_000*1e-3 + .5", 1.5),
        ("2 × x − 1", 5),
        ("if(x > 2, min(x, 7, 1), 0) + clip(x, 0, 2)", 3),
        ("mod(-1, x)", 2),
        ("cos(pi) + ln(exp(x))", 2),
    ],
)
def test_arithmetic_reads_as_on_paper(text, expected):
    assert value(text, x=3.0) == pytest.approx(expected)


def test_the_names_that_modellers_use_are_plain_names():
    names = {"lambda": 2, "gamma": 3, "beta": 5, "β": 7, "I": 11, "E": 13, "N": 17, "pi": 19}
    assert value("*".join(names), **names) == math.prod(names.values())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", "write a product with"),
        ("expp(x)", "did you mean 'exp'"),
        ("(x + 1", "column 7"),
        ("x/0", "division by zero"),
        ("1e999*x", "not finite"),
        ("__import__('os')", "unknown function"),
        ("x.real", "column 2"),
        ("(" * 200 + "x" + ")" * 200, "limit of 100"),
        ("x+" * 60_000 + "x", "the limit is 100,000"),
    ],
    ids=lambda item: item[:20],
)
def test_bad_text_names_the_cause(text, message):
    with pytest.raises(qc.InputError, match=message):
        as_expression(text)


PIECES = [*"xu12.e+-*/^(),<>= _'[β\n\0", "**", "exp(", "max(", "if(", "1e308", "0", "t", "<="]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_gives_a_model_or_our_error(text):
    try:
        model = qc.Model({"x": text}, {"u": (0, 1)})
    except qc.InputError as error:
        assert "the equation of x" in str(error)
    else:
        assert model.rates([0.3], [0.5]).shape == (1,)


def test_text_functions_and_symbols_give_the_same_model():
    x, u, rate = (ca.SX.sym(name) for name in ("x", "u", "lambda"))
    for source in ("u - lambda*x^2", u - rate * x**2, lambda x, u, lambda_: u - lambda_ * x**2):
        assert qc.Model({"x": source}, {"u": None}, {"lambda": 2}).rates([3], [1]) == pytest.approx([-17])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"x": "-gama*x"}, {"u": None}, {"gamma": 1}), "the equation of x.*did you mean 'gamma'"),
        (({"x": "u"}, {"u": (1, 0)}), "crossed"),
        (({"x": "u*a"}, {"u": None}, {"a": math.nan}), "the parameter a.*finite"),
        (({"x": "a"}, {"u": None}, {"a": "b", "b": "a"}), "circle"),
        (({"x": "u"}, {"x": None}), "used twice"),
        (({"x": lambda x: math.exp(x)}, {"u": None}), "the equation of x"),
    ],
)
def test_a_bad_model_names_the_place(arguments, message):
    with pytest.raises(qc.InputError, match=message):
        qc.Model(*arguments)
