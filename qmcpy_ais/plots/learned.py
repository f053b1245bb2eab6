"""What a proposal does to the points, to a Brownian path and to the integrand."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import qmcpy as qp

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError, as_index
from qmcpy_ais.integrand.reweighted import Reweighted
from qmcpy_ais.model.drift import AVERAGED_PAIRS, learned_drift, mirrored_points, path_times
from qmcpy_ais.plots.canvas import INK, SHADE, STYLES, finish, panels
from qmcpy_ais.plots.sources import AdaptiveResult
from qmcpy_ais.proposals import Chain, Mixture, Proposal
from qmcpy_ais.proposals.base import log_normal_density

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The number of a proposal's points in a scatter plot.
_SHOWN_POINTS = 2**9
# The places in the unit interval at which `periodization` draws an integrand.
_GRID = (np.arange(256) + 0.5) / 256
# A mean within this number of standard deviations of 0 says less about a proposal than its spread
# does.
_LEAST_SHIFT = 0.25


def proposal(source: AdaptiveResult | Reweighted | Proposal, ax: Axes | None = None) -> Axes:
    """Draw a proposal's points over the nominal law, in standard normal space.

    In three or more dimensions, the axes are the two directions in which the laws differ the
    most: that of the mean first, if it has moved. One dimension gives a histogram. The integrand
    is not evaluated.

    Args:
        source: The result of an adaptive criterion, a wrapper such as `tune` gives, or a proposal.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> from qmcpy_ais.proposals import Normal
        >>> ax = proposal(Normal(4, loc=2), Figure().subplots())
        >>> print(f"{ax.collections[0].get_offsets()[:, 0].mean():.1f}")
        4.0
    """
    law = source.proposal if isinstance(source, AdaptiveResult | Reweighted) else source
    if not isinstance(law, Proposal):
        raise ParameterError(
            f"This {type(source).__name__} has no proposal. Give the data of an adaptive run, "
            "qa.tune(integrand), or one from qmcpy_ais.proposals."
        )
    (ax,) = panels(ax)
    if law.d == 1:
        return _draw_line(ax, mirrored_points(law)[:, 0])
    # Show other points than the ones that choose the directions, so that chance does not pass for
    # shape.
    z = law.sample(qp.DigitalNetB2(law.d, seed=1)(_SHOWN_POINTS))[0]
    if law.d == 2:
        return finish(_draw_plane(ax, z), "z[0]", "z[1]")
    _draw_plane(ax, z @ _leading_directions(mirrored_points(law)).T)
    return finish(ax, "z along the first direction", "z along the second direction")


def _leading_directions(z: Array) -> Array:
    """Return two orthonormal rows along which points are the least like standard normal ones."""
    mean = z.mean(0)
    length = np.linalg.norm(mean)
    first = [mean / length] if length > _LEAST_SHIFT else []
    for direction in first:
        z = z - np.outer(z @ direction, direction)
    variances, axes = np.linalg.eigh(z.T @ z / len(z))
    # In many dimensions, small variances come by chance. A direction without points goes last.
    spread = np.maximum(variances, min(z.shape[1] / AVERAGED_PAIRS, 1))
    spread[variances <= 1e-12 * variances[-1]] = np.nan
    # The direction with the largest Kullback–Leibler divergence from the nominal law comes first.
    order = np.argsort(np.log(spread) - spread)
    return np.array([*first, *axes.T[order[:2]]])[:2]


def _draw_line(ax: Any, z: Array) -> Any:
    """Draw a histogram of points in one dimension, over the normal density."""
    grid = np.linspace(-4, 4, 201)
    density = np.exp(log_normal_density(grid[:, None]))
    ax.fill_between(grid, density, color=SHADE, label="nominal law")
    ax.stairs(*np.histogram(z, 64, density=True), **STYLES[0], label="proposal's points")
    return finish(ax, "z", "density")


def _draw_plane(ax: Any, z: Array) -> Any:
    """Draw points in two dimensions, over discs that hold 50% and 99% of the normal law."""
    ax.scatter(*z.T, s=5, color=INK, linewidths=0, zorder=2, label="proposal's points")
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 129))
    for mass, shade in ((0.99, "0.9"), (0.5, "0.72")):
        rim = np.sqrt(-2 * np.log1p(-mass)) * circle
        ax.fill(rim.real, rim.imag, color=shade, zorder=0, label=f"{mass:.0%} of the nominal law")
    return ax


def drift(source: AdaptiveResult | Reweighted, ax: Axes | None = None) -> Axes:
    """Draw the mean drift that a proposal adds to an integrand's standard Brownian motion.

    It is the rate that `DriftShifted` takes, whichever way the path is built: a log-price gains
    `volatility` times as much. A mixture gets a line for each of its largest components.

    Args:
        source: The result of an adaptive criterion, or a wrapper such as `tune` gives. The
            integrand's measure is a `qp.BrownianMotion` or a `qp.GeometricBrownianMotion`.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> import qmcpy_ais as qa
        >>> from matplotlib.figure import Figure
        >>> option = qa.DriftShifted(qp.FinancialOption(qp.DigitalNetB2(4)), [4, 3, 2, 1])
        >>> drift(option, Figure().subplots()).patches[0].get_data().values.round(6)
        array([4., 3., 2., 1.])
    """
    if not isinstance(source, AdaptiveResult | Reweighted):
        raise ParameterError(
            f"This {type(source).__name__} has learned no drift. Give the data of an adaptive run, "
            "or qa.tune(integrand)."
        )
    times = np.append(0, path_times(source.integrand))
    parts = _parts(source.proposal)[: len(STYLES)]
    lines = [(label, learned_drift(source.integrand, part)) for label, part in parts]
    (ax,) = panels(ax)
    ax.plot(times[[0, -1]], [0, 0], color="0.6", linewidth=1, label="no drift")
    for (label, rates), style in zip(lines, STYLES, strict=False):
        ax.stairs(rates, times, baseline=None, **style, linewidth=1.5, label=label)
    return finish(ax, "time", "added drift")


def _parts(law: Proposal) -> list[tuple[str, Proposal]]:
    """Return a label and a law for each component of a mixture, the largest first.

    Components are drawn apart because opposite drifts would cancel in a mean. Any other proposal is
    a single part.
    """
    for k, step in enumerate(law.steps):
        if isinstance(step, Mixture):
            return [
                (
                    f"{step.shares[j]:.0%} of the paths",
                    Chain.of(step.components[j], *law.steps[k + 1 :]),
                )
                for j in np.argsort(-step.shares, kind="stable")
            ]
    return [("mean drift", law)]


def periodization(
    wrapper: Reweighted, ax: Axes | None = None, *, coordinate: int | None = None, output: int = 0
) -> Axes:
    """Draw an integrand on the unit interval, before and after `Periodized` or another wrapper.

    Any other coordinates are averaged out, so the area under each curve is the integral. A curve
    costs 256 evaluations in one dimension, and 65,536 in more.

    Args:
        wrapper: A wrapped integrand, such as `qa.Periodized(integrand, "sine")`.
        ax: The axes to draw on.
        coordinate: The coordinate that varies; by default the first that is periodized.
        output: Which of several outputs to draw, as a flat index.

    Returns:
        The axes.

    Examples:
        >>> import qmcpy_ais as qa
        >>> from matplotlib.figure import Figure
        >>> square = qp.CustomFun(qp.Uniform(qp.Lattice(1)), lambda x: x[..., 0] ** 2)
        >>> ax = periodization(qa.Periodized(square, "sine"), Figure().subplots())
        >>> [f"{line.get_ydata()[-1]:.2f}" for line in ax.lines]
        ['1.00', '0.00']
    """
    if not isinstance(wrapper, Reweighted):
        raise ParameterError(
            f"This {type(wrapper).__name__} is not periodized. Give qa.Periodized(integrand)."
        )
    if coordinate is None:
        coordinate = min(wrapper.proposal.periodic, default=0)
    coordinate = as_index("coordinate", coordinate, wrapper.d)
    output = as_index("output", output, int(np.prod(wrapper.d_indv)))
    (ax,) = panels(ax)
    plain = Reweighted(wrapper.integrand, Chain(wrapper.d))  # reads g as leniently as the wrapper
    curves = (("before", plain, STYLES[1]), ("after", wrapper, STYLES[0]))
    for label, integrand, style in curves:
        ax.plot(_GRID, _main_effect(integrand, coordinate)[output], **style, label=label)
    ax.set_xlim(0, 1)
    where = f"u[{coordinate}], with the others averaged out" if wrapper.d > 1 else "u"
    return finish(ax, where, "integrand times weight")


def _main_effect(integrand: Any, coordinate: int) -> Array:
    """Return each output's mean over the other coordinates, shape `(outputs, len(_GRID))`."""
    others = qp.DigitalNetB2(integrand.d, seed=0)(_GRID.size if integrand.d > 1 else 1)
    total: Any = 0.0
    for point in others:
        u = np.tile(point, (_GRID.size, 1))
        u[:, coordinate] = _GRID
        total += integrand.f(u).reshape(-1, _GRID.size)
    return total / len(others)
