"""The benchmark: python benchmarks/run.py [--backend cupy] [--only SECTION …] [--update-docs]

It writes report.md and time-to-error.png. Peers come from `pip install ".[peers]"`, and are left
out if they are not installed. All of it takes about an hour and 12 GB on two cores.
"""

import argparse
import time
from pathlib import Path

import cold_start
import convergence
import costs
import races
from tables import update_docs

from gpu_afem.backend import select_backend

SECTIONS = {
    section.__name__: section
    for section in (
        races.real_parts, races.time_to_error, races.hard, races.heat_flow, races.elasticity,
        races.eigenvalue, races.graded_by_hand, costs.chosen_degree, costs.thin_body,
        costs.nonlinear, costs.scaling, costs.housing, costs.curved, costs.coefficients,
        costs.estimators, costs.linear_estimators, costs.equilibrated_in_3d, costs.convection,
        costs.methods, costs.host_work, costs.bandwidth, costs.files, cold_start.cold_start,
        costs.across_ranks, costs.two_ranks, costs.gpu_transfers, costs.gpu_commands,
        costs.gpu_memory, convergence.rates, convergence.rates_by_bounds, convergence.contraction,
        convergence.effectivity,
    )
}  # fmt: skip


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="native")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--repeat", type=int, default=3, help="runs to take the median of")
    parser.add_argument("--out", type=Path, default=Path("out/benchmark"))
    parser.add_argument("--update-docs", action="store_true", help="put the tables in the manual")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    report = f"# {options.backend}: {select_backend(options.backend).description}\n"
    for name in options.only:
        start, section = time.monotonic(), f"\n## {name}\n\n{SECTIONS[name](options)}\n"
        print(f"{section}\nThat took {time.monotonic() - start:.0f} s.", flush=True)
        report += section
        (options.out / "report.md").write_text(report, encoding="utf-8")
    if options.update_docs:
        update_docs(report)


if __name__ == "__main__":
    main()
