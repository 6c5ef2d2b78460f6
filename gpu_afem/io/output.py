"""Writing a result. A file appears whole or not at all."""

from __future__ import annotations

import csv
import math
import os
import tempfile
from pathlib import Path

from gpu_afem.errors import InputError, unknown_name
from gpu_afem.io.vtu import write_vtu
from gpu_afem.result import Result


def write(result: Result, path: str | os.PathLike[str]) -> None:
    writers = {".vtu": write_vtu, ".csv": _write_history}
    writers |= dict.fromkeys((".png", ".pdf", ".svg"), _write_figure)
    target = Path(path)
    if target.suffix.lower() not in writers:
        raise InputError(f"cannot write {path}: {unknown_name('ending', target.suffix, writers)}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".writing-") as folder:
            draft = Path(folder, target.name)
            writers[target.suffix.lower()](result, draft)
            draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _write_history(result: Result, path: Path) -> None:
    """An error that is not known is an empty field."""
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(result.history)
        for row in zip(*(column.tolist() for column in result.history.values()), strict=True):
            table.writerow("" if math.isnan(value) else value for value in row)


def _write_figure(result: Result, path: Path) -> None:
    from matplotlib.figure import Figure

    from gpu_afem.plot import draw

    draw(result, Figure()).savefig(path, dpi=130)
