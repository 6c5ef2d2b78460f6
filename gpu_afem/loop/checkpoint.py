"""Results on disk, which are also checkpoints. docs/files.md has the format.

A file holds a level outright, so reading it needs no refinement or numbering code. To resume, the
marks of the earlier levels are replayed, which rebuilds the multigrid exactly without a solve.
"""

from __future__ import annotations

import contextlib
import json
import math
import os
import warnings
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_afem.errors import InputError
from gpu_afem.estimators.error_bar import Trail
from gpu_afem.goals.derivatives import Derivatives
from gpu_afem.goals.outcome import Outcomes
from gpu_afem.loop.level import Marks
from gpu_afem.mesh.curvature import Curvature
from gpu_afem.mesh.grid import Grid

_LEVEL = "points", "cells", "generations", "u"
_ARRAYS = {1: (*_LEVEL, "nodes"), 2: _LEVEL, 3: _LEVEL, 4: (), 5: _LEVEL[:3]}  # by format


@dataclass
class Findings:
    """The results of the checks on earlier levels, which later levels rely on."""

    is_ample: bool | None = None  # the estimate was well above the error on a large level
    may_resonate: bool = False  # it was not, on the last level where a resonance would show
    has_missed_data: bool = False  # quadrature did so on some level
    dofs: int = 0  # of the level before
    trails: Sequence[Trail] = ()  # of each goal or eigenvalue
    ratios: Sequence[float] = ()  # of each eigenvalue: its last accurate error over the quick one
    calibrated: int = 0  # the unknowns of the last level with accurate errors

    def extend_trails(self, entries: Sequence[tuple[float, float]]) -> None:
        """Add this level's numbers with their quick estimates. The earlier trails stay unchanged,
        for the levels that hold them."""
        trails = self.trails or [()] * len(entries)
        self.trails = [
            [*trail, entry] if math.isfinite(sum(entry)) else trail
            for trail, entry in zip(trails, entries, strict=True)
        ]


class Lineage(NamedTuple):
    """The settings and the decisions that led to a level. A run resumes from them."""

    settings: dict[str, Any]  # as `Settings.summary` gives them
    # See `identity.identify`; it is made on first use.
    identity: Callable[[], dict[str, np.ndarray]]
    marks: tuple[Marks, ...]  # of each earlier level
    state: dict[str, float]  # the solver's
    algebraic_error: float | None = None  # at most, as the stopping test found
    findings: Findings | None = None  # of the verdicts before this level
    in_parts: bool = True  # as in `Grid.refine`; a file that does not say was made without


class Goals(NamedTuple):
    """What a level has of a run's goals."""

    known: Outcomes  # without more work, so they may be quick estimates
    final: Callable[[], Outcomes]
    adjoints: tuple[Any, ...] = ()  # the iterates, on the backend
    state: Any = None  # of the `Steering`, for JSON
    derivatives: Derivatives | None = None

    def columns(self) -> dict[str, float]:
        """For the history."""
        found: dict[str, float] = {}
        for number, own in enumerate((outcome._headline for outcome in self.known), start=1):
            name = "goal" if number == 1 else f"goal{number}"
            found |= {f"{name}_value": own.value, f"{name}_error": own.error}
            found[f"{name}_guaranteed"] = int(own.guaranteed)
        return found


class Spectrum(NamedTuple):
    values: np.ndarray
    errors: np.ndarray

    def columns(self) -> dict[str, float]:
        """For the history."""
        found: dict[str, float] = {}
        for number, (value, error) in enumerate(
            zip(self.values, self.errors, strict=True), start=1
        ):
            found |= {
                f"eigenvalue{number}": float(value),
                f"eigenvalue{number}_error": float(error),
            }
        return found

    def summary(self) -> dict[str, list[float]]:
        return {"eigenvalues": self.values.tolist(), "eigenvalue_errors": self.errors.tolist()}


