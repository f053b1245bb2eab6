"""What a proposal should minimize, for a criterion's `objective=`."""

from qmcpy_ais.parametric.objectives import CrossEntropy, Minimax, Objective, Variance

__all__ = ["CrossEntropy", "Minimax", "Objective", "Variance"]
