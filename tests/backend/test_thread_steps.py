"""The count of a thread's serial steps, on kernels whose loops are known."""

import numpy as np
import pytest
from support import planted
from thread_steps import longest_thread

from gpu_afem.backend.vectors import partial_sums

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("compiler")]


@pytest.mark.parametrize(
    ("body", "length"),
    [
        ("for (int k = 0; k < i; ++k) out[i] += x[k];", (299, 299)),
        ("int k = 0; while (k < 5) for (int j = ++k; j < 5; ++j) out[i] += 1;", (15, 15)),
        ("for (int k = 0; k < 7; ++k) UNROLL for (int j = 0; j < 3; ++j) out[i] += 1;", (7, 28)),
    ],
)
def test_the_steps_are_the_passes_through_loops(body, length):
    out = np.zeros(300)
    assert longest_thread(planted(body), 300, (np.ones(300), out), {}) == length
    assert not out.any()


@pytest.mark.parametrize("threads", [32, 128])
def test_a_team_shares_its_steps(threads):
    """It clears 128 sums, adds 16 rows of terms to them, and folds them in 7 halvings."""
    x, share = np.ones(2048), 128 // threads
    folding = sum(1 + -(-(1 << k) // threads) for k in range(7))
    constants = {"SPAN": 2048, "PRODUCT": 0, "TEAM": threads}
    length = longest_thread(partial_sums, 1, (2048, x, x, np.zeros(1)), constants)
    assert length.steps == share + 16 * (1 + share) + folding
