"""The phases of the adaptive loop on several ranks.

While the mesh is small, every rank has all of it. The first mesh that is large enough becomes the
coarse one of `distributed/partition.py`. When the ranks' loads drift apart, they deal out a finer
coarse mesh, and rebuild the later levels from their marks.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from gpu_afem import estimators
from gpu_afem.backend import Array
from gpu_afem.distributed.level import RankShare
from gpu_afem.distributed.partition import LAYERS, Families, Partition
from gpu_afem.distributed.system import SharedHierarchy
from gpu_afem.distributed.transport import Collective
from gpu_afem.errors import refuse_unavailable
from gpu_afem.estimators.estimate import Estimate
from gpu_afem.loop import marking
from gpu_afem.loop.checkpoint import Checkpoint
from gpu_afem.loop.run import Run
from gpu_afem.loop.settings import Settings
from gpu_afem.physics.diffusion import Problem
from gpu_afem.physics.streamline import Streamline
from gpu_afem.solvers import GMRES, Multigrid
from gpu_afem.solvers.choice import Automatic
from gpu_afem.spaces.share import Share
from gpu_afem.spaces.space import Space

COARSE_CELLS = {2: 25_000, 3: 60_000}  # for each two ranks: a mesh is dealt out from this size on
_IMBALANCE = 0.1  # of the mean load
_WIDE = 1.3  # times the mean load: so many cells on one rank show that its layers are too wide
_FINER = 8  # a new coarse mesh has at most a rank's load over this


class RunAcrossRanks(Run):
    resumes_from_solution = False

    def __init__(self, problem: Problem, settings: Settings, checkpoint: Checkpoint | None) -> None:
        assert settings.ranks is not None
        _check_scope(problem, settings)
        super().__init__(problem, settings, checkpoint)
        self._ranks = settings.ranks
        self._least = COARSE_CELLS[problem.mesh.dimension] * self._ranks.size // 2
        self._begin(None)

    def _begin(self, plan: tuple[int, np.ndarray] | None) -> None:
        """`plan` is the level to deal out, and the weights of its cells."""
        self._plan, self._hierarchy, self._prolongation = plan, SharedHierarchy(), None
        self._partition: Any = None  # a `Partition`, from the first level on
        self._levels: list[tuple[Partition, np.ndarray]] = []  # each with its `child_starts`
        self.lineage = self.lineage._replace(marks=())

    @property
    def speaks(self) -> bool:
        return self._ranks.rank == 0

    def seconds(self) -> float:
        return max(self._ranks.gathered(super().seconds()))

    def cell_count(self, system: Any) -> int:
        return int(system.space.share.partition.global_starts[-1])

    def alike(self) -> AbstractContextManager[None]:
        return self._ranks.alike()

    def assemble(self, space: Space, guess: Array | None) -> tuple[Any, Array]:
        with self.alike():
            local, u = super().assemble(space, guess)
        system = self.share_level(local).system(local)
        self._lap("assemble")
        return system, u

    def share_level(self, system: Any) -> Share:
        with self.alike():
            self._hierarchy.add(system.part("definite"))
        if self._partition is None or self._partition.families.is_whole:
            self._deal(system)
        hierarchy, backend = self._hierarchy.branch(), self.settings.backend
        return RankShare(self._partition, hierarchy, self._coarse, backend)

    def _deal(self, local: Any) -> None:
        count, level = local.space.cell_count, len(self._levels)
        is_due = level == self._plan[0] if self._plan else count >= self._least
        weights = self._plan[1] if self._plan and is_due else np.ones(count)
        metric = local.conditioning.metric
        families = Families.dealt(self._ranks, local.space.grid, metric, weights, not is_due)
        self._partition, self._coarse = Partition(families, np.arange(count + 1)), local
        if is_due:
            self._hierarchy.meet_here(local, families)

    def mark(self, estimate: Estimate) -> np.ndarray:
        """A bit for each cell of the whole mesh."""
        backend, marker = self.settings.backend, self.settings.marker
        squares = (self._marking_estimate or estimate).squares()
        if self._partition.families.is_whole:  # small meshes have many ties, to break as usual
            Collective(backend, self._ranks).add_across_ranks(squares := squares.copy())
            marked = marker(squares, backend)
        elif isinstance(marker, marking.Doerfler):
            marked = marker._across_ranks(squares, Collective(backend, self._ranks))
        else:
            largest = max(self._ranks.gathered(backend.to_host(squares.max()).item()))
            marked = squares >= float(getattr(marker, "theta", 0)) ** 2 * largest
        bits = self._partition.packed(backend.to_host(marked))
        self.history.lap("mark")
        return bits

    def unpacked(self, bits: np.ndarray, space: Space) -> np.ndarray:
        return bits

    def refine(self, coarse: Space, marked: np.ndarray, u: Array) -> tuple[Space, Array]:
        fine, u = self._refine(coarse, marked, u)
        if plan := self._better_plan():
            fine, u = self._rebuild(plan, fine, u)
        self._lap("refine")
        return fine, u

    def _refine(self, coarse: Space, bits: np.ndarray, u: Array) -> tuple[Space, Array]:
        last = self._partition
        refinement, self._partition = last.refine(coarse.grid, bits, self.settings.refinement)
        self._levels.append((last, refinement.child_starts))
        with self._ranks.alike():
            return self._move_to(refinement, coarse, bits, u)

    def _better_plan(self) -> tuple[int, np.ndarray] | None:
        """If the loads are uneven or the layers wide, and another coarse mesh can mend that."""
        partition = self._partition
        loads = partition.loads
        if partition.families.is_whole:
            return None
        is_wide = max(self._ranks.gathered(partition.starts[-1])) > _WIDE * loads.mean()
        is_wide &= _FINER * _FINER * len(partition.starts) < loads.mean()
        if not is_wide and np.abs(loads / loads.mean() - 1).max() <= _IMBALANCE:
            return None
        sizes = np.array([own.global_starts[-1] for own, _ in self._levels])
        first = next(k for k, (own, _) in enumerate(self._levels) if not own.families.is_whole)
        small = np.flatnonzero(sizes <= loads.mean() / _FINER)
        most = max(loads.mean(), _FINER * self._least)  # or each rank would hold the fine mesh
        for level in range(max(first, small.max(initial=0)), np.count_nonzero(sizes <= most)):
            weights = self._descendants(level)
            if weights.max() <= _IMBALANCE / 2 * loads.mean():
                return level, weights
        return None

    def _descendants(self, level: int) -> np.ndarray:
        """For each cell of an earlier level, by its global number: how many it has now."""
        partition, starts = self._levels[level]
        for _, later in self._levels[level + 1 :]:
            starts = later[starts]
        weights, (cells, numbers) = np.zeros(partition.global_starts[-1]), partition.numbered(0)
        weights[numbers] = np.diff(starts)[cells]
        return self._ranks.add(weights)

    def _rebuild(self, plan: tuple[int, np.ndarray], space: Space, u: Array) -> tuple[Space, Array]:
        """The same level under a new partition, with the iterates moved to their new ranks."""
        old = self._partition
        backend, marks, steering = self.settings.backend, self.lineage.marks, self.steering
        iterates = [u, *(steering.iterates if steering else ())]
        rows = [v if v is None else backend.to_host(space.local(v)) for v in iterates]
        del iterates
        if steering:
            steering.iterates = [None] * (len(rows) - 1)
        self._begin(plan)
        space, u = self.initial_space(), None
        for bits in marks:
            space, u = self._refine(space, bits, self.pass_through(space, u)[1])
        cells, numbers = self._partition.numbered(LAYERS)

        def moved(own: np.ndarray) -> Array:
            v = backend.to_host(u).reshape(-1, space.components).copy()
            v[space.cell_dofs[cells]] = old.fetched(own, numbers).reshape(
                -1, space.node_count, v.shape[1]
            )
            return backend.to_device(v.ravel())

        first, *others = (own if own is None else moved(own) for own in rows)
        if steering:
            steering.iterates = others
        return space, first

    def write_checkpoint(self, result: Any) -> None:
        with self._ranks.alike():
            if self.speaks:
                super().write_checkpoint(result)


def _check_scope(problem: Problem, settings: Settings) -> None:
    grid, form, method = problem.mesh._grid, problem._form, settings.method
    plain = estimators.Residual, estimators.ZZ, estimators.Equilibrated
    markers = marking.Doerfler, marking.Binning, marking.Maximum, marking.Uniform
    chosen = (settings.estimator, *settings.recorded.values())
    solver, marker = settings.solver, settings.marker
    is_listed = form.kind in ("scalar", "system", "elasticity", "plane stress", "plane strain")
    refuse_unavailable(
        "under MPI; see docs/clusters.md",
        (grid.kind not in ("triangles", "tetrahedra"), f"a mesh of {grid.kind}"),
        (not is_listed, method.title),
        (method.name != "lagrange", f'element "{method.name}"'),
        (isinstance(method, Streamline), 'stabilisation="supg"'),
        (form.boundary.seams, "a periodic problem"),
        (form.point_sources, "a point source"),
        *((type(own) not in plain, f"the estimator {type(own).__name__}") for own in chosen),
        (
            not isinstance(solver, Automatic | Multigrid | GMRES),
            f"the solver {type(solver).__name__}",
        ),
        (type(marker) not in markers, f"the marking {type(marker).__name__}"),
    )
