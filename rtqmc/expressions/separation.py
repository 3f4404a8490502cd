"""An expression in x and in random inputs, as a short sum of products: Σ_k f_k(x) g_k(inputs).

All that is linear in the data can then be done once for each f_k, and a sample costs one small matrix product.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.expressions.expression import Expression, Instruction
from rtqmc.expressions.operations import FUNCTIONS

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
            is_input = step in expression.inputs
            value = 1.0 if is_input else coordinates[step] if isinstance(step, str) else np.float64(step)
            stack.append((index, {(step,) if is_input else (): value}))
            continue
        operation, count = step
        start, operands = stack[-count][0], [terms for _, terms in stack[-count:]]
        stack[-count:] = [(start, _applied(operation, operands, Expression("", expression.steps[start : index + 1])))]
    return stack.pop()[1]


def _applied(operation: Callable[..., Any], operands: list[Any], whole: Expression) -> Terms | None:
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
        return _product(first, {amplitude and (1.0, *amplitude, (np.divide, 2)): np.divide(1.0, values)})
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
