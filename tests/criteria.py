"""Each criterion that a wrapper or a measure must suit, with a sampler and a quick tolerance."""

from functools import partial

import pytest
import qmcpy as qp

import qmcpy_ais as qa

CRITERIA = {
    "lattice": (qp.CubQMCLatticeG, qp.Lattice, 1e-3),
    "net": (qp.CubQMCSobolG, qp.DigitalNetB2, 1e-3),
    "replications": (qp.CubQMCRepStudentT, partial(qp.Lattice, replications=16), 3e-3),
    "Bayes lattice": (qp.CubQMCBayesLatticeG, qp.Lattice, 1e-2),
    "Bayes net": (qp.CubQMCBayesNetG, qp.DigitalNetB2, 1e-2),
    "CLT": (qp.CubMCCLT, qp.IIDStdUniform, 3e-2),
    "guaranteed": (qp.CubMCG, qp.IIDStdUniform, 3e-2),
    "adaptive": (qa.CubQMCAdaptiveIS, qp.Lattice, 3e-3),
}
every_criterion = pytest.mark.parametrize(
    ("criterion", "sampler", "tolerance"), CRITERIA.values(), ids=CRITERIA
)


def criterion(integrand, **options):
    independent = isinstance(integrand.discrete_distrib, qp.IIDStdUniform)
    return (qa.CubMCAdaptiveIS if independent else qa.CubQMCAdaptiveIS)(integrand, **options)
