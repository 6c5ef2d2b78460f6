"""The numbers of a Cholesky factor. Each front is assembled, and eliminated by LAPACK and BLAS.

A panel keeps L₁₁⁻¹ above L₂₁, column by column, so that a solve needs only products. Threads take
whole subtrees, and then single fronts. A front's arithmetic does not depend on who does it.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_afem.backend.host import side_by_side, thread_count
from gpu_afem.errors import SolverError
from gpu_afem.mesh.compiled import compiled, read_only
from gpu_afem.solvers.cholesky.fronts import Fronts

_SHIFT = 2.0**-50  # of the diagonal. It grows tenfold until no pivot is lost in rounding
_SERIAL_UP_TO = 2e7  # operations
_TASK = 2e10  # operations; Ctrl-C waits for the tasks that are under way
_LETTERS, _SIGNS = np.frombuffer(b"LNRT", np.uint8), np.array([1.0, -1.0])  # Fortran's arguments

u64 = np.uint64


def factorise(fronts: Fronts, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """All panels, end to end. `matrices` is `ElementMatrices.arguments`, on the host."""
    factor, updates = np.empty(fronts.factor_size), {-1: np.empty(0)}
    borders = (widths := np.diff(fronts.starts)) - fronts.pivots
    sizes, depths = borders * (borders + 1), fronts.depths
    constant = (*fronts[1:], *map(read_only, matrices), _LETTERS, _SIGNS)
    routines = _routines()
    components, nodes, widest = matrices[0].shape[2], matrices[1].shape[1], widths.max()

    def eliminate(first: int, root: int) -> None:
        """Of the updates within a subtree, at most two of each depth are needed at a time."""
        inner = np.arange(first, root)
        slots = 2 * depths[inner] + np.isin(inner, fronts.children[first : root + 1, 0])
        np.maximum.at(room := np.zeros(2 * depths.max() + 2, int), slots, sizes[inner])
        places, work = (np.cumsum(room) - room)[slots], np.empty(room.sum())
        given = [updates.pop(c) if 0 <= c < first else updates[-1] for c in fronts.children[root]]
        updates[root] = out = np.empty(sizes[root])
        scratch = (
            np.zeros(4, np.int32), np.empty(nodes), np.empty((components, nodes), np.int64),
            np.empty(len(fronts.entries), np.int32), np.empty(widest),
        )  # fmt: skip
        arrays = factor, places, work, *given, out, *constant, *scratch
        if not _eliminate(first, root, *arrays, *routines):
            raise SolverError('the matrix is not positive definite; try solver="direct"')

    operations, cut = fronts.operations, 0
    if operations > _SERIAL_UP_TO:
        cut = int(np.log2(max(4 * thread_count(), operations / _TASK)))
    tops = np.flatnonzero(depths <= cut)
    firsts = np.append(0, tops[:-1] + 1)
    with _blas_threads().limit(limits=1, user_api="blas"):
        for depth in range(depths[tops].max(), -1, -1):
            chosen = np.flatnonzero(depths[tops] == depth)
            side_by_side(eliminate, [(int(firsts[k]), int(tops[k])) for k in chosen])
    return factor


@functools.cache
def _routines() -> list[Any]:
    """SciPy's own Fortran routines. A compiled loop stays cached if it gets them as arguments."""
    from numba.extending import get_cython_function_address as address

    wanted = ("lapack", "dpotrf", 5), ("lapack", "dtrtri", 6), ("blas", "dtrmm", 11)
    return [
        ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(
            address(f"scipy.linalg.cython_{library}", name)
        )
        for library, name, count in (*wanted, ("blas", "dsyrk", 10))
    ]


