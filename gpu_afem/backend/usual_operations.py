"""The array operations of most runs, on a few entries each.

CuPy compiles a kernel for each operation, each choice of types, and each layout of the operands.
It offers no way to ask for one but to use it.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np


def usual_operations(xp: Any) -> list[Callable[[], object]]:
    """Roughly in the order in which a run meets them. The entries are zeros, so they are valid
    as indices too."""
    real, int32, int64 = (xp.zeros(4, kind) for kind in (float, np.int32, np.int64))
    table, pairs = xp.zeros((4, 4)), xp.zeros((4, 4), np.int32)
    column, row = real[:, None], real[None, :]
    calls: list[tuple[Any, ...]] = [
        (real.take, int32),
        (operator.mul, column, row),
        (operator.mul, real, real),
        (operator.truediv, real, 2.0),
        (operator.mul, int32, 2),
        (operator.add, int32[:, None], pairs),
        (operator.sub, int32, int32),
        (operator.floordiv, int32, 2),
        (operator.add, int32, 2),
        (operator.add, int32, int32),
        (operator.setitem, int32.copy(), int64, int32),
        (xp.ones, 4, bool),
        (xp.full, 4, 1, np.int16),
        (xp.arange, 0, 4),
        (operator.mul, 2, int64),
        (operator.add, xp.zeros((4, 4), np.int64), int64[:, None]),
        (partial(pairs.take, axis=0), int64),
        (pairs[:, 0].astype, np.int64),
        (operator.add, int64, 2),
        (operator.mul, int64, int64),
        (operator.floordiv, int64, 2),
        (xp.empty(4, np.int32).fill, 1),
        (pairs[:, 0].copy,),
        (operator.truediv, 1, pairs[:, 0]),
        (operator.mul, real, 2.0),
        (xp.sqrt, real),
        (operator.add, real, real),
        (operator.mul, 2.0, real),
        (partial(table.take, axis=0), int32),
        (operator.mul, table, column),
        (operator.truediv, table, column),
        (operator.sub, real, real),
        (operator.add, 2.0, real),
        (operator.truediv, 2.0, real),
        (real.take, int64),
        (operator.setitem, real.copy(), int32, real),
        (operator.add, real, 2.0),
        (operator.neg, real),
        (operator.sub, real, 2.0),
        (operator.truediv, real, real),
        (operator.sub, table, column),
        (xp.square, real),
        (operator.gt, real, real),
        (xp.searchsorted, int64, int64),
        (operator.mul, column, table),
        (operator.invert, xp.zeros(4, bool)),
        (operator.mul, real, xp.zeros(4, bool)),
        (abs, real),
        (operator.gt, int32, int32),
        (table.T.copy,),
        (operator.sub, 2.0, real),
    ]
    return [partial(call[0], *call[1:]) for call in calls]
