from fractions import Fraction
from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpu_afem as afem
from gpu_afem.marking import Binning, Doerfler, Equidistribution, Maximum, ModifiedEquidistribution


def mark(backend, squares, theta, marker=Doerfler):
    marked = marker(theta)(backend.to_device(np.array(squares, float)), backend)
    return np.flatnonzero(backend.to_host(marked)).tolist()


def by_sorting(squares, theta):
    """In exact arithmetic."""
    order = np.argsort(-squares, kind="stable")
    sums = list(accumulate(map(Fraction, squares[order].tolist()), initial=0))
    count = next(k for k, total in enumerate(sums) if total >= Fraction(theta) * sums[-1])
    return sorted(order[:count].tolist())


KINDS = {
    "spread": lambda random, size: np.exp(random.normal(0, 8, size)),
    "tied": lambda random, size: random.integers(0, 4, size) * 0.1,
    "close": lambda random, size: 1 + random.integers(0, 999, size) * 2.0**-52,
    "tiny": lambda random, size: random.random(size) * 1e-300,
}


def test_doerfler_marks_what_sorting_would_among_many_spans(backend):
    """Their histograms are merged in two rounds."""
    squares = np.random.default_rng(0).integers(1, 9999, 140_000) * 0.5
    assert mark(backend, squares, 0.4321) == by_sorting(squares, 0.4321)


@settings(max_examples=30)
@given(
    st.sampled_from(list(KINDS)),
    st.sampled_from([1, 2, 17, 4096, 4097, 10_000]),
    st.sampled_from([1e-9, 0.1234567, 0.5000123, 0.9876543, 1.0]),
    st.integers(0, 9999),
)
def test_doerfler_marks_what_sorting_would(backend, kind, size, theta, seed):
    squares = KINDS[kind](np.random.default_rng(seed), size)
    smallest, binned = by_sorting(squares, theta), mark(backend, squares, theta, Binning)
    assert mark(backend, squares, theta) == smallest
    assert squares[binned].sum() >= (1 - 1e-12) * theta * squares.sum()
    assert len(binned) <= 17 / 16 * len(smallest) + 1


def test_the_threshold_strategies_compare_indicators_and_not_their_squares(backend):
    squares = np.array([1, 4, 2, 0, 2]) ** 2  # η = 5
    assert mark(backend, squares, 0.5, Maximum) == [1, 2, 4]
    assert mark(backend, squares, 0.9, ModifiedEquidistribution) == [1]
    assert mark(backend, squares, 0.44, ModifiedEquidistribution) == [0, 1, 2, 4]
    assert mark(backend, squares, 0.5, lambda theta: Equidistribution(theta, tol=8)) == [1, 2, 4]
    assert mark(backend, [0.1] * 7, 1, ModifiedEquidistribution) == list(range(7))


@pytest.mark.parametrize(
    "marking", ["binning", "maximum", "equidistribution", "modified-equidistribution", "uniform"]
)
def test_each_strategy_reaches_the_tolerance(backend, marking):
    result = afem.solve(afem.gallery.lshape(), marking=marking, tol=0.1, backend=backend)
    assert (result.stop_reason, result.error < 0.03) == ("tol", True)


@pytest.mark.parametrize("value", [0.1, 1 / 3, 7e-9])
def test_half_of_equal_indicators_is_the_first_half(backend, value):
    assert mark(backend, [value] * 12, 0.5) == list(range(6))


def test_zero_indicators_are_never_marked(backend):
    assert mark(backend, [0, 0, 0], 0.5) == []
    assert mark(backend, [0, 1, 0, 1e-200], 1.0) == [1, 3]
