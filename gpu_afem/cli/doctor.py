"""`gpu-afem doctor`."""

import platform
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, cast

from typer import Exit, Option

from cpu_fallback import Unavailable
from gpu_afem.backend import Backend, select_backend
from gpu_afem.backend.checking import CheckedBackend
from gpu_afem.backend.host import thread_count
from gpu_afem.backend.kernel import KERNELS
from gpu_afem.backend.selection import BACKENDS
from gpu_afem.cli.report import Report
from gpu_afem.io.output import check_folder, replacing
from gpu_afem.studies.families import timed_families
from gpu_afem.studies.feature_checks import TOLERANCE, feature_deviations
from gpu_afem.studies.selfcheck import SPACES, exercise, patch_test
from gpu_afem.studies.timing import Timing, launch_seconds, read_rate, timed_runs
from gpu_afem.version import __version__

_SIZES = {"cupy": 1e7, "native": 1e6, "numpy": 1e5}
_HEADER = "  run                     unknowns   seconds  on the host  µs per unknown"
Say = Callable[[str], None]


def doctor(
    backend: Annotated[str | None, Option(help="Check only this one, and fail without it.")] = None,
    benchmark: Annotated[
        bool, Option("--benchmark", help="Check more, time each, and write a report.")
    ] = False,
    max_dofs: Annotated[
        float | None,
        Option(
            min=1,
            max=1e9,
            help="The size of the timed runs: 1e7 on a GPU, and 1e6 or less otherwise.",
        ),
    ] = None,
    out: Annotated[Path | None, Option(help="The report; gpu-afem-report.txt by default.")] = None,
) -> None:
    """List the backends, and check each one that works."""
    report, failed, details = Report(), False, list[str]()
    lines = [f"gpu-afem {__version__}, Python {platform.python_version()}, {platform.platform()}"]
    lines.append(f"the host has {thread_count()} threads")
    if out:
        check_folder(out.parent, [], force=True)

    def say(line: str) -> None:
        report.say(line)
        lines.append(line)

    with report.live():
        for name in [backend] if backend else BACKENDS:
            try:
                found = select_backend(name) if backend else BACKENDS[name]()
            except Unavailable as reason:
                say(f"{name}: not available\n  {reason}")
                continue
            say(f"{found.name}: {found.description}")
            try:
                say(f"  ok: {_check(found, is_thorough=benchmark)}")
                if benchmark and found.name != "numpy":
                    say(f"  ok: {_check_features(found)}")
                if benchmark:
                    _time(found, int(max_dofs or _SIZES[found.name]), say, details.append)
            except Exception as error:  # whatever goes wrong here is the finding
                say(f"  FAILED: {type(error).__name__}: {error}")
                failed = True
        if benchmark or out:
            with replacing(out := out or Path("gpu-afem-report.txt")) as draft:
                draft.write_text("\n".join([*lines, *details, ""]), encoding="utf-8")
            report.say(f"wrote {out}")
    raise Exit(int(failed))


def _check(backend: Backend, is_thorough: bool) -> str:
    miss = patch_test(backend, dimension=2)
    if not miss < 1e-9:
        raise AssertionError(f"a quadratic solution is missed by {miss:.1e}")
    verdict = f"reproduces a quadratic solution to {miss:.0e}"
    if backend.name == "numpy":  # it is the reference
        return verdict
    checked = CheckedBackend(backend)
    for dimension, degree in (*SPACES, *[(3, 2)] * is_thorough):
        list(exercise(cast(Backend, checked), dimension, degree))
    worst = max(checked.deviations.values())
    count = len({kernel.name for kernel in checked.deviations})
    return f"{verdict}; {count} of {len(KERNELS)} kernels match NumPy to {worst:.0e}"


def _check_features(backend: Backend) -> str:
    deviations = dict(feature_deviations(cast(Backend, CheckedBackend(backend))))
    for name, deviation in deviations.items():
        if not deviation <= TOLERANCE:
            raise AssertionError(f'the run "{name}" differs from NumPy\'s by {deviation:.1e}')
    return f"these runs match NumPy to {max(deviations.values()):.0e}: {', '.join(deviations)}"


def _time(backend: Backend, unknowns: int, say: Say, add_detail: Say) -> None:
    rate, launch = read_rate(backend, min(10 * unknowns, 30_000_000)), launch_seconds(backend)
    say(f"  memory is read at {rate / 1e9:.0f} GB/s, and a launch takes {1e6 * launch:.1f} µs")
    say(_HEADER)
    for run in timed_runs(backend, unknowns):
        say(_row(run))
    say("  these runs wait for each kernel, to time it")
    for run, kernels in timed_families(backend, unknowns):
        say(_row(run))
        add_detail(f"\n{backend.name}, {run.name}\n  {'kernel':22}launches        ms   longest")
        for name, number, seconds, longest in kernels:
            add_detail(f"  {name:22}{number:8}{1e3 * seconds:10.1f}{1e3 * longest:10.2f}")


def _row(run: Timing) -> str:
    name, dofs, seconds, on_host, reason = run
    figures = f"{dofs:>12,}{seconds:>10.2f}{on_host:>13.2f}{1e6 * seconds / max(dofs, 1):>16.3f}"
    return f"  {name:20}{figures}" + f"  (ended by {reason})" * (reason != "max_dofs")
