"""FORM's iteration, with each source of tangent planes and at each accuracy."""

import numpy as np
import pytest
import qmcpy as qp
from inside import pilot_budget

import qmcpy_ais as qa
from qmcpy_ais.searches.form import EXACT, Accuracy, iterate
from qmcpy_ais.searches.tangents import Tangents, ThriftyTangents

ROUGH = Accuracy(most_steps=5, line_parts=(8,), slacks=(0.0, 0.5))
each_source = pytest.mark.parametrize("source", [Tangents, ThriftyTangents])


def tangents_of(source, d, margin):
    event = qa.RareEvent(qp.Gaussian(qp.DigitalNetB2(d, seed=7)), margin)
    return source(pilot_budget(event, 2**16))


@each_source
@pytest.mark.parametrize("accuracy", [EXACT, ROUGH], ids=["exact", "rough"])
def test_each_start_leads_to_the_design_point_of_its_half_space(source, accuracy):
    depths = np.array([4.0, 5, 6])
    tangents = tangents_of(source, 8, lambda z: (depths - z[:, :3]).min(1))
    starts = 8 * np.eye(3, 8) + np.random.default_rng(7).uniform(-1, 1, (3, 8))
    ends, _ = iterate(tangents, starts, accuracy)
    points = np.array([ends[row].point for row in range(3)])
    assert points == pytest.approx(depths[:, None] * np.eye(3, 8), abs=1e-4)


@each_source
def test_an_iteration_ends_in_a_corner_with_all_its_faces(source):
    """The margins have different units, which keeps their kink away from the aim."""
    tangents = tangents_of(source, 5, lambda z: ([1, 10] * (3 - z[:, :2])).max(1))
    ends, _ = iterate(tangents, np.array([[4.1, 6.3, 1, -1, 2]]), EXACT)
    assert len(ends[0].planes) == 2
    assert ends[0].point == pytest.approx([3, 3, 0, 0, 0], abs=1e-4)


def test_a_slack_does_not_pass_a_corner_off_as_a_half_space():
    """The aim lies on the kink of the margin, where a thrifty plane mixes the faces."""
    tangents = tangents_of(ThriftyTangents, 8, lambda z: 2.2 - z[:, :3].min(1))
    starts = np.random.default_rng(7).uniform(2.5, 4.5, (24, 8))
    ends, _ = iterate(tangents, starts, ROUGH)
    assert all(len(end.planes) > 1 for end in ends.values())


def test_a_slack_spares_the_plane_that_would_confirm_an_end():
    """The margin is convex along its axis, so the first plane lies 0.3 in front of the boundary."""
    found = {}
    for accuracy in (EXACT, ROUGH):
        tangents = tangents_of(Tangents, 50, lambda z: np.expm1(0.9 * (4 - z[:, 0])))
        ends, _ = iterate(tangents, 4.75 * np.eye(1, 50), accuracy)
        found[accuracy] = ends[0].point[0], tangents.margin.budget.pilots.spent
    assert found[EXACT][0] == pytest.approx(4, abs=0.05)
    assert 4 <= found[ROUGH][0] <= 4.5
    assert found[ROUGH][1] < 2 * 50 < found[EXACT][1]


@each_source
def test_a_margin_without_a_slope_leads_nowhere(source):
    tangents = tangents_of(source, 3, lambda z: np.where(z[:, 0] > 3, -1.0, 1.0))
    ends, first_aims = iterate(tangents, np.array([[4.0, 0, 0], [0, 0, 0]]), ROUGH)
    assert not ends and not first_aims.any()
