"""The five examples of Ryu's "Convex optimization for Monte Carlo", with its constants."""

import numpy as np
import pandas as pd
from scipy import stats

from qmcpy_ais.families import Affine, Gaussian, Mixture, Shift
from qmcpy_ais.objectives import Minimax
from qmcpy_ais.optimizers import SAA, Mirror
from qmcpy_ais.problems import EXAMPLES
from workouts.papers.measure import PLAIN, final_variance, measure

# The thesis has batches of 1,000. Nets need a power of 2, so both kinds of points get 1,024.
BATCH = 2**10


class Pole:
    """The density 1/(4√|x|) on [−1, 1]."""

    def ppf(self, u):
        return (2 * u - 1) * abs(2 * u - 1)

    def isf(self, u):
        return -self.ppf(u)

    def logpdf(self, x):
        return np.where(abs(x) <= 1, -np.log(4) - np.log(abs(x)) / 2, -np.inf)


# The thesis samples |X|. These are its three components, mirrored onto the whole line.
SINGULAR = [Pole(), stats.laplace(), stats.laplace(scale=5)]


def _mirror(step):
    return Mirror(step=step, batch=BATCH)


# For each example: its published value, its number of batches, and its methods.
STUDIES = {
    "asian64_black_box": (
        0.1807,
        2**8,
        {
            "plain": PLAIN,
            "mean": {"family": Shift(bounds=(-2, 2)), "optimizer": _mirror(0.03)},
            "mean, covariance": {"family": Gaussian(bounds=(-2, 2)), "optimizer": _mirror(0.03)},
            "cross-entropy": {
                "family": Shift(),
                "objective": "cross_entropy",
                "optimizer": SAA(batch=BATCH),
            },
        },
    ),
    "singular": (
        11.7874,
        1000,
        {
            # A floor all but at 1/3 holds the weights there.
            "equal weights": {"family": Mixture(SINGULAR, 0.33333), "optimizer": _mirror(1e-3)},
            "learned weights": {"family": Mixture(SINGULAR, 0), "optimizer": _mirror(1e-3)},
        },
    ),
    "8psk": (
        1.2866e-4,
        1000,
        {
            "plain": PLAIN,
            # The thesis drops a factor 1/2 from the matrix's gradient here, so its 10 is our 20.
            "gaussian": {"family": Gaussian(bounds=(-10, 10)), "optimizer": _mirror((20, 10))},
        },
    ),
    "posterior": (
        np.nan,
        1000,
        {
            # A step this small moves nothing.
            "fixed laplace": {"family": Affine(), "optimizer": _mirror(1e-300)},
            # Its likelihood has the factor (ℓ/2π)^(k/2), and the gradient has that squared.
            "affine laplace": {
                "family": Affine(),
                "optimizer": _mirror(0.3 * (20 / (2 * np.pi)) ** 3),
            },
        },
    ),
    "order_statistics": (
        1.538,
        1000,
        {
            "plain": PLAIN,
            "minimax": {
                "family": Gaussian(centred=True),
                "objective": Minimax(step=3),
                "optimizer": _mirror(0.6),  # its 0.3, again without the factor 1/2
            },
        },
    ),
}


def _without_constants(method):
    plain = {"objective": "minimax"} if isinstance(method.get("objective"), Minimax) else {}
    return {**method, **plain, "optimizer": type(method["optimizer"])()}


def _row(run, example, published, n, label, method):
    seed = run.args.seed
    iid, qmc = (measure(example, n, seed, qmc=qmc, **method) for qmc in (False, True))
    row = {
        "example": example.name,
        "method": label,
        "published": published,
        "true": np.max(example.value),
        "estimate": np.max(iid.solution),
        "z": np.max(abs(iid.solution - example.value) / iid.std_error),
        "variance": iid.variance,
        "last": final_variance(example, iid.data.proposal, min(n, 2**18), seed),
        "qmc": qmc.variance,
        "in_doubt": bool(iid.data.doubts),
    }
    if label not in ("plain", "equal weights", "fixed laplace"):
        free = _without_constants(method)
        row["self_tuned"] = measure(example, n, seed, **free).variance
        row["self_tuned_qmc"] = measure(example, n, seed, qmc=True, **free).variance
    return row, iid.data


def main(run):
    rows = []
    with run.figure("thesis", 1, len(STUDIES)) as (_, panels):
        for panel, (name, (published, batches, methods)) in zip(
            panels, STUDIES.items(), strict=True
        ):
            n = BATCH * (8 if run.args.quick else batches)
            for label, method in run.progress(methods.items(), name):
                row, data = _row(run, EXAMPLES[name], published, n, label, method)
                rows.append(row)
                history = data.history
                variances = history.n * (history.error / stats.norm.isf(0.005)) ** 2
                panel.loglog(history.n, variances, label=label, marker="")
                if label == "learned weights":
                    weights = history.parameter.iloc[-1]
            panel.set(title=name, xlabel="evaluations", ylabel="mean variance of one value")
            panel.legend()
    run.table("thesis", pd.DataFrame(rows))
    best = {"published": (0.01, 0.53, 0.46), "optimum": (0.0094, 0.5426, 0.4480)}
    run.table("thesis_weights", pd.DataFrame({**best, "learned": weights}))