class Saved(NamedTuple):
    meta: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def group(self, prefix: str) -> dict[str, np.ndarray]:
        """The arrays under one heading, by name, in their order."""
        return {
            name: self.arrays[f"{prefix}/{k}"] for k, name in enumerate(self.meta["names"][prefix])
        }

    @property
    def is_curved(self) -> bool:
        return "order" in self.meta

    def with_shape(self, grid: Grid) -> Grid:
        """The initial grid with the geometry map that this run has made for it, if any."""
        if "shape" not in self.meta["names"]:
            return grid
        stored, curvature = self.group("shape"), None
        if self.is_curved:
            patches = self.group("curvature")
            arrays = patches["corners"], patches["coefficients"], stored["patches"]
            curvature = Curvature(grid.reference, self.meta["order"], *arrays, is_from_file=True)
        return grid.with_groups(curvature=curvature, shape_errors=stored["errors"])

    @property
    def lineage(self) -> Lineage:
        marks = tuple(self.group("marks").values())
        settings = {"element": "lagrange"} | self.meta["settings"]  # early files name none
        state, left = self.meta["state"], self.meta.get("algebraic_error")
        findings = Findings(**self.meta["findings"]) if self.meta.get("findings") else None
        identity, in_parts = self.group("identity").copy, bool(self.meta.get("in_parts"))
        return Lineage(settings, identity, marks, state, left, findings, in_parts)


def transposed_field(u: np.ndarray, size: int, rows: int) -> np.ndarray:
    """With its first `size` entries, as so many rows, transposed. A file has a vector field one
    component after the other, and a space has it dof by dof."""
    return np.concatenate([u[:size].reshape(rows, -1).T.ravel(), u[size:]])


def finite(number: float | None) -> float | None:
    """For JSON, which has no infinity."""
    return number if number is not None and math.isfinite(number) else None


def save(saved: Saved, path: Path) -> None:
    """Write one file, and wait until it is on the disk."""
    meta = np.frombuffer(json.dumps(saved.meta).encode(), np.uint8)
    with path.open("wb") as file:
        np.savez(file, meta=meta, **saved.arrays)  # type: ignore[arg-type]
        file.flush()
        os.fsync(file.fileno())


def read(path: Path) -> Saved:
    """The archive's checksums reveal damage anywhere in it."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise ValueError("a checksum is wrong")
            names = archive.namelist()
            arrays = {
                n.removesuffix(".npy"): np.lib.format.read_array(archive.open(n)) for n in names
            }
        saved = Saved(json.loads(arrays["meta"].tobytes()), arrays)
        if saved.meta["format"] not in _ARRAYS:
            raise InputError(f"{path} has format {saved.meta['format']}, and needs a later release")
        for prefix in saved.meta["names"]:
            saved.group(prefix)
        for name in _ARRAYS[saved.meta["format"]]:
            arrays[name]
    except FileNotFoundError:
        raise InputError(f"cannot read {path}: there is no such file") from None
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path} is damaged, or not a saved result ({error})") from None
    return saved


class Checkpoint:
    """The newest level at `path`, and the one before it at `path`.previous."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._previous, self._draft = (Path(f"{path}.{end}") for end in ("previous", "partial"))
        self._is_sound = True

    @property
    def files(self) -> list[Path]:
        return [path for path in (self.path, self._previous) if path.exists()]

    def newest(self) -> Saved | None:
        for path in (files := self.files):
            try:
                return read(path)
            except InputError as error:
                if path == files[-1] or "later release" in str(error):
                    raise
                self._is_sound = False
                warnings.warn(f"{error}; going on from the level before", stacklevel=2)
        return None

    def write(self, saved: Saved) -> None:
        """At every moment, one of the two files holds a whole level."""
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            save(saved, self._draft)
            if self._is_sound and self.path.exists():
                self.path.replace(self._previous)
            self._draft.replace(self.path)
            self._is_sound = True
        except OSError as error:
            with contextlib.suppress(OSError):
                self._draft.unlink()
            raise InputError(f"cannot write {self.path}: {error.strerror}") from None
