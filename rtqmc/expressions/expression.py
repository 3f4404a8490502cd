"""Arithmetic in x, y, z and named inputs, read as data: a whitelisted syntax tree becomes a list of NumPy steps."""

import ast
import functools
import math
import sys
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import unknown
from rtqmc.base.errors import InputError, located
from rtqmc.expressions.operations import COMPARISONS, CONNECTIVES, FUNCTIONS, OPERATORS, both

MOST_CHARACTERS = 10_000
MOST_STEPS = 4_000
MOST_DEPTH = 250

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
        return isinstance(last := self.steps[-1], tuple) and last[0] in CONNECTIVES

    @property
    def has_equation(self) -> bool:
        """Whether it compares anything with ==."""
        return (OPERATORS[ast.Eq], 2) in self.steps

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
        """For each of its equations, the left side less the right."""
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
                    extra = (tolerance,) if operation in COMPARISONS else ()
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
            if len(steps) > MOST_STEPS:
                raise _too_large(f"has more than {MOST_STEPS:,} numbers, names and operations")
    expression = Expression(text, tuple(steps))
    expression.require_inputs(expression.inputs if free else ())
    return expression


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")


def _too_large(cause: str) -> InputError:
    return InputError(f"it {cause}. Simplify it, or give a function in Python.")


def _tree(text: str) -> ast.expr:
    if len(text) > MOST_CHARACTERS:
        raise _too_large(f"is longer than {MOST_CHARACTERS:,} characters")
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
    if depth > MOST_DEPTH:
        raise _too_large(f"is more than {MOST_DEPTH} operations deep")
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
    if given < 2 if wanted is None else given != wanted:
        raise InputError(f"{name} is given {given} argument(s). Give it {wanted or '2 or more'}.")
    return function


def _operator(node: ast.AST) -> Callable[..., Any]:
    if type(node) not in OPERATORS:
        raise _not_arithmetic(node)
    return OPERATORS[type(node)]


def _not_arithmetic(node: ast.AST) -> InputError:
    general = "Use numbers, x, y, z, pi, e, + - * / **, and functions such as sin(x)."
    return InputError(f"it is not arithmetic. {MENDS.get(type(node), general)}")
