"""The `gpu-afem` command."""

from __future__ import annotations

import atexit
import contextlib
import gc
import os
import sys
from typing import Annotated

import typer

from gpu_afem.cli.doctor import doctor
from gpu_afem.cli.meshes import init, mesh
from gpu_afem.cli.reproduce import reproduce
from gpu_afem.cli.run import run
from gpu_afem.distributed.ranks import is_alone, launched_rank
from gpu_afem.errors import InputError, SolverError
from gpu_afem.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(run)
app.command()(init)
app.command()(mesh)
app.command()(doctor)
app.command()(reproduce)


@app.callback(invoke_without_command=True)
def _root(version: Annotated[bool, typer.Option("--version", help="Show it.")] = False) -> None:
    """Adaptive finite elements at linear cost, on NVIDIA GPUs and on CPUs."""
    if version:
        print(f"gpu-afem {__version__}")
        raise typer.Exit


def main() -> None:
    # Numba and SciPy make many objects and no garbage; collecting them would slow a short run.
    gc.set_threshold(200_000)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # messages have Greek letters; terminals may not
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="gpu-afem")
    except (InputError, SolverError, OSError, MemoryError) as error:
        cause = "out of memory: " * isinstance(error, MemoryError) + str(error)
        sys.exit(f"error: {cause}" if launched_rank() == 0 or is_alone() else 1)


def command() -> None:
    """`main` as a whole process. Python would end by freeing the objects of Numba, SciPy and
    Matplotlib one by one, which takes as long as a small solve. Only MPI needs that ending."""
    status = None

    @atexit.register  # the first, so it runs after those of the libraries
    def leave() -> None:
        if status is not None and "mpi4py" not in sys.modules:
            with contextlib.suppress(OSError):  # Python's own ending then reports it
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(status)

    try:
        main()
    except SystemExit as end:
        status = end.code if isinstance(end.code, int) else int(end.code is not None)
        raise
