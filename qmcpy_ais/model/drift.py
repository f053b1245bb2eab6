"""A drift of Brownian motion as a shift of the standard normals that build its path."""

from dataclasses import replace
from typing import Any

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError, as_number, as_vector
from qmcpy_ais.model.spaces import Linear, Pushforward, Space
from qmcpy_ais.proposals import Normal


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
    steps = np.diff(motion.time_vec, prepend=0)
    if not (np.min(motion.diffusion) > 0 and steps.min() > 0):
        raise ParameterError(
            "The Brownian motion does not move, so no weight can undo a drift. "
            "Give it a diffusion and a t_final above 0."
        )
    # By Girsanov's theorem, this is the shift of the standardized increments.
    shift = (rates * np.sqrt(steps))[None]
    if isinstance(space, Pushforward):
        shift = space.proposal.pull(shift)[0]
    elif isinstance(space, Linear) and not space.cumulative:
        path = np.sqrt(motion.diffusion) * np.cumsum(rates * steps)[_output_order(motion)]
        shift = replace(space, offset=0 * steps, exponential=False).standardize(path[None])
    return Normal(steps.size, loc=shift[0])


def _output_order(motion: Any) -> Any:
    """Return the rank in time of each column of a path. Only a bridge's can be out of order."""
    return motion.time_vec.searchsorted(getattr(motion, "bridge_output_times", motion.time_vec))
