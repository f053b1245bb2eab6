"""Lists of design points, for series systems with hundreds of them."""

import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given
from hypothesis import strategies as st
from judging import (
    covers,
    require,
    usually,
)
from scipy import integrate, stats
from scipy.special import ndtr

import qmcpy_ais as qa
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.proposals.half_spaces import HalfSpaces
from qmcpy_ais.searches.tangents import ThriftyTangents


def event(d, limit_state, seed):
    return qa.RareEvent(qp.Gaussian(qp.DigitalNetB2(d, seed=seed)), limit_state)


@given(st.integers(0, 2**32 - 1), st.sampled_from([0, 0.5, 0.9]))
def test_half_spaces_weigh_by_their_density(seed, inside):
    rng = np.random.default_rng(seed)
    points, shares, z = (
        2 * rng.normal(size=(5, 3)),
        rng.random(5) + 0.1,
        3 * rng.normal(size=(9, 3)),
    )
    depths, nominal = np.linalg.norm(points, axis=1), stats.norm.pdf(z).prod(1)
    shifted = stats.norm.pdf(z[:, None] - points).prod(2)
    within = nominal[:, None] * (z @ points.T / depths >= depths) / ndtr(-depths)
    density = ((1 - inside) * shifted + inside * within) @ shares / shares.sum()
    assert np.allclose(HalfSpaces(points, shares, inside).log_weight(z), np.log(nominal / density))


@pytest.mark.parametrize("inside", [0, 0.5])
def test_half_spaces_draw_by_that_density(inside):
    proposal = HalfSpaces(np.array([[4.0, 0], [0, -5]]), np.array([3.0, 1]), inside)
    z, log_weight = proposal.sample(qp.DigitalNetB2(2, seed=7)(2**14))
    # Neither is a half-space of the list, and the first lies in front of one.
    for hit, value in [(z[:, 0] > 3.5, ndtr(-3.5)), (z[:, 1] < -5.3, ndtr(-5.3))]:
        assert np.mean(hit * np.exp(log_weight)) == pytest.approx(value, rel=0.01)


@pytest.mark.parametrize(
    ("points", "shares", "inside"),
    [
        ([[0.0, 0]], [1.0], 0),
        ([[1.0, 0]], [1.0, 1], 0),
        ([[1.0, 0]], [0.0], 0),
        ([[1.0]], [1.0], 1),
    ],
)
def test_unsound_half_spaces_are_refused(points, shares, inside):
    with pytest.raises(qp.util.ParameterError, match="off the origin"):
        HalfSpaces(np.array(points), np.array(shares), inside)


class Planes:
    """A budget for the limit state 5 − max(axes·z), which counts its evaluations."""

    room = 10**6

    def __init__(self, axes, seed):
        self.axes, self.d, self.pilots, self.spent = axes, axes.shape[1], self, 0
        self.seed = seed

    def rng(self):
        return np.random.default_rng(self.seed)

    def affordable(self):
        return 64

    def probe(self, z):
        z = z.reshape(-1, self.d)
        self.spent, none = self.spent + len(z), np.zeros(len(z))
        return Sample(z, none, none[None], none, 5 - (z @ self.axes.T).max(1))


@pytest.mark.parametrize(("form", "most"), [("sparse", 130), ("low rank", 150), ("dense", 560)])
@usually
def test_tangent_planes_are_exact_and_cheap_where_their_form_allows(form, most, seed):
    """Two slopes may cancel, or the random checks miss a direction. That only tilts a proposal."""
    rng = np.random.default_rng(seed)
    axes = {
        "sparse": np.kron(np.eye(100), [1, -1, 0, 2, -2]),
        "low rank": rng.normal(size=(100, 5)) @ rng.normal(size=(5, 500)),
        "dense": rng.normal(size=(100, 500)),
    }[form]
    axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    budget, z = Planes(axes, seed), rng.normal(size=(30, 500))
    tangents = ThriftyTangents(budget)
    planes = np.vstack([tangents.planes(each[None])[1] for each in z])
    found = planes[:, -1:] * planes[:, :-1]
    errors = np.linalg.norm(found / 5 - axes[(z @ axes.T).argmax(1)], axis=1)
    # Until the span is whole, it may leave out about a tenth of a gradient.
    assert errors[:10].max() < 0.2 and errors[10:].max() < 1e-4
    assert budget.spent <= most * len(z)


def test_more_design_points_than_components(judge):
    def has_them_on_the_axes(data):
        largest_two = np.sort(abs(data.design_points))[:, -2:]
        return len(largest_two) and np.allclose(largest_two, [0, 5.5], atol=1e-3)

    judge(
        lambda seed: event(160, lambda z: 5.5 - abs(z).max(1), seed),
        -np.expm1(160 * np.log1p(-2 * ndtr(-5.5))),
        2**17,
        expect=has_them_on_the_axes,
        rel_tol=0.05,
    )


def uses_a_list(data):
    return isinstance(getattr(data.proposal, "components", [data.proposal])[0], HalfSpaces)


def test_design_points_that_overlap(judge):
    """A polygon of 200 sides in one plane, beside 20 single inputs."""
    angles = 2 * np.pi * np.arange(200) / 200
    sides = np.array([np.cos(angles), np.sin(angles)])

    def build(seed):
        return event(22, lambda z: 5 - np.hstack([z[:, :2] @ sides, z[:, 2:]]).max(1), seed)

    polygon = (
        integrate.quad(lambda t: np.exp(-12.5 / np.cos(t) ** 2), 0, np.pi / 200)[0] * 200 / np.pi
    )
    judge(build, polygon + 20 * ndtr(-5), 2**17, expect=uses_a_list, rel_tol=0.05)


def test_a_corner_in_other_units_gets_a_component_beside_the_list(judge):
    def margins(z):
        return np.column_stack([5.3 - z[:, :40], 1000 * (2.2 - z[:, 40:].min(1))])

    value = 40 * ndtr(-5.3) + ndtr(-2.2) ** 3
    judge(lambda seed: event(43, margins, seed), value, 2**17, rel_tol=0.05)


@usually
def test_a_list_that_has_no_room_to_prove_complete_is_not_used(seed):
    """Its 400 design points would take 200 evaluations each."""
    axes = np.linalg.qr(np.random.default_rng(7).normal(size=(200, 200)))[0]
    system = event(200, lambda z: 5 - abs(z @ axes).max(1), seed)
    with pytest.warns(qp.util.MaxSamplesWarning):
        _, data = qa.CubQMCAdaptiveIS(system, rel_tol=0.05, n_limit=2**16).integrate()
    require(not uses_a_list(data), data.summary())
    assert covers(data, 400 * ndtr(-5))
