"""Arithmetic that users type, in x, y, z and named inputs.

It is read as data and never run as code: a syntax tree of allowed nodes becomes a list of NumPy operations.
"""

import ast
import functools
import math
import sys
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import unknown
from rtqmc.base.errors import InputError, located

# --- Everything that an expression may do. Truth is 1 or 0, and NaN where an operand is undefined.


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
    """Evaluate `and`. After a false condition, a later one may be undefined without making the result so."""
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

_COMPARISONS = frozenset(OPERATORS[test] for test in (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq))
_CONNECTIVES = frozenset((both, _either, _negation))  # a comparison, even a single one, ends in `both`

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


# --- Parsing and evaluation.

_MOST_CHARACTERS = 10_000
_MOST_STEPS = 4_000
_MOST_DEPTH = 250

_COORDINATES = ("x", "y", "z")
_CONSTANTS = {"pi": math.pi, "e": math.e}
RESERVED = (*_COORDINATES, *_CONSTANTS, *FUNCTIONS)
_TYPOGRAPHY = str.maketrans({"−": "-", "π": "pi"})

# In postfix order: a number, the name of a coordinate or an input, or an operation and how many values it takes.
Instruction = float | str | tuple[Callable[..., Any], int]


@dataclass(frozen=True)
class Expression:
    """A parsed expression. Two are equal if they differ only in spacing or idle brackets."""

    text: str = field(compare=False)
    steps: tuple[Instruction, ...] = field(repr=False)

    @property
    def coordinates(self) -> frozenset[str]:
        """The names of the coordinates that it uses."""
        return frozenset(step for step in self.steps if isinstance(step, str) and step in _COORDINATES)

    @property
    def inputs(self) -> frozenset[str]:
        """The other names that it uses, which must be those of random inputs."""
        return frozenset(step for step in self.steps if isinstance(step, str)) - self.coordinates

    @property
    def is_condition(self) -> bool:
        """Whether its value is true or false."""
        return isinstance(last := self.steps[-1], tuple) and last[0] in _CONNECTIVES

    def require_inputs(self, known: Collection[str]) -> None:
        """Refuse a name that is neither a coordinate nor one of the `known` inputs."""
        if missing := sorted(self.inputs - set(known)):
            with located(f"expression {_quoted(self.text)}"):
                raise unknown("name", missing[0], list(dict.fromkeys([*_COORDINATES, *_CONSTANTS, *known])))

    def __call__(self, variables: Mapping[str, Floats], tolerance: float = 0.0) -> Floats:
        """The values, broadcast over the variables it uses; NaN or infinite where it is undefined.

        In a comparison, numbers within `tolerance` of each other count as equal.
        """
        return self._run(variables, tolerance)[0]

    def gaps(self, variables: Mapping[str, Floats]) -> list[Floats]:
        """Return the left side minus the right side of each comparison with ==."""
        return self._run(variables, 0.0)[1]

    def _run(self, variables: Mapping[str, Floats], tolerance: float) -> tuple[Floats, list[Floats]]:
        self.require_inputs(variables)
        if missing := sorted(self.coordinates - set(variables)):
            raise InputError(
                f"{_quoted(self.text)} uses {missing[0]}, which is not a coordinate of this mesh. "
                f"Use only {' and '.join(name for name in variables if name in _COORDINATES)}."
            )
        stack: list[Any] = []
        gaps = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, tuple):
                    operation, count = step
                    if operation is OPERATORS[ast.Eq]:
                        gaps.append(stack[-2] - stack[-1])
                    extra = (tolerance,) if operation in _COMPARISONS else ()
                    stack[-count:] = [operation(*stack[-count:], *extra)]
                else:
                    stack.append(variables[step] if isinstance(step, str) else np.float64(step))
        return np.array(stack.pop(), dtype=float), gaps


@functools.lru_cache(maxsize=1024)
def parse(text: str, free: bool = False) -> Expression:
    """The expression that `text` spells. If `free`, it may use names whose meaning is checked later.

    >>> float(parse("where(x < 1, 2**x, 0)")({"x": np.array(-1.0)}))
    0.5
    """
    with located(f"expression {_quoted(text)}"):
        steps: list[Instruction] = []
        for step in _steps(_tree(text), depth=0):
            steps.append(step)
            if len(steps) > _MOST_STEPS:
                raise _too_large(f"has more than {_MOST_STEPS:,} numbers, names and operations")
    expression = Expression(text, tuple(steps))
    expression.require_inputs(expression.inputs if free else ())
    return expression


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")


def _too_large(cause: str) -> InputError:
    return InputError(f"it {cause}. Simplify it, or give a function in Python.")


