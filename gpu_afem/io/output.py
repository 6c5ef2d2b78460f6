"""Writing a result. A file appears whole or not at all."""

from __future__ import annotations

import contextlib
import csv
import functools
import json
import math
import os
import platform
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from gpu_afem.distributed.share import RankShare
from gpu_afem.errors import InputError, unknown_name
from gpu_afem.io.binary_vtu import index_text
from gpu_afem.io.loading import opened
from gpu_afem.io.vtu import write_vtu
from gpu_afem.loop.checkpoint import finite, save
from gpu_afem.loop.result import Result
from gpu_afem.loop.snapshot import snapshot
from gpu_afem.plot import save_figure, view
from gpu_afem.version import __version__


def _writers() -> dict[str, Callable[[Result, Path], object]]:
    figure = functools.partial(save_figure, dpi=130)
    return {
        ".vtu": write_vtu,
        ".csv": _write_history,
        ".json": write_summary,
        ".npz": lambda stored, draft: save(snapshot(stored), draft),
        ".html": lambda shown, draft: view(shown).write_html(draft),
        ".pdf": figure,
        ".svg": figure,
        ".png": functools.partial(figure, pil_kwargs={"compress_level": 3}),
    }


def checked_names(names: list[Any] | None) -> list[str] | None:
    """Of the files that a run is asked to write in its folder."""
    for name in names or ():
        if not isinstance(name, str) or not re.fullmatch(r"[^\0-\x1f/\\:]{1,200}", name):
            raise InputError(
                f"files must list short plain names such as solution.vtu, not {name!r:.60}"
            )
        if (ending := Path(name).suffix.lower()) not in (*_writers(), ".pvtu"):
            raise InputError(f"files: {name} has an {unknown_name('ending', ending, _writers())}")
    return names and list(dict.fromkeys(names))


def write(result: Result, path: str | os.PathLike[str]) -> None:
    writers = _writers()
    target = Path(path)
    if isinstance(share := result.u._share, RankShare):
        return _write_across_ranks(result, target, share)
    if target.suffix.lower() not in writers:
        raise InputError(f"cannot write {path}: {unknown_name('ending', target.suffix, writers)}")
    with replacing(target) as draft:
        writers[target.suffix.lower()](result, draft)
    return None


def piece_of(index: Path, rank: int) -> Path:
    """A rank's part of a .pvtu file."""
    return index.with_name(f"{index.stem}-{rank}.vtu")


def _write_across_ranks(result: Result, target: Path, share: RankShare) -> None:
    """Each rank writes its piece of a .pvtu, and the index comes last. Rank 0 writes the rest."""
    ending, text, saved, pieces = target.suffix.lower(), None, None, []
    if ending == ".pvtu":
        piece = piece_of(target, share.rank)
        if "flux" in result._estimate.parts:
            _ = result.flux  # computing it is collective, so every rank does so first
        place = replacing(piece) if share.is_own.any() else contextlib.nullcontext(piece)
        with share.ranks.collective_errors(), place as draft:
            sample = write_vtu(result, draft)
        names = share.gathered(piece.name if share.is_own.any() else None)
        pieces = [name for name in names if name]
        text = index_text(sample, pieces)
    elif ending == ".json":
        text = summary_text(result)
    elif ending not in _writers():
        raise InputError(f"cannot write {target}: {unknown_name('ending', ending, _writers())}")
    elif ending != ".csv":
        saved = snapshot(result)
        if ending != ".npz" and "cells" not in saved.arrays:
            raise InputError(f"cannot write {target}: one rank cannot hold this result; use .pvtu")
    with share.ranks.collective_errors():
        if share.rank == 0:
            stale = _pieces_in(target) - {target.with_name(name) for name in pieces}
            with replacing(target) as draft:
                if text is not None:
                    draft.write_text(text, encoding="utf-8")
                elif saved and ending == ".npz":
                    save(saved, draft)
                else:
                    _writers()[ending](opened(saved) if saved else result, draft)
            for piece in stale:
                piece.unlink(missing_ok=True)


def _pieces_in(index: Path) -> set[Path]:
    """The pieces of an earlier .pvtu file, which more ranks may have written."""
    if index.suffix.lower() != ".pvtu" or not index.is_file():
        return set()
    ranks = re.findall(rb'-(\d+)\.vtu"', index.read_bytes())
    return {piece_of(index, int(rank)) for rank in ranks}


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which then replaces `target` atomically."""
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".writing-") as folder:
            yield Path(folder, target.name)
            Path(folder, target.name).replace(target)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from None


def check_folder(out: Path, names: Sequence[str], force: bool, flags: str = "--force") -> None:
    """Raise InputError if `out` is not writable or, unless `force`, has one of `names` already."""
    existing = next(folder for folder in (out, *out.parents) if folder.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"cannot write to {out}: {existing} is not a writable folder")
    if folders := [name for name in names if (out / name).is_dir()]:
        raise InputError(f"cannot write {out / folders[0]}: it is a folder")
    if not force and (taken := [name for name in names if (out / name).exists()]):
        raise InputError(f"{out} already has {', '.join(taken)}; use {flags}, or another place")


def write_summary(result: Result, path: Path) -> None:
    path.write_text(summary_text(result), encoding="utf-8")


def summary_text(result: Result, **more: Any) -> str:
    packages = ("numpy", "scipy", "numba", "fenics-basix")
    summary = {
        "format": 1,
        **{
            name: getattr(result, name)
            for name in ("stop_reason", "dofs", "estimate", "error", "energy")
        },
        "relative_estimate": finite(result.relative_estimate),
        "warnings": result.warnings,
        **{name: result.history[name][-1].item() for name in ("level", "cells", "seconds")},
        "integral": np.asarray(result.u.integral()).tolist(),
        **({"goals": [g._summary() for g in goals.known]} if (goals := result._goals) else {}),
        **(result._spectrum.summary() if result._spectrum else {}),
        **more,
        "settings": result._lineage.settings,
        "versions": {
            "python": platform.python_version(),
            "gpu-afem": __version__,
            **{p: metadata.version(p) for p in packages},
        },
    }
    return json.dumps(summary, indent=2, ensure_ascii=False) + "\n"


def _write_history(result: Result, path: Path) -> None:
    """Write the history as CSV, a row for each level. An unknown error is an empty field."""
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(result.history)
        for row in zip(*(column.tolist() for column in result.history.values()), strict=True):
            table.writerow("" if math.isnan(value) else value for value in row)
