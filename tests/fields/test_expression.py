import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtqmc import InputError
from rtqmc.expressions import parse

X, Y, Z = 0.3, 0.7, -2.0


def value(text):
    return float(parse(text)({"x": np.array(X), "y": np.array(Y), "z": np.array(Z)}))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.2 * sin(pi * x) - y / 2", 0.2 * math.sin(math.pi * X) - Y / 2),
        ("-2**2 + 2**-1 + 2**3**2 + 7 % 4", 511.5),
        ("  1 +\n\t e ", 1 + math.e),
        ("−π", -math.pi),
        ("min(x, y, z) + max(x, y) * abs(z)", Z + 2 * Y),
        ("atan2(y, x) + asinh(z) + arccos(x)", math.atan2(Y, X) + math.asinh(Z) + math.acos(X)),
        ("erf(x) * ln(y) * log10(1_000)", 3 * math.erf(X) * math.log(Y)),
        ("where(0 < x < 0.5, 1, 2) + where(0 < y < 0.5, 10, 20)", 21),
        ("(x < y) + (x < y) - (x == y)", 2),
        ("(x > y or z < 0) + 2 * (x > y and z < 0) + 4 * (not x > y)", 5),
        ("where(z > 0, log(z), 5)", 5),
        ("where(z > 0 and log(z) > 1, 4, 5)", 5),
        ("+".join(["x"] * 200), 200 * X),
        ("9**9**9**9", math.inf),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("text", ["log(z) > 0", "where(sqrt(z), 1, 2)", "max(log(z), 0)", "not log(z)", "z**0.5"])
def test_an_undefined_value_is_not_hidden(text):
    assert math.isnan(value(text))


@pytest.mark.parametrize(
    ("text", "mend"),
    [
        ("x^2", r"x\*\*2"),
        ("2x", "products with"),
        ("x(1 - x)", r"x \* \("),
        ("sin(x", "brackets"),
        ("0,5", "with a point"),
        ("sine(x)", "Did you mean 'sin"),
        ("pii", "Did you mean 'pi'"),
        ("sin", "Call it"),
        ("sin(x, y)", "Give it 1"),
        ("max(x)", "2 or more"),
        ("np.sin(x)", "without a prefix"),
        ("x[0]", "without an index"),
        ("1 if x else 2", "where"),
        ("(x < 1) & (y < 1)", "'and'"),
        ("1 # one\n + x", "comments"),
        (" ", "empty"),
        ("1e999", "too large"),
        ("9" * 400, "too large"),
        ("x" + " " * 10_000, "longer than"),
        ("-" * 300 + "x", "deep"),
        ("max(" + "1," * 4500 + "1)", "more than 4,000"),
    ],
    ids=lambda text: text[:20],
)
def test_a_slip_gets_its_mend(text, mend):
    with pytest.raises(InputError, match=mend):
        parse(text)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('math')",
        "().__class__.__bases__",
        "(lambda: 1)()",
        "[x for x in (1, 2)]",
        "(x := 1)",
        "f'{x}'",
        "'1'",
        "1j",
        "True",
        "x; y",
        "x\0",
        "\ud800",
        "x in y",
        "1 << 99999",
        "sin(x, out=y)",
        "max(*x, y)",
        "-" * 9000 + "1",
        "(" * 4000 + "1" + ")" * 4000,
        "x" + "**x" * 3000,
        "x" + "+x" * 4900,
        "9" * 9000,
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_all_but_arithmetic_is_refused(text):
    with pytest.raises(InputError):
        parse(text)


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "y", "z", "pi", "2", "0.5"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("+-*"), inner).map(" ".join),
        st.tuples(st.sampled_from(["", "-", "atan", "tanh"]), inner).map(lambda call: "{}({})".format(*call)),
    ),
    max_leaves=12,
)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(ARITHMETIC)
def test_agrees_with_python(text):
    assert value(text) == pytest.approx(eval(text, {**vars(math), "x": X, "y": Y, "z": Z}), abs=1e-12)


def test_survives_pickling():
    expression = pickle.loads(pickle.dumps(parse("where(0 < x < 2 or x > 5, max(x, 1.5), erf(0))")))
    assert expression({"x": np.array([1.0, 3.0, 6.0])}).tolist() == [1.5, 0, 6]
