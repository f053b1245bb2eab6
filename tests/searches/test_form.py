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


NOISY = {
    "three decimals": lambda margin: margin.round(3),
    "single precision": lambda margin: (100 + margin).astype(np.float32) - 100.0,
    "a solver": lambda margin: margin + 1e-4 * np.sin(1e12 * margin),
}


@each_source
@pytest.mark.parametrize("kind", NOISY)
def test_a_noisy_margin_leads_to_its_design_point_for_about_the_same_cost(source, kind):
    def margin(z):
        return 4 - z[:, :2] @ [0.6, 0.8]

    exact = tangents_of(source, 100, margin)
    noisy = tangents_of(source, 100, lambda z: NOISY[kind](margin(z)))
    for tangents in (exact, noisy):
        ends, _ = iterate(tangents, np.zeros((1, 100)), EXACT)
        assert np.linalg.norm(ends[0].point - [2.4, 3.2] @ np.eye(2, 100)) < 0.1
    assert noisy.margin.budget.pilots.spent < 1.6 * exact.margin.budget.pilots.spent


@pytest.mark.parametrize("curvature", [0.2, 0.25, 0.5])
def test_an_iteration_does_not_swing_about_a_boundary_that_bends_away(curvature):
    """Undamped jumps never settle once the curvature times the depth reaches 1."""

    def margin(z):
        return 4 - z[:, 0] + curvature * (z[:, 1] - 1) ** 2 / 2

    tangents = tangents_of(Tangents, 2, margin)
    ends, _ = iterate(tangents, np.zeros((1, 2)), EXACT)
    aside = np.linspace(0, 1, 1001)
    depth = np.hypot(4 + curvature * (aside - 1) ** 2 / 2, aside).min()
    assert np.linalg.norm(ends[0].point) == pytest.approx(depth, abs=0.02)
    assert tangents.margin.budget.pilots.spent < 60


def skewed_sum(z):
    return 6 - np.expm1(0.4 * z).sum(1) / 4


def test_planes_from_deep_within_a_curved_event_make_no_corner():
    starts = 4 * np.random.default_rng(7).normal(size=(6, 100))
    ends, _ = iterate(tangents_of(Tangents, 100, skewed_sum), starts, EXACT)
    points = np.array([ends[row].point for row in range(6)])
    assert np.linalg.norm(points, axis=1) == pytest.approx(25 * np.log(1.24), abs=0.05)


def test_an_iteration_ends_when_it_comes_to_an_earlier_end():
    tangents = tangents_of(Tangents, 50, lambda z: 4 - z[:, 0])
    anchor = 4.2 * np.eye(50)[0]
    ends, _ = iterate(tangents, np.full((1, 50), 5.0), EXACT, [anchor])
    assert ends[0].aim == pytest.approx(anchor)
    assert tangents.margin.budget.pilots.spent < 2 * 50
