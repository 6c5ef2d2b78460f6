"""Error estimators, one file each."""

from gpu_afem.estimators.estimate import Estimator
from gpu_afem.estimators.residual import Residual

__all__ = ["Estimator", "Residual"]
