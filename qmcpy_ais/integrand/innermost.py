"""Wrappers whose density belongs right beside the integrand, beneath any other wrapper's."""

from collections.abc import Callable
from typing import Any

from qmcpy_ais.integrand.reweighted import Reweighted
from qmcpy_ais.model.reading import read_integrand
from qmcpy_ais.proposals import Chain, Proposal


class Innermost(Reweighted):
    """A wrapper that puts its own proposal after the proposals of any wrappers that it is given.

    `propose` makes that proposal for the core, which is the integrand inside all the wrappers. So
    a drift always acts on the Brownian motion itself, and a periodization still meets the points
    first, in whichever order the wrappers were written.
    """

    def __init__(self, integrand: Any, propose: Callable[[Any], Proposal]) -> None:
        read_integrand(integrand)
        core = integrand
        outer = []  # the proposals of the wrappers, from the outside in
        baseline: Any = 0.0
        while isinstance(core, Reweighted):
            outer.append(core.proposal)
            if core._baseline.any():
                baseline = core._baseline
            core = core.integrand
        super().__init__(core, Chain.of(*outer, propose(core)), baseline=baseline)
        if outer:  # a spawned wrapper has other points than its core
            self.sampler = self.true_measure = integrand.true_measure
            self.discrete_distrib = integrand.discrete_distrib
