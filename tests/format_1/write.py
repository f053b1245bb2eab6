"""Write the files of format 1 that every later release must open.

Run it as `python tests/format_1/write.py`, and never again once they have been released.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import qmcpy as qp

import qmcpy_ais as qa
from qmcpy_ais.engine import checkpoint
from qmcpy_ais.proposals import Chain, Mixture, Normal, Spline, Turn
from qmcpy_ais.proposals.affine import AffineMap
from qmcpy_ais.proposals.cube_densities import Power
from qmcpy_ais.proposals.densities import DEFAULT_SCALES, periodizing
from qmcpy_ais.proposals.density import Coordinatewise
from qmcpy_ais.proposals.shear import Shear

HERE = Path(__file__).parent
FAMILIES = ("auto", "shift")


def criterion(family, fail_at=0, **options):
    """For P(|Z₁ + Z₂ + Z₃| ≥ 6), or one side of it. Call `fail_at` is interrupted."""
    calls = iter(range(1, 10**9))

    def margin(x):
        if next(calls) == fail_at:
            raise KeyboardInterrupt
        return 6 - (abs(x.sum(1)) if family == "auto" else x.sum(1))

    event = qa.RareEvent(qp.Gaussian(qp.DigitalNetB2(3, seed=7)), margin)
    return qa.CubQMCAdaptiveIS(event, rel_tol=1e-3, n_init=2**8, family=family, **options)


def write_checkpoint(family):
    """The first interruption that leaves something learned and, for "auto", a journal."""
    path = HERE / f"{family}.zip"
    for call in range(4, 200):
        path.unlink(missing_ok=True)
        with warnings.catch_warnings(action="ignore"):
            data = criterion(family, call, checkpoint=path).integrate()[1]
        record = checkpoint.load(path)[1]
        assert data.status == "interrupted"
        if data.proposal.steps and data.hits > 20 and (record.journal or family != "auto"):
            return data.n_total
    raise AssertionError("No interruption left such a checkpoint.")


def write_proposal():
    """One that holds every class of proposal that can be stored."""
    knots = np.array([[-3.0, 0.5, 3.0]])
    bent = Chain.of(Spline(3, 2.0, knots, np.ones((1, 3))), Turn(np.array([[1.0, 2.0, 2.0]])))
    parts = [
        bent,
        Shear(3, np.array([0.2, -0.1])),
        Normal(3, loc=[1, 0, -1], scale=1.5),
        AffineMap(np.ones(3), np.triu(np.ones((3, 3))), "laplace"),
        Coordinatewise(3, (1,), Power(np.array([2.0]))),
        *(periodizing(name, 3, [0, 2]) for name in DEFAULT_SCALES),
    ]
    proposal = Mixture(tuple(parts), np.arange(1.0, len(parts) + 1))
    (HERE / "proposal.zip").unlink(missing_ok=True)
    qa.save_proposal(proposal, HERE / "proposal.zip")
    z = np.linspace(-2, 2, 12).reshape(4, 3)
    return {"z": z.tolist(), "log_weight": proposal.log_weight(z).tolist()}


if __name__ == "__main__":
    facts = {"n_total": {each: write_checkpoint(each) for each in FAMILIES}, **write_proposal()}
    (HERE / "facts.json").write_text(json.dumps(facts) + "\n")
