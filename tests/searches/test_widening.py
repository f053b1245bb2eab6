"""The sweep alone: where it stops, what it keeps, and what it spends."""

import inside
import numpy as np
import pytest
import qmcpy as qp
from scipy.special import ndtr

import qmcpy_ais as qa
from qmcpy_ais.searches.widening import ladder, widen


def half_space(depth, room=2**16):
    event = qa.RareEvent(qp.Gaussian(qp.DigitalNetB2(3, seed=7)), lambda z: depth - z[:, 0])
    return inside.pilot_budget(event, room)


def has_failed(points):
    return points.safety_margin <= 0


def test_it_stops_at_the_first_width_that_passes_the_test():
    """The rates are 0.0013, 0.023 and 0.091, so the test's 0.05 is 8 standard errors from any."""
    budget = half_space(6)
    sweeps = widen(budget, ladder(), 4096, has_failed, lambda sweep: sweep.rate > 0.05)
    assert [each.width for each in sweeps] == ladder(rungs=3)
    assert budget.pilots.spent == sum(each.drawn for each in sweeps) == 3 * 4096
    assert sweeps[-1].rate == pytest.approx(ndtr(-6 / sweeps[-1].width), rel=0.25)
    assert (sweeps[-1].hits.z[:, 0] >= 6).all()


def test_a_sweep_without_room_has_no_points():
    budget = half_space(1, room=300)
    sweeps = widen(budget, ladder(rungs=4), 128, has_failed)
    assert [each.drawn for each in sweeps] == [128, 128, 0, 0]
    assert sweeps[-1].rate == len(sweeps[-1].hits) == 0


def test_an_extended_sweep_keeps_its_hits():
    budget = half_space(2)
    (short,) = widen(budget, [2.0], 256, has_failed)
    long = short.extended(budget, 768)
    assert long.drawn == budget.pilots.spent == 1024
    assert len(long.hits) > len(short.hits)
    np.testing.assert_array_equal(long.hits.z[: len(short.hits)], short.hits.z)
