"""Ways of minimizing an objective, for a criterion's `optimizer=`."""

from qmcpy_ais.parametric.optimizers.base import Optimizer
from qmcpy_ais.parametric.optimizers.descent import SGD, Mirror
from qmcpy_ais.parametric.optimizers.robust import Robust
from qmcpy_ais.parametric.optimizers.saa import SAA
from qmcpy_ais.parametric.optimizers.truncated import Truncated

__all__ = ["SAA", "SGD", "Mirror", "Optimizer", "Robust", "Truncated"]