@functools.cache
def _blas_threads() -> Any:
    """The control of the libraries that `_routines` has loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@compiled
def _eliminate(
    first: int, root: int, factor: np.ndarray, places: np.ndarray, work: np.ndarray,
    left: np.ndarray, right: np.ndarray, out: np.ndarray,
    children: np.ndarray, depths: np.ndarray, pivots: np.ndarray, starts: np.ndarray,
    rows: np.ndarray, in_parent: np.ndarray, offsets: np.ndarray, ranks: np.ndarray,
    element_starts: np.ndarray, elements: np.ndarray,
    factors: np.ndarray, reference: np.ndarray, kinds: np.ndarray, stored: np.ndarray,
    letters: np.ndarray, signs: np.ndarray, numbers: np.ndarray, terms: np.ndarray, at: np.ndarray,
    row_of: np.ndarray, diagonals: np.ndarray, potrf: Any, trtri: Any, trmm: Any, syrk: Any,
) -> bool:  # fmt: skip
    """Eliminate the fronts from `first` to `root`, whose update goes to `out`. The others' lie at
    `places` in `work`, and `left` and `right` are those of children before `first`. An update has
    its lower triangle, and in one more column the matrix's own diagonal. `row_of` is for the
    row of each rank in the current front."""
    lower, no, on_right, transposed = letters[0:], letters[1:], letters[2:], letters[3:]
    k_, l_, m_, failed = numbers[0:], numbers[1:], numbers[2:], numbers[3:]
    one, minus_one = signs[0:], signs[1:]
    components, nodes = at.shape

    # These two take no slices: in the many small fronts, those would cost more than the sums.
    def add_element(cell: int, m: int, k: int, panel: Any, update: Any, sums: Any) -> None:
        place, kind = cell if len(stored) else -1, 0
        if len(kinds):
            place, kind = kinds[cell, 0], kinds[cell, 1]
        for node in range(nodes):
            for trial in range(components):
                rank = ranks[cell, node * components + trial]
                at[trial, node] = row_of[rank] if rank >= 0 else -1
        for node in range(nodes):
            for trial in range(components):
                j, entry = at[trial, node], node * components + trial
                column = j * m if j < k else (j - k) * (m - k) - k
                for test in range(components if j >= 0 else 0):
                    for i in range(nodes):
                        terms[i] = stored[place, entry, i * components + test] if place >= 0 else 0
                    for pair in range(factors.shape[1]):
                        weight = factors[cell, pair, trial, test]
                        for i in range(nodes if weight else 0):
                            terms[i] += weight * reference[kind, node, pair, i]
                    for i in range(nodes):
                        if at[test, i] >= j and j < k:
                            panel[u64(column + at[test, i])] += terms[i]
                        elif at[test, i] >= j:
                            update[u64(column + at[test, i])] += terms[i]
                        if at[test, i] == j:
                            sums[j] += terms[i]

    def add_child(child: int, given: Any, k: int, panel: Any, update: Any, sums: Any) -> None:
        top, m = starts[child] + pivots[child], len(sums)
        size = starts[child + 1] - top
        for c in range(size):
            j = in_parent[top + c]
            if j < k:
                for i in range(c, size):
                    panel[u64(j * m + in_parent[u64(top + i)])] += given[u64(c * size + i)]
            else:
                column = (j - k) * (m - k) - k
                for i in range(c, size):
                    update[u64(column + in_parent[u64(top + i)])] += given[u64(c * size + i)]
            sums[j] += given[size * size + c]

    for front in range(first, root + 1):
        own, k = rows[starts[front] : starts[front + 1]], pivots[front]
        m, border, shift = len(own), len(own) - k, _SHIFT
        panel = factor[offsets[front] : offsets[front + 1]]
        update = out if front == root else work[places[front - first] :]
        numbers[0], numbers[1], numbers[2], numbers[3] = k, border, m, 0
        for row in range(m):
            row_of[own[row]] = row
        diagonal = diagonals[:m]
        while True:
            panel[:], diagonal[:] = 0.0, 0.0
            for j in range(border):
                for i in range(j, border):
                    update[u64(j * border + i)] = 0.0
            for cell in elements[element_starts[front] : element_starts[front + 1]]:
                add_element(cell, m, k, panel, update, diagonal)
            for side in range(2):
                child, given = children[front, side], right if side else left
                if child >= first:
                    given = work[places[child - first] :]
                if child >= 0:
                    add_child(child, given, k, panel, update, diagonal)
            for j in range(border):
                update[border * border + j] = diagonal[k + j]
            for j in range(k):
                panel[j * m + j] += shift * diagonal[j]
            if k:
                potrf(lower.ctypes, k_.ctypes, panel.ctypes, m_.ctypes, failed.ctypes)
            if not failed[0]:
                break
            shift *= 10
            if shift > 0.1:
                return False
        if k:
            trtri(lower.ctypes, no.ctypes, k_.ctypes, panel.ctypes, m_.ctypes, failed.ctypes)
        if k and border:
            coupling = panel[k:]
            trmm(
                on_right.ctypes, lower.ctypes, transposed.ctypes, no.ctypes, l_.ctypes, k_.ctypes,
                one.ctypes, panel.ctypes, m_.ctypes, coupling.ctypes, m_.ctypes,
            )  # fmt: skip
            syrk(
                lower.ctypes, no.ctypes, l_.ctypes, k_.ctypes, minus_one.ctypes, coupling.ctypes,
                m_.ctypes, one.ctypes, update.ctypes, l_.ctypes,
            )  # fmt: skip
    return True