def _tree(text: str) -> ast.expr:
    if len(text) > _MOST_CHARACTERS:
        raise _too_large(f"is longer than {_MOST_CHARACTERS:,} characters")
    line = " ".join(text.lower().translate(_TYPOGRAPHY).split())
    if not line:
        raise InputError("it is empty. Give a number, or arithmetic in x, y and z.")
    if "#" in line:  # Python would drop the rest, later lines too
        raise InputError("it holds a '#'. Put comments outside the expression.")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(line, mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_large("is nested too deeply") from None
    except (SyntaxError, ValueError) as error:
        column = getattr(error, "offset", None)
        place = f" near {_quoted(line[column - 1 :])}" if column and column <= len(line) else ""
        raise InputError(
            f"it cannot be read as arithmetic{place}. "
            "Check the brackets, and write products with *, as in 2 * sin(pi * x)."
        ) from None


def _steps(node: ast.expr, depth: int) -> Iterator[Instruction]:
    if depth > _MOST_DEPTH:
        raise _too_large(f"is more than {_MOST_DEPTH} operations deep")
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            if number > sys.float_info.max:
                raise InputError("a number in it is too large. Keep numbers below 1e308.")
            yield float(number)
        case ast.Name(id=name):
            yield _named(name)
        case ast.Compare(left=left, ops=tests, comparators=rest):
            for first, test, second in zip([left, *rest], tests, rest, strict=False):
                yield from _steps(first, depth + 1)
                yield from _steps(second, depth + 1)
                yield _operator(test), 2
            yield both, len(tests)
        case _:
            operation, operands = _application(node)
            for operand in operands:
                yield from _steps(operand, depth + 1)
            yield operation, len(operands)


def _named(name: str) -> float | str:
    if name in FUNCTIONS:
        raise InputError(f"{name} is a function. Call it, as in {name}(x).")
    return _CONSTANTS.get(name, name)


def _application(node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
    match node:
        case ast.BinOp(left=left, op=operator, right=right):
            return _operator(operator), [left, right]
        case ast.UnaryOp(op=sign, operand=operand):
            return _operator(sign), [operand]
        case ast.BoolOp(op=connective, values=values):
            return _operator(connective), values
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            return _function(name, len(arguments)), arguments
        case ast.Call(func=ast.Attribute() as attribute):
            raise _not_arithmetic(attribute)
    raise _not_arithmetic(node)


def _function(name: str, given: int) -> Callable[..., Any]:
    if name in _COORDINATES or name in _CONSTANTS:
        raise InputError(f"{name} is not a function. Write a product as {name} * (...).")
    if name not in FUNCTIONS:
        raise unknown("function", name, FUNCTIONS)
    function, wanted = FUNCTIONS[name]
    fits = given >= 2 if wanted is None else given == wanted
    if not fits:
        raise InputError(f"{name} is given {given} argument(s). Give it {wanted or '2 or more'}.")
    return function


def _operator(node: ast.AST) -> Callable[..., Any]:
    if type(node) not in OPERATORS:
        raise _not_arithmetic(node)
    return OPERATORS[type(node)]


def _not_arithmetic(node: ast.AST) -> InputError:
    general = "Use numbers, x, y, z, pi, e, + - * / **, and functions such as sin(x)."
    return InputError(f"it is not arithmetic. {REMEDIES.get(type(node), general)}")


# --- An expression in x and in random inputs, as a short sum of products: Σ_k f_k(x) g_k(inputs).
#
# All that is linear in the data can then be done once for each f_k, and a sample costs one small matrix product.

_MOST_TERMS = 32

Amplitude = tuple[Instruction, ...]
"""The steps of a g_k. The empty one stands for 1."""
Terms = dict[Amplitude, Any]


@np.errstate(all="ignore")
def separated(expression: Expression, coordinates: Mapping[str, Floats]) -> Terms | None:
    """Each g_k with the values of its f_k at the `coordinates`, or None if the expression is no such sum."""
    stack: list[tuple[int, Terms | None]] = []  # the first step of each operand, and its terms
    for index, step in enumerate(expression.steps):
        if not isinstance(step, tuple):
            if step in expression.inputs:
                stack.append((index, {(step,): 1.0}))
            else:
                stack.append((index, {(): coordinates[step] if isinstance(step, str) else np.float64(step)}))
            continue
        operation, count = step
        start, operands = stack[-count][0], [terms for _, terms in stack[-count:]]
        stack[-count:] = [(start, _applied(operation, operands, Expression("", expression.steps[start : index + 1])))]
    return stack.pop()[1]


def _applied(operation: Callable[..., Any], operands: list[Any], whole: Expression) -> Terms | None:
    """Apply an operation to operands that are sums of products. Return None if the result is no such sum."""
    if any(terms is None for terms in operands):
        return None
    if not whole.inputs:
        return {(): operation(*(terms[()] for terms in operands))}
    if not whole.coordinates:
        return {whole.steps: 1.0}
    first, last = operands[0], operands[-1]
    if operation is np.add or operation is np.subtract:
        return _paired(operation, first, last)
    if operation is np.negative or operation is np.positive:
        return {amplitude: operation(values) for amplitude, values in first.items()}
    if operation is np.multiply:
        return _product(first, last)
    if operation is np.divide and len(last) == 1:
        ((amplitude, values),) = last.items()
        reciprocal: Amplitude = (1.0, *amplitude, (np.divide, 2)) if amplitude else ()
        return _product(first, {reciprocal: np.divide(1.0, values)})
    if operation is FUNCTIONS["where"][0] and set(first) == {()}:
        return _paired(lambda then, otherwise: operation(first[()], then, otherwise), operands[1], last)
    return None


def _paired(combine: Callable[[Any, Any], Any], first: Terms, second: Terms) -> Terms:
    return {amplitude: combine(first.get(amplitude, 0.0), second.get(amplitude, 0.0)) for amplitude in first | second}


def _product(first: Terms, second: Terms) -> Terms | None:
    if len(first) * len(second) > _MOST_TERMS:
        return None
    terms: Terms = {}
    for left, left_values in first.items():
        for right, right_values in second.items():
            amplitude = (*left, *right, (np.multiply, 2)) if left and right else left or right
            terms[amplitude] = terms.get(amplitude, 0.0) + left_values * right_values
    return terms
