"""Everything that an expression may do. Truth is 1 or 0, and NaN where an operand is undefined."""

import ast
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from rtqmc.base.arrays import Floats


def _compare(test: np.ufunc, left: Floats, right: Floats, tolerance: float = 0.0) -> Floats:
    if tolerance:
        right = np.where(np.isclose(left, right, rtol=1e-13, atol=tolerance), left, right)
    return np.where(np.isnan(left) | np.isnan(right), np.nan, test(left, right))


def _where(condition: Floats, then: Floats, otherwise: Floats) -> Floats:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, then, otherwise))


def _least(*values: Floats) -> Floats:
    return functools.reduce(np.minimum, values)


def _greatest(*values: Floats) -> Floats:
    return functools.reduce(np.maximum, values)


def _negation(condition: Floats) -> Floats:
    return 1 - np.abs(np.sign(condition))


def both(*conditions: Floats) -> Floats:
    """`and`, in which a false condition guards those after it."""
    held: Floats = np.ones(())
    for condition in conditions:
        held = _where(held, np.abs(np.sign(condition)), held)
    return held


def _either(*conditions: Floats) -> Floats:
    return _negation(both(*map(_negation, conditions)))


OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.And: both,
    ast.Or: _either,
    ast.Not: _negation,
    ast.Lt: functools.partial(_compare, np.less),
    ast.LtE: functools.partial(_compare, np.less_equal),
    ast.Gt: functools.partial(_compare, np.greater),
    ast.GtE: functools.partial(_compare, np.greater_equal),
    ast.Eq: functools.partial(_compare, np.equal),
    ast.NotEq: functools.partial(_compare, np.not_equal),
}

COMPARISONS = frozenset(OPERATORS[test] for test in (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq))
CONNECTIVES = frozenset((both, _either, _negation))  # a comparison, even a single one, ends in `both`

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_OTHERS = ("exp", "log", "log10", "log2", "sqrt", "abs", "sign", "floor", "ceil", "expm1", "log1p", "cbrt")

# name -> (function, number of arguments); None stands for two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    "min": (_least, None),
    "max": (_greatest, None),
    "where": (_where, 3),
    **{name: (getattr(np, name), 1) for name in _TRIGONOMETRIC + _OTHERS},
    **{arc + name: (getattr(np, "arc" + name), 1) for arc in ("a", "arc") for name in _TRIGONOMETRIC},
    "atan2": (np.arctan2, 2),
    "arctan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "pow": (np.power, 2),
    "ln": (np.log, 1),
    "erf": (special.erf, 1),
    "erfc": (special.erfc, 1),
}

# Habits from other languages, and what to write for them.
REMEDIES: dict[type[ast.AST], str] = {
    ast.BitXor: "Write a power with **, as in x**2, not with ^.",
    ast.BitAnd: "Join conditions with 'and', not with &.",
    ast.BitOr: "Join conditions with 'or', not with |.",
    ast.FloorDiv: "Write floor(a / b) for a // b.",
    ast.IfExp: "Write where(condition, a, b) for 'a if condition else b'.",
    ast.Tuple: "Give one value, and write decimals with a point, as in 0.5.",
    ast.Subscript: "Write the coordinates as x, y and z, without an index.",
    ast.Attribute: "Write names without a prefix, as in sin(pi * x).",
}
