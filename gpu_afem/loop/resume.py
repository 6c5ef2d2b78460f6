"""Bringing a run back to the level of a checkpoint."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_afem.errors import InputError
from gpu_afem.estimators import Residual
from gpu_afem.estimators.estimate import Estimate
from gpu_afem.loop.checkpoint import Saved, transposed_field
from gpu_afem.loop.identity import difference
from gpu_afem.loop.iterations.linear import LinearIteration
from gpu_afem.loop.level import Level, State
from gpu_afem.loop.parts import Solved
from gpu_afem.loop.run import Run
from gpu_afem.loop.settings import METHOD, Settings
from gpu_afem.loop.targets.checks import ADDED_PARTS
from gpu_afem.mesh.grid import LONGEST_EDGE
from gpu_afem.physics.diffusion import Problem


def with_saved_choices(settings: Settings, options: Mapping[str, Any], saved: Saved) -> Settings:
    """Restore the stored run's defaults: its refinement, and the form of "residual", which `rtol`
    decides."""
    stored = saved.lineage.settings
    if options.get("refinement") in (None, "auto") and settings.refinement == LONGEST_EDGE:
        settings = replace(settings, refinement=stored["refinement"])
    if options.get("estimator") in (None, "residual"):
        for form in (Residual(), Residual(weighted=True)):
            if repr(form) == stored["estimator"]:
                return replace(settings, estimator=form)
    return settings


def check_belongs(
    problem: Problem, identity: dict[str, np.ndarray], settings: Settings, saved: Saved
) -> None:
    """Refuse a checkpoint of another problem or method. The stops and the backend may differ."""
    lineage, current = saved.lineage, settings.summary()
    if name := difference(lineage.identity(), identity):
        is_new_rule = getattr(problem.mesh._grid, "by_length", False) > ("by_length" in saved.meta)
        hint = '. If an earlier run made this mesh, give that run refinement="bisec1"'
        if is_cad := "CAD file" in identity and "cad" in saved.meta["names"]:
            hint = ". If the CAD file is the same, read_mesh(checkpoint) gives the run's mesh"
        raise InputError(
            f"the checkpoint belongs to another problem: they differ in their {name}"
            + hint * (name == "mesh" and (is_new_rule or is_cad))
        )
    for name in METHOD:
        if lineage.settings.get(name) != current.get(name):
            raise InputError(
                f"the checkpoint was made with {name} = {lineage.settings.get(name)}, "
                f"not {current.get(name)}"
            )


def resumed(run: Run, saved: Saved) -> tuple[Level, State, Solved | None]:
    """The checkpoint's level, with its solution if the run can go on from that. Otherwise the level
    is solved again, as it is under MPI, for a nonlinear problem, and for eigenvalues."""
    lineage, history = saved.lineage, run.monitor.history
    run.lineage = run.lineage._replace(in_parts=lineage.in_parts)
    run.moves_for(int(saved.group("history")["cells"][-1]))
    level, state = run.replay(lineage.marks)
    solved = _stored_solution(run, level, state, saved) if _fits(run, level, saved) else None
    rows, steps = saved.group("history"), saved.group("iterations")
    if solved is None:
        rows = {name: column[:-1] for name, column in rows.items()}
        steps = {
            name: column[steps["level"] < len(rows["level"])] for name, column in steps.items()
        }
    history.restore(rows, steps)
    if lineage.findings:
        vars(run.findings).update(vars(lineage.findings))
        run.lineage = run.lineage._replace(findings=lineage.findings)
    if lineage.state:
        run.settings.solver.state = lineage.state  # type: ignore[attr-defined]
    return level, state, solved


def _fits(run: Run, level: Level, saved: Saved) -> bool:
    """Whether the checkpoint has a vector of the level's space, which is all that the run needs."""
    if run.settings.ranks or "u" not in saved.arrays:
        return False
    space, cells, nodes = level.space, saved.arrays["cells"], saved.arrays.get("nodes")
    if not isinstance(run.iteration, LinearIteration):
        return False
    if not np.array_equal(space.mesh_grid.cells, cells) or not (
        nodes is None or np.array_equal(space.cell_dofs[:, cells.shape[1] :], nodes)
    ):
        raise InputError("the checkpoint's marks do not lead to its mesh")
    return len(saved.arrays["u"]) == space.vector_size


def _stored_solution(run: Run, level: Level, state: State, saved: Saved) -> Solved:
    settings, space, system = run.settings, level.space, run.pass_through(level, state).system
    parts = {name: space.backend.to_device(part) for name, part in saved.group("parts").items()}
    u = space.backend.to_device(transposed_field(saved.arrays["u"], space.size, space.components))
    estimate = Estimate.of(parts, system, settings.weighted)
    if parts.keys() & ADDED_PARTS:  # the level is judged again, and may no longer be the last
        estimate = run.monitor.estimator(system)(u)
    elif saved.meta.get("weighted_estimate") is not None:
        estimate = replace(estimate, weighted=saved.meta["weighted_estimate"])
    elif isinstance(settings.estimator, Residual):
        estimate = replace(estimate, weighted=run.monitor.estimator(system)(u).weighted)
    error = saved.lineage.algebraic_error
    return Solved(level.method, system, {"u": u}, estimate, error, [], saved=saved)
