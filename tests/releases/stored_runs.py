"""Runs that between them fill every record of a checkpoint, through public names alone.

To keep the files of a release, run this once with that release on the path, and never again:

    python tests/releases/stored_runs.py tests/releases/VERSION
"""

import json
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import qmcpy as qp
from scipy.stats import norm

import qmcpy_ais as qa
from qmcpy_ais import families as f
from qmcpy_ais import objectives as o
from qmcpy_ais.optimizers import SAA, SGD, Mirror, Optimizer, Robust, Truncated
from qmcpy_ais.proposals import Normal

POINTS = np.linspace(-2, 3, 12).reshape(6, 2)
CALL = 2**0.5 * (norm.pdf(2**0.5) - 2**0.5 * norm.sf(2**0.5))


class Momentum(Optimizer):
    """Its state holds every kind of value that a file can."""

    def start(self, theta):
        odd = [None, "a", float("inf"), {1}, frozenset(), range(3), np.ones((2, 3), "F").T, True]
        parts = [f.Shift(), f.Gaussian(), f.Affine(), f.Exponential(), f.Mixture(["nominal"] * 2)]
        parts += [f.Box(theta), f.Simplex(), o.Variance(), o.CrossEntropy(), o.Minimax()]
        odd += [*parts, SAA(), Mirror(), Robust(), Truncated(), SGD(step=0.1, weights=[1, 2])]
        return {"last": 0 * theta, "steps": np.int32(0), (1, 2): odd, "q": Normal(1, loc=2)}

    def update(self, theta, state, loss):
        assert state["q"].loc == 2 and state[1, 2][6].dtype == np.complex64
        assert state[1, 2][-1].weight(1) == 0.5
        step = state["last"] / 4 + loss.newton(theta) / 2
        return theta + step, state | {"last": step, "steps": state["steps"] + 1}


def _call(x):
    return np.maximum(x.sum(1) - 2, 0)


def _table(x):
    return np.array([[x[:, 0] > 3, x[:, 1] ** 2], [0 * x[:, 0], 1 + (x[:, 1] > 3.5)]])


class Run(NamedTuple):
    """The mean of `g` over two standard normals. Any `cut` is the call that is interrupted."""

    g: Any
    value: Any
    cut: int = 0
    wrap: Any = qp.CustomFun
    sampler: Any = qp.DigitalNetB2
    options: dict = {}  # noqa: RUF012

    def criterion(self, cut=0, sizes=None, **options):
        """`sizes` collects the number of points in each call."""
        sizes = [] if sizes is None else sizes

        def g(x):
            if len(sizes) + 1 == cut:
                raise KeyboardInterrupt
            sizes.append(len(x))
            return self.g(x)

        integrand = self.wrap(qp.Gaussian(self.sampler(2, seed=7)), g)
        kind = qa.CubMCAdaptiveIS if self.sampler is qp.IIDStdUniform else qa.CubQMCAdaptiveIS
        return kind(integrand, **{"rel_tol": 2e-2, "n_init": 256, **self.options, **options})


def _named(optimizer, cut, **options):
    options = {"family": "shift", "optimizer": optimizer, **options}
    return Run(_call, CALL, cut, sampler=qp.IIDStdUniform, options=options)


RUNS = {
    "converged": Run(_call, CALL),
    "cut_in_the_first_block": Run(_call, CALL, cut=3),
    "cut_while_learning": Run(_call, CALL, cut=6),
    "cut_while_searching": Run(lambda x: x[:, 0] > 5, norm.sf(5), cut=7),
    "two_regions": Run(lambda x: 4 - abs(x[:, 0]), 2 * norm.sf(4), wrap=qa.RareEvent),
    "periodized": Run(
        lambda x: np.cos(x.sum(1)), np.exp(-1), sampler=qp.Lattice, options={"rel_tol": 1e-5}
    ),
    "posterior": Run(
        lambda x: -49.5 * (x**2).sum(1) - 1500,
        np.full(2, 0.01),
        wrap=lambda measure, log_weight: qa.SelfNormalized(measure, np.square, log_weight),
    ),
    "table": Run(
        _table,
        np.array([[norm.sf(3), 1], [0, 1 + norm.sf(3.5)]]),
        wrap=lambda measure, g: qp.CustomFun(measure, g, dimension_indv=(2, 2)),
        sampler=qp.Halton,
    ),
    "started": Run(_call, CALL, options={"proposal": Normal(2, loc=1)}),
    "gaussian": Run(_call, CALL, cut=5, options={"family": "gaussian"}),
    "robust": _named(Robust(batch=128, step=0.1), cut=8),
    "truncated": _named(Truncated(batch=128, step=0.5, window=1), cut=12),
    "saddle_point": _named(SGD(batch=256, step=0.5), cut=6, objective=o.Minimax(step=0.1)),
    "own_optimizer": _named(Momentum(), cut=6),
}


def facts(data):
    """What a run's checkpoint must give back."""
    history = {name: np.array(list(column)).tolist() for name, column in data.history.items()}
    return {
        "status": data.status,
        "solution": np.asarray(data.solution).tolist(),
        "n_total": data.n_total,
        "log_weight": data.proposal.log_weight(POINTS).tolist(),
        "history": history,
    }


def write(folder):
    """Each run's checkpoint, and for each its facts."""
    with warnings.catch_warnings(action="ignore"):
        return {
            name: facts(run.criterion(run.cut, checkpoint=folder / f"{name}.zip").integrate()[1])
            for name, run in RUNS.items()
        }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in write(folder).items())
    (folder / "facts.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
