"""A drift of Brownian motion as a shift of the standard normals that build its path."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import qmc

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError, as_number, as_vector
from qmcpy_ais.model.measures import is_brownian, standard_paths
from qmcpy_ais.model.reading import read_integrand
from qmcpy_ais.model.spaces import Linear, Pushforward, Space, UniformBox
from qmcpy_ais.proposals import Chain, Normal, Proposal

# The number of mirrored pairs of points behind a proposal's mean, covariance or histogram.
AVERAGED_PAIRS = 2**11
# A learned drift is rounded to this number of decimals, so that none at all reads as 0.
_DRIFT_DECIMALS = 9
# A wrapper passes a drift on if the points move as they should to within this many standard
# deviations.
_SHIFT_AGREEMENT = 1e-8


def as_rates(drift: Any, times: Array) -> Array:
    """Return the drift on each step up to `times`. A function is called in mid-step."""
    if not callable(drift):
        return as_vector("drift", drift, times.size)
    middles = times - np.diff(times, prepend=0) / 2
    return np.array([as_number(f"drift({t:g})", np.asarray(drift(t))[()]) for t in middles])


def regridded(rates: Array, old: Array, new: Array) -> Array:
    """Move rates from the steps up to `old` times to those up to `new`, keeping the mean path."""
    old, new = np.append(0, old), np.append(0, new)
    path = np.append(0, np.cumsum(np.diff(old) * rates))
    return np.diff(np.interp(new, old, path)) / np.diff(new)


def drift_shift(motion: Any, space: Space, rates: Array) -> Normal:
    """Return the proposal that adds `rates` to the drift of the standard motion behind a path.

    Args:
        motion: A QMCPy Brownian motion, plain or geometric.
        space: That motion as `read_measure` gives it.
        rates: The drift on each step, in the order of time.
    """
    steps = _steps(motion)
    # By Girsanov's theorem, this is the shift of the standardized increments.
    shift = (rates * np.sqrt(steps))[None]
    if isinstance(space, Pushforward):
        shift = space.proposal.pull(shift)[0]
    elif isinstance(space, Linear) and not space.cumulative:
        path = np.sqrt(motion.diffusion) * np.cumsum(rates * steps)[_output_order(motion)]
        shift = replace(space, offset=0 * steps, exponential=False).standardize(path[None])
    return Normal(steps.size, loc=shift[0])


def drifting(integrand: Any, drift: Any) -> Normal:
    """Return the proposal that adds a user's `drift` to the motion of an unwrapped integrand."""
    motion, space = _read_paths(integrand)
    if not isinstance(space, Linear | Pushforward):
        raise ParameterError(
            "The Brownian motion is sampled by another measure, so a drift has no meaning here. "
            "Use a plain sampler, or qa.tune(integrand)."
        )
    return drift_shift(motion, space, as_rates(drift, motion.time_vec))


def unit_drift(integrand: Any) -> Array:
    """Return the shift of an integrand's normals that adds a drift of 1, through any wrappers."""
    core, wrappers = _unwrapped(integrand)
    shift = drifting(core, 1.0).loc
    # Shifts and turns move all points alike, so a few points tell them from other wrappers.
    noise = np.random.default_rng(0).standard_normal((3, shift.size))
    try:
        moves = wrappers.pull(wrappers.draw(noise.copy()) + shift)[0] - noise
        if np.ptp(moves, axis=0).max() < _SHIFT_AGREEMENT:
            return moves[0]
    except NotImplementedError:  # a mixture has no inverse
        pass
    raise ParameterError(
        f"The wrapper's density ({wrappers}) bends the paths, so a shift in front of it is no "
        "drift. Give the integrand without that wrapper, or use family='shift'."
    )


def learned_drift(integrand: Any, proposal: Proposal) -> Array:
    """Return the mean drift of each step under a proposal, with that of the integrand's wrappers.

    These are the rates that `DriftShifted` takes for the integrand inside the wrappers.
    """
    core, wrappers = _unwrapped(integrand)
    motion, space = _read_paths(core)
    steps = _steps(motion)
    # A path, or its log, is linear in z, so the mean point gives the mean path.
    mean = mirrored_points(Chain.of(proposal, wrappers)).mean(0, keepdims=True)
    path = standard_paths(motion, space.points(mean)[0])[0, np.argsort(_output_order(motion))]
    return (np.diff(path, prepend=0) / steps).round(_DRIFT_DECIMALS) + 0.0  # with no -0


def path_times(integrand: Any) -> Array:
    """Return the ends of the steps to which `learned_drift` refers."""
    return np.asarray(_read_paths(_unwrapped(integrand)[0])[0].time_vec)


def mirrored_points(law: Proposal) -> Array:
    """Draw points from a proposal in mirrored pairs, whose mean is exact for a Gaussian."""
    u = qmc.Sobol(law.d, seed=0).random(AVERAGED_PAIRS) + 2.0**-31  # the middles of their cells
    return law.sample(np.vstack([u, 1 - u]))[0]


def _unwrapped(integrand: Any) -> tuple[Any, Chain]:
    """Return the integrand inside all wrappers, and their proposals from the outside in."""
    wrappers = Chain(integrand.d)
    while hasattr(integrand, "integrand") and hasattr(integrand, "proposal"):
        wrappers = Chain.of(wrappers, integrand.proposal)
        integrand = integrand.integrand
    return integrand, wrappers


def _read_paths(integrand: Any) -> tuple[Any, Space]:
    """Return the Brownian motion of an unwrapped integrand, and the map from z to its paths."""
    motion = integrand.true_measure
    if not is_brownian(motion):
        raise ParameterError(
            f"The integrand's measure is a {type(motion).__name__}, which has no drift over time. "
            "Build it on qp.BrownianMotion. For any measure, family='shift' learns a shift of its "
            "normals, qa.Reweighted(integrand, qmcpy_ais.proposals.Normal(d, loc=...)) makes one, "
            "and qa.plots.proposal draws it."
        )
    space = read_integrand(integrand, warn=False, tails=True).space
    if isinstance(space, UniformBox):
        raise ParameterError(
            "The integrand's own f changes its points, so a drift has no meaning here. "
            "Put the change into g, or use family='auto' or qa.tune(integrand)."
        )
    return motion, space


def _steps(motion: Any) -> Array:
    """Return the lengths of a motion's steps in time, or raise if it stands still."""
    steps = np.diff(motion.time_vec, prepend=0)
    if not (np.min(motion.diffusion) > 0 and steps.min() > 0):
        raise ParameterError(
            "The Brownian motion does not move, so no weight can undo a drift. "
            "Give it a diffusion and a t_final above 0."
        )
    return steps


def _output_order(motion: Any) -> Any:
    """Return the rank in time of each column of a path. Only a bridge's can be out of order."""
    return motion.time_vec.searchsorted(getattr(motion, "bridge_output_times", motion.time_vec))
