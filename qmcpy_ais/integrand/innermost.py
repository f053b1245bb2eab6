"""Wrappers whose density belongs right beside the integrand, beneath any other wrapper's."""

from collections.abc import Callable
from typing import Any

from qmcpy_ais.integrand.reweighted import Reweighted
from qmcpy_ais.model.reading import read_integrand
from qmcpy_ais.proposals import Chain, Proposal


class Innermost(Reweighted):
    """The integrand under its present proposals, and then one that `propose` makes for its core.

    So a drift is one of the Brownian motion itself, and a periodization still meets the points
    first, in whichever order the wrappers were written.
    """

    def __init__(self, integrand: Any, propose: Callable[[Any], Proposal]) -> None:
        read_integrand(integrand)
        core, outer = integrand, []
        baseline: Any = 0.0
        while isinstance(core, Reweighted):
            outer.append(core.proposal)
            baseline = core._baseline if core._baseline.any() else baseline
            core = core.integrand
        super().__init__(core, Chain.of(*outer, propose(core)), baseline=baseline)
        if outer:  # a spawned wrapper has other points than its core
            self.sampler = self.true_measure = integrand.true_measure
            self.discrete_distrib = integrand.discrete_distrib
