"""Delays whose length is an expression, for backends that take only numbers."""

from __future__ import annotations

import operator

import numpy as np
from qiskit.circuit import Delay, Duration
from qiskit.circuit.classical import expr

from .._base.arrays import Array

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_ARITHMETIC = {"ADD": operator.add, "SUB": operator.sub, "MUL": operator.mul, "DIV": operator.truediv}


def plain_delays(duration: expr.Expr) -> list[Delay]:
    """Delays that last as long as the expression does when each stretch has its least length, zero."""
    ticks, seconds = _length(duration)
    parts = ((round(ticks), "dt"), (float(seconds), "s"))
    return [Delay(length, unit) for length, unit in parts if length > 0]


def _length(node: expr.Expr) -> Array:
    """A duration as its parts in the device's ticks and in seconds. A number stands in both places."""
    if isinstance(node, expr.Value) and isinstance(node.value, Duration):
        length, unit = node.value.value(), node.value.unit()
        return np.array([length, 0.0] if unit == "dt" else [0.0, length * _SECONDS[unit]])
    if isinstance(node, expr.Value):
        return np.full(2, float(node.value))
    if isinstance(node, expr.Cast):
        return _length(node.operand)
    if isinstance(node, expr.Stretch):
        return np.zeros(2)
    if isinstance(node, expr.Binary) and node.op.name in _ARITHMETIC:
        left, right = _length(node.left), _length(node.right)
        if node.op.name != "DIV" or right.all():
            return np.asarray(_ARITHMETIC[node.op.name](left, right))
    raise ValueError(f"The length of a delay cannot be worked out from {node}. Give it as a number.")
