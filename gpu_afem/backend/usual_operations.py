"""The array operations of most runs, on a few entries each.

CuPy compiles a kernel for each operation, each choice of types, and each layout of the operands.
It offers no way to ask for one but to use it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from operator import add, floordiv, gt, invert, mul, neg, setitem, sub, truediv
from typing import Any

import numpy as np


def usual_operations(xp: Any) -> dict[str, list[Callable[[], object]]]:
    """By a kernel that shows a run to need them. The entries are zeros, so they are valid as
    indices too."""
    real, int32, int64, flags = (xp.zeros(4, kind) for kind in (float, np.int32, np.int64, bool))
    table, pairs = xp.zeros((4, 4)), xp.zeros((4, 4), np.int32)
    column, row = real[:, None], real[None, :]
    calls: dict[str, list[tuple[Any, ...]]] = {
        "add_facet_terms": [
            (mul, column, row), (mul, real, real), (mul, int32, 2), (add, int32[:, None], pairs),
            (xp.sqrt, real), (table.take, int32, 0), (mul, table, column), (truediv, table, column),
            (sub, real, real), (add, 2.0, real), (truediv, 2.0, real), (real.take, int64),
            (setitem, xp.zeros(4), int32, real), (add, real, 2.0), (neg, real), (sub, real, 2.0),
        ],
        "partial_sums": [(truediv, real, 2.0), (add, real, real), (mul, 2.0, real)],
        "assemble_rows": [
            (sub, int32, int32), (floordiv, int32, 2), (add, int32, 2), (add, int32, int32),
            (setitem, xp.zeros(4, np.int32), int64, int32), (xp.ones, 4, bool),
        ],
        "cut_patches": [
            (xp.full, 4, 1, np.int16), (xp.arange, 0, 4), (mul, 2, int64),
            (add, xp.zeros((4, 4), np.int64), int64[:, None]), (pairs.take, int64, 0),
            (pairs[:, 0].astype, np.int64), (add, int64, 2), (mul, int64, int64),
            (floordiv, int64, 2), (xp.empty(4, np.int32).fill, 1), (pairs[:, 0].copy,),
            (truediv, 1, pairs[:, 0]), (mul, real, 2.0),
        ],
        "plan_flux_patches": [
            (truediv, real, real), (sub, table, column), (xp.square, real), (gt, real, real),
            (xp.searchsorted, int64, int64), (mul, column, table), (invert, flags),
            (mul, real, flags), (abs, real), (table.T.copy,), (sub, 2.0, real),
            (mul, table, flags[:, None]),
        ],
        "descend_levels": [(gt, int32, int32)],
    }  # fmt: skip
    return {name: [partial(call[0], *call[1:]) for call in own] for name, own in calls.items()}
