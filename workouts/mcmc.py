"""Two posterior means beside NumPyro's NUTS, as the dimension of three models grows.

The goal is 0.03 posterior standard deviations at 99%. NUTS gets exact gradients and its default
settings. A pilot, which is not charged, says how many draws the goal needs. Its seconds include
warm-up and compilation, and its evaluations are gradients. We get values alone, and two minutes.
`apart` is the distance between the two answers in posterior standard deviations.
"""

import time
import warnings

import numpy as np
import pandas as pd
import qmcpy as qp

import qmcpy_ais as qa
from workouts import harness

TOLERANCE = 0.03
EFFECTIVE = (2.576 / TOLERANCE) ** 2
WARM_UP, PILOT = 1000, 2000


def logistic(d, rng):
    """Five observations for each coefficient. Like the others, it has standard normal priors."""
    design = rng.normal(size=(d, 5 * d)) / np.sqrt(d) * 2
    signs = np.sign(rng.normal(size=d) @ design + rng.logistic(size=5 * d))
    return lambda z, xp: -xp.logaddexp(0, -signs * (z @ design)).sum(-1)


def intercepts(d, rng):
    """Poisson counts in d − 2 groups, not centred: the mean and log spread come first."""
    exposure = rng.uniform(2, 10, d - 2)
    counts = rng.poisson(exposure * np.exp(0.5 + 0.7 * rng.normal(size=d - 2)))

    def log_weight(z, xp):
        log_rate = z[..., :1] + xp.exp(z[..., 1:2] / 2) * z[..., 2:]
        return (counts * log_rate - exposure * xp.exp(log_rate)).sum(-1)

    return log_weight


def volatility(d, rng):
    """Returns whose log variance is a random walk of d − 2 steps, after its level and log step."""
    returns = np.exp(np.cumsum(0.3 * rng.normal(size=d - 2)) / 2) * rng.normal(size=d - 2)

    def log_weight(z, xp):
        level = z[..., :1] + 0.3 * xp.exp(z[..., 1:2] / 2) * xp.cumsum(z[..., 2:], -1)
        return -(level + returns**2 * xp.exp(-level)).sum(-1) / 2

    return log_weight


MODELS = {logistic: (10, 50, 200, 400), intercepts: (10, 30, 60, 120), volatility: (10, 30, 100)}


def nuts(log_weight, d, seed, draws):
    """The first two coordinates of a chain, their least effective size, and what it has cost."""
    import jax
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS

    jax.config.update("jax_enable_x64", True)
    kernel = NUTS(potential_fn=lambda z: z @ z / 2 - log_weight(z, jax.numpy))
    chain = MCMC(kernel, num_warmup=WARM_UP, num_samples=draws, progress_bar=False)
    start = time.process_time()
    chain.run(jax.random.PRNGKey(seed), init_params=np.zeros(d), extra_fields=["num_steps"])
    z, seconds = np.asarray(chain.get_samples())[:, :2], time.process_time() - start
    steps = float(np.mean(chain.get_extra_fields()["num_steps"])) * (WARM_UP + draws)
    return z, effective_sample_size(z[None]).min(), {"nuts_n": steps, "nuts_seconds": seconds}


def ours(log_weight, d, seed, sd, seconds):
    prior, start = qp.Gaussian(qp.DigitalNetB2(d, seed=seed)), time.process_time()
    model = qa.SelfNormalized(prior, lambda z: z[:, :2] / sd, lambda z: log_weight(z, np))
    means, data = qa.CubQMCAdaptiveIS(model, TOLERANCE, time_limit=seconds).integrate()
    return means, {"status": data.status, "n": data.n_total, "seconds": time.process_time() - start}


def main(argv=None):
    parser = harness.parser("mcmc", __doc__)
    with harness.start(parser, argv) as run, warnings.catch_warnings(action="ignore"):
        seed, quick, rows = run.args.seed, run.args.quick, []
        sizes = [(model, d) for model, each in MODELS.items() for d in each]
        for model, d in run.progress(sizes[: 1 if quick else None]):
            log_weight = model(d, np.random.default_rng(seed))
            size = nuts(log_weight, d, seed, PILOT)[1]
            z, _, theirs = nuts(log_weight, d, seed + 1, int(PILOT * EFFECTIVE / size))
            means, row = ours(log_weight, d, seed, z.std(0), 120)
            apart = abs(means - z.mean(0) / z.std(0)).max()
            rows.append({"model": model.__name__, "d": d, **row, **theirs, "apart": apart})
            run.table("runs", pd.DataFrame(rows), show=False)
        run.table("runs", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
