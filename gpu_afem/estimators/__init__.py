"""Error estimators, one file each."""

from gpu_afem.estimators.equilibrated import Equilibrated
from gpu_afem.estimators.estimate import Estimator
from gpu_afem.estimators.h_h2 import HH2
from gpu_afem.estimators.hierarchical import Hierarchical
from gpu_afem.estimators.local_problems import LocalProblems
from gpu_afem.estimators.residual import Residual
from gpu_afem.estimators.zz import ZZ

__all__ = ["HH2", "ZZ", "Equilibrated", "Estimator", "Hierarchical", "LocalProblems", "Residual"]
