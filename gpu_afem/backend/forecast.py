"""Which kernels a run will need next, from the kernels that it has needed so far.

`usual_runs.json` lists the specialisations of some typical runs, in the order of their first
use; `python benchmarks/cold_start.py --record` writes it. Each of those runs votes for its own
later ones, with a weight that falls with every difference from the present run.
"""

from __future__ import annotations

import collections
import functools
import json
from collections.abc import Iterable, Sequence
from pathlib import Path

USUAL_RUNS = Path(__file__).with_name("usual_runs.json")
_DOUBT = 0.7  # the factor on a run's weight for each difference
_LIKELY, _SAFE = 0.15, 0.5  # shares of the votes. An idle core may as well try a weak guess


@functools.cache
def usual_runs() -> dict[str, list[str]]:
    return json.loads(USUAL_RUNS.read_text(encoding="utf-8"))


def likely_after(
    needed: Sequence[str],
    runs: Iterable[Sequence[str]],
    doubt: float = _DOUBT,
    least: float = _LIKELY,
) -> list[str]:
    """The safest guesses come first, and among equally safe ones the earliest."""
    if len(needed) < 2:  # a lone kernel need not belong to a run
        return []
    ballots, seen = [], set(needed)
    for run in runs:
        if (latest := next((name for name in reversed(needed) if name in run), None)) is not None:
            past = run.index(latest) + 1
            skipped = [name for name in run[:past] if name not in seen]
            differences = len(seen.difference(run)) + len(skipped)
            ballots.append((differences, [name for name in run[past:] if name not in seen]))
    fewest = min((differences for differences, _ in ballots), default=0)
    total = sum(doubt ** (differences - fewest) for differences, _ in ballots)
    shares: dict[str, float] = collections.defaultdict(float)
    delays: dict[str, float] = collections.defaultdict(float)
    for differences, later in ballots:
        share = doubt ** (differences - fewest) / total
        for delay, name in enumerate(later):
            shares[name] += share
            delays[name] += share * delay
    likely = [name for name, share in shares.items() if share >= least]
    return sorted(likely, key=lambda n: (shares[n] < _SAFE, delays[n] / shares[n]))
