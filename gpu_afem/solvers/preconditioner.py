"""The multigrid that suits a system, whatever its method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from gpu_afem.assembly.flow import FlowSystem
from gpu_afem.assembly.hdiv import HdivSystem
from gpu_afem.assembly.nonconforming import FacetSystem, MixedSystem
from gpu_afem.assembly.protocol import DiscreteSystem
from gpu_afem.assembly.system import System
from gpu_afem.assembly.tensor import TensorSystem
from gpu_afem.solvers.auxiliary import AuxiliaryHierarchy
from gpu_afem.solvers.flow import FlowBlocks
from gpu_afem.solvers.hdiv import HdivHierarchy
from gpu_afem.solvers.multigrid import Cycle, Hierarchy
from gpu_afem.solvers.tensor import TensorHierarchy

_HIERARCHIES: dict[type, Callable[[], Any]] = {
    System: Hierarchy,
    FacetSystem: AuxiliaryHierarchy,
    MixedSystem: AuxiliaryHierarchy,
    TensorSystem: TensorHierarchy,
    HdivSystem: HdivHierarchy,
    FlowSystem: FlowBlocks,
}


class Preconditioner:
    """Keeps the levels of a run. A solver may serve several runs, and of several methods."""

    def __init__(self, hierarchy: Hierarchy | None = None) -> None:
        self._kind: type = System
        self._hierarchy = hierarchy or Hierarchy()

    def add(self, system: DiscreteSystem) -> None:
        """Add a level that will not be solved."""
        self._for(system).add(system)

    def cycle(self, system: DiscreteSystem) -> Cycle:
        """Add the system's level, and return the cycle for it."""
        return self._for(system).cycle(system)

    def _for(self, system: DiscreteSystem) -> Any:
        if type(system) is not self._kind:
            self._kind, self._hierarchy = type(system), _HIERARCHIES[type(system)]()
        return self._hierarchy
