"""Line sampling (Koutsourelakis, Pradlwarter and Schuëller 2004): a root in place of an indicator.

Through each point of the proposal runs a line along its first axis, on which the event is taken to
lie beyond one root. The point itself checks that. Where it is on the wrong side, its weight
corrects the line's probability. So further roots cost variance, and no bias as long as the search
ends at the same root wherever that point lies.
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from qmcpy_ais.arrays import Array
from qmcpy_ais.engine.pilots import PilotRunner
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.subsample import Subsample
from qmcpy_ais.estimation.sums import tally
from qmcpy_ais.estimators.schedule import Block
from qmcpy_ais.execution.tasks import Chunk, Result, Source, gather, missing_of
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.model.calls import FEWEST
from qmcpy_ais.pilots.protocol import LINE_COST
from qmcpy_ais.proposals import Proposal, Turn

# The most evaluations of a line.
_MOST_COST = 10
# The errors of a block's roots may add up to this, which is a small part of one line's value.
_ROOT_ERRORS = 3e-3
# A search steps at most this far. A first slope that is so many times the usual one is not used.
_LONGEST_STEP, _UNUSUAL = 2.0, 3.0


def axis_of(proposal: Proposal) -> Array:
    """The direction in which its first coordinate moves a point, and at unit speed."""
    turn = proposal.steps[-1]
    assert isinstance(turn, Turn)
    return turn.push(np.eye(1, turn.d))[0][0]


def sample_lines(source: Source, block: Block, pilots: PilotRunner) -> Result:
    """A block of lines. The `jump` of its tally is the doubt in their roots, in lines."""
    results, left, errors = [], block.size, pilots.errors
    for chunk in source.chunks(block.copies, block.index, 0):
        left -= chunk.size
        results.append(_sampled(chunk, pilots, LINE_COST * left, _ROOT_ERRORS / block.size))
    whole, doubt = gather(results), np.sum([each.tally.jump for each in results], 0)
    return replace(whole, tally=replace(whole.tally, jump=doubt, errors=pilots.errors - errors))


def _sampled(chunk: Chunk, pilots: PilotRunner, reserved: int, accuracy: float) -> Result:
    source, axis = chunk.source, axis_of(chunk.source.proposal)
    u = source.stream.uniforms(source.seed, chunk.copies, chunk.index, frozenset())
    # The line's own coordinate is integrated out, so it gets the worst of the point set.
    noise = normal_quantile(np.roll(u.reshape(chunk.size, -1), 1, axis=1))
    offsets = noise[:, 0].copy()
    z, log_weight = source.proposal.push(noise)
    points, t = replace(pilots.probe(z), log_weight=log_weight), z @ axis
    centres = t - offsets
    roots, errors = _roots(points, axis, centres, pilots, reserved, accuracy)

    log_across = log_weight + (t * t - offsets * offsets) / 2
    log_lines, wrong = log_across + log_ndtr(-roots), points.values[0] - (t >= roots)
    log_units = np.maximum(log_lines, np.where(wrong, log_weight, -np.inf))
    values = np.exp(log_lines - log_units) + wrong * np.exp(np.minimum(log_weight - log_units, 0))
    sums = tally(values[None], log_units, chunk.copies, np.zeros(1))[0]

    log_nearer = log_across + log_ndtr(errors - roots)
    doubt = (np.exp(log_nearer - log_units.max()) - np.exp(log_lines - log_units.max())).sum()
    # A line has met all the weighted values on it, of which that at its root is the greatest.
    log_high = (log_across + centres * (centres / 2 - roots)).max() - sums.log_scale
    high = np.maximum(sums.high, np.exp(min(log_high, 700)))
    sums = replace(sums, low=np.minimum(sums.low, 0), high=high, jump=np.array([doubt]))
    missing = missing_of(points, source.problem.space.held(z))
    return Result(
        sums, points.take(np.arange(0)), Subsample.of(replace(points, missing=None)), missing
    )


def _roots(
    points: Sample, axis: Array, guesses: Array, pilots: PilotRunner, reserved: int, accuracy: float
) -> tuple[Array, Array]:
    """Where the limit state is 0 on the line through each point, and how far that may be off."""
    starts, roots, errors = points.z @ axis, guesses.copy(), np.ones(len(points))
    rows, t, g = np.arange(len(points)), starts[None], np.asarray(points.safety_margin)[None]
    for _ in range(_MOST_COST - 1):
        # A root far beyond its guess is of little account.
        nearest = np.maximum(roots - errors, 0)
        doubts = errors * np.exp(np.minimum(guesses**2 - nearest**2, 0) / 2)
        wanted = np.isfinite(g[-1]) & (doubts[rows] > accuracy)
        # If the evaluations run out, those that are left go to the worst roots.
        count = min(max(wanted.sum(), FEWEST), pilots.remaining - reserved)
        if not wanted.any() or count < FEWEST:
            break
        kept = np.sort(np.argsort(-doubts[rows] * wanted, kind="stable")[:count])
        rows, t, g = rows[kept], t[-2:, kept], g[-2:, kept]
        moved = points.z[rows] + (roots - starts)[rows, None] * axis
        t, g = (
            np.vstack([t, roots[rows]]),
            np.vstack([g, np.asarray(pilots.probe(moved).safety_margin)]),
        )
        roots[rows], errors[rows] = _interpolated(t, g)
    return roots, errors


def _interpolated(t: Array, g: Array) -> tuple[Array, Array]:
    """By Newton's form of the inverse function. Its last term stands for the error."""
    with np.errstate(all="ignore"):
        slopes = np.diff(t, axis=0) / np.diff(g, axis=0)
        if len(t) == 2 and (usual := slopes[slopes < 0]).size:
            # The point that checks a line may lie near another root, and must not lead there.
            ratios = slopes / (middle := np.median(usual))
            slopes = np.where((ratios > 1 / _UNUSUAL) & (ratios < _UNUSUAL), slopes, middle)
        step = last = -g[-1] * slopes[-1]
        if len(t) > 2:
            curved = g[-1] * g[-2] * (slopes[1] - slopes[0]) / (g[2] - g[0])
            slight = abs(curved) < abs(step)
            step, last = step + np.where(slight, curved, 0), np.where(slight, curved, step)
    falling = (slopes[-1] < 0) & np.isfinite(step) & np.isfinite(g[-2:]).all(0)
    blind = np.where(np.isfinite(g[-1]), np.sign(g[-1]), 0)
    step = np.where(falling, np.clip(step, -_LONGEST_STEP, _LONGEST_STEP), blind)
    return t[-1] + step, np.where(falling, np.minimum(abs(last), 1), g[-1] != 0)
