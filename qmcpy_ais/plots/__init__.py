"""Pictures of a run and of what it learned.

Each function draws on `ax`, or on a new figure, and returns the axes. None of them shows or saves
the figure, and Matplotlib is imported only when one is called.
"""

from qmcpy_ais.plots.draws import corner
from qmcpy_ais.plots.embedded import embedded_rules
from qmcpy_ais.plots.events import exceedance, importance
from qmcpy_ais.plots.learned import drift, periodization, proposal
from qmcpy_ais.plots.runs import convergence, parameter

__all__ = [
    "convergence",
    "corner",
    "drift",
    "embedded_rules",
    "exceedance",
    "importance",
    "parameter",
    "periodization",
    "proposal",
]
