"""Ways of minimizing an objective, for a criterion's `optimizer=`."""

from qmcpy_ais.adaptation.optimizers.base import Optimizer
from qmcpy_ais.adaptation.optimizers.descent import SGD, Mirror
from qmcpy_ais.adaptation.optimizers.robust import Robust
from qmcpy_ais.adaptation.optimizers.saa import SAA
from qmcpy_ais.adaptation.optimizers.truncated import Truncated

__all__ = ["SAA", "SGD", "Mirror", "Optimizer", "Robust", "Truncated"]
