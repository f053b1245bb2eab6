"""The jumps and kinks that an integrand shares with its controls."""

import numpy as np
import pytest
from judging import usually

from qmcpy_ais.estimands.breaks import EVALUATIONS, breaks_of, shortest


def smooth(z):
    return np.exp(z.sum(1) / 4)


def step(z):
    return 1.0 * (z[:, 0] + z[:, 1] > 0.5)


def kink(z, at=0.3):
    return np.maximum(z[:, 2] - z[:, 3] - at, 0)


def found(seed, *functions):
    """The breaks of an integrand and its controls, and the evaluations that they took."""
    counts = []

    def respond(z):
        counts.append(len(z))
        return np.array([each(z) for each in functions])[:, None]

    z = np.random.default_rng(seed).standard_normal((512, 4))
    return breaks_of(respond, z, respond(z)), sum(counts[1:])


@pytest.mark.parametrize("unit", [1, 1e-150, 1e150])
@usually
def test_shared_breaks_give_their_coefficients(unit, seed):
    def integrand(z):
        return unit * (0.7318 * step(z) - 2 * kink(z) + smooth(z))

    breaks, evaluations = found(seed, integrand, step, kink, smooth)
    assert breaks.shared[:, 0] / unit == pytest.approx([0.7318, -2, 0], rel=1e-3)
    assert not breaks.lasting.any()
    assert evaluations == 4 * EVALUATIONS


@pytest.mark.parametrize(
    ("integrand", "control", "lasting"),
    [
        (kink, lambda z: kink(z, at=0.35), True),
        (kink, smooth, True),
        (smooth, step, True),
        (smooth, lambda z: z[:, 0], False),
        (smooth, lambda z: 0 * z[:, 0], False),
        (smooth, lambda z: np.where(z[:, 0] > 0, np.nan, 1.0), False),
    ],
)
@usually
def test_other_controls_cancel_nothing(integrand, control, lasting, seed):
    breaks = found(seed, integrand, control)[0]
    assert breaks.shared == 0 and breaks.lasting == lasting


@usually
def test_a_break_is_cancelled_only_once(seed):
    shared = found(seed, lambda z: step(z) + smooth(z), step, step)[0].shared
    assert sorted(shared[:, 0]) == pytest.approx([0, 1], abs=1e-3)


def test_the_shortest_decimal_is_taken():
    assert [shortest(0.9512, slack) for slack in (0.1, 0.01, 0)] == [1, 0.95, 0.9512]
