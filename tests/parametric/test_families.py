"""One contract for every family, and what is particular to each."""

import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from qmcpy.util import ParameterError
from scipy import linalg, optimize, stats
from scipy.special import ndtr

import qmcpy_ais as qa
from qmcpy_ais.families import Affine, Exponential, Family, Gaussian, Mixture, Shift, Tilt
from qmcpy_ais.model.measures import read_measure
from qmcpy_ais.parametric.families.axes import LeadingAxes
from qmcpy_ais.parametric.families.domains import Box, Positive, Simplex
from qmcpy_ais.proposals import Normal

POINTS = qp.DigitalNetB2(2, seed=7)
NORMAL = qp.Gaussian(POINTS)
CORRELATED = qp.Gaussian(POINTS, mean=[1, -1], covariance=[[2, 0.5], [0.5, 1]])
MARGINALS = qp.SciPyWrapper(POINTS, [stats.expon(scale=2), stats.gamma(3)])
MATRIX = [0.8, 0.2, 0.2, 1.1]


class Wider(Family):
    def start(self, d):
        return np.zeros(d)

    def proposal(self, theta, d):
        return Normal(d, scale=np.exp(theta))


# A family, a measure, and a θ away from the start.
CASES = {
    "shift": (Shift(), NORMAL, [0.7, -0.4]),
    "subspace": (Shift(basis=[[1], [-2]]), NORMAL, [0.3]),
    "shared": (Shift(basis="shared"), NORMAL, [0.5]),
    "gaussian": (Gaussian(), NORMAL, [*MATRIX, 0.5, -0.3]),
    "centred": (Gaussian(centred=True), NORMAL, MATRIX),
    "laplace": (Affine(), NORMAL, [*MATRIX, 0.5, -0.3]),
    "logistic": (Affine(law="logistic"), NORMAL, [*MATRIX, 0.5, -0.3]),
    "esscher": (Exponential(), MARGINALS, [0.2, -0.3]),
    "uniform": (Exponential(), qp.Uniform(POINTS), [2, -1]),
    "mixed": (Exponential(tilt=["power", "normal"]), NORMAL, [0.8, 0.5]),
    "own tilt": (Exponential(tilt=Tilt(np.square)), NORMAL, [0.2, -0.2]),
    "mixture": (Mixture(["nominal", Normal(2, loc=1), stats.t(4)]), NORMAL, [0.2, 0.3, 0.5]),
    "own coordinates": (
        Mixture([stats.multivariate_normal([2, 0], [[3, 1], [1, 2]]), stats.laplace(scale=2)]),
        CORRELATED,
        [0.4, 0.6],
    ),
    "marginals": (Mixture([stats.expon(scale=4), "nominal"]), MARGINALS, [0.4, 0.6]),
    "own family": (Wider(), NORMAL, [0.3, 0.1]),
}


def bound(family, measure):
    return family.bind(measure.d, read_measure(measure))


@pytest.fixture(params=CASES, scope="module")
def case(request):
    family, measure, theta = CASES[request.param]
    family, theta = bound(family, measure), np.array(theta, dtype=float)
    z, log_weight = family.proposal(theta, 2).sample(POINTS(2**13))
    return family, theta, z, log_weight


def test_density_integrates_to_one(case):
    family, theta, _, _ = case
    z, log_weight = Normal(2, scale=4).sample(POINTS(2**15))
    total = np.exp(family.log_ratio(theta, family.features(z)) + log_weight).mean()
    assert total == pytest.approx(1, abs=4e-3)


@pytest.mark.parametrize("kind", ["proposal", "turned"])
def test_points_have_that_density(case, kind):
    family, theta, _, _ = case
    axes = LeadingAxes(2, read_measure(qp.Gaussian(POINTS)))
    z, log_weight = getattr(family, kind)(theta, axes if kind == "turned" else 2).sample(
        POINTS(2**13)
    )
    # A tabulated tilt is sampled through a spline.
    assert log_weight == pytest.approx(-family.log_ratio(theta, family.features(z)), abs=0.02)
    # The box is bounded, since the weights of a power tilt have no variance in its lower tail.
    box = ((z > -1) & (z < 0.3)).all(1) * np.exp(log_weight)
    assert box.mean() == pytest.approx((ndtr(0.3) - ndtr(-1)) ** 2, abs=0.01)


def test_score_matches_differences(case):
    family, theta, z, _ = case
    steps = 1e-5 * np.eye(theta.size)

    def rises(points, sign):
        moved = [family.log_ratio(theta + sign * step, points) for step in steps]
        return np.transpose(moved - family.log_ratio(theta, points))

    # Laplace's density has kinks, and a difference across one is no derivative.
    bends = rises(family.features(z[:12]), 1) + rises(family.features(z[:12]), -1)
    points = family.features(z[np.argsort(abs(bends).max(1))[:9]])
    weights, slopes = np.linspace(0.1, 1, 9), (rises(points, 1) - rises(points, -1)) / 2e-5
    assert family.score(theta, points) == pytest.approx(slopes, abs=1e-6)
    assert family.total_score(theta, points, weights) == pytest.approx(weights @ slopes, abs=1e-6)


def test_score_has_mean_zero(case):
    family, theta, z, _ = case
    scores = family.score(theta, family.features(z))
    assert (abs(scores.mean(0)) < 0.01 * scores.std(0)).all()


def test_newton_steps_recover_the_parameter(case):
    family, theta, z, _ = case
    points, weights, fitted = family.features(z), np.full(len(z), 1 / len(z)), family.start(2)
    # A mixture's steps are those of EM, which are short where the components overlap.
    for _ in range(300 if isinstance(family, Mixture) else 15):
        fitted = family.domain.project(fitted + 0.7 * family.toward(fitted, points, weights))
    assert fitted == pytest.approx(theta, abs=0.02)


def test_esscher_transform_has_its_closed_form():
    """The tilt by θ of a gamma law of scale s has the scale s / (1 − θs)."""
    theta = np.array([0.45, -2])
    z = bound(Exponential(), MARGINALS).proposal(theta, 2).sample(POINTS(2**10))[0]
    exact = [stats.expon(scale=20), stats.gamma(3, scale=1 / 3)]
    expected = np.transpose([law.ppf(u) for law, u in zip(exact, POINTS(2**10).T, strict=True)])
    assert read_measure(MARGINALS).points(z)[0] == pytest.approx(expected, rel=0.02)


def test_given_normalizer_is_used_and_checked():
    right = Exponential(tilt=Tilt(np.square, lambda theta: -np.log1p(-2 * theta) / 2))
    log_ratio = bound(right, NORMAL).log_ratio(np.array([0.25, 0]), np.zeros((1, 2)))
    assert log_ratio == pytest.approx(-np.log(2) / 2)
    with pytest.raises(ParameterError, match="Correct A"):
        bound(Exponential(tilt=Tilt(np.square, lambda theta: theta**2)), NORMAL)


def test_per_asset_basis_adds_a_constant_drift():
    times = np.array([0.5, 1, 3])
    shift = Shift.per_asset(2, times).bind(6, None).proposal(np.array([1.0, -2.0]), 6).loc
    paths = (shift.reshape(3, 2) * np.sqrt(np.diff(times, prepend=0))[:, None]).cumsum(0)
    assert paths == pytest.approx(np.outer(times, [1, -2]))


@pytest.mark.parametrize("name", ["shift", "gaussian", "laplace", "esscher", "mixed"])
def test_proposals_can_be_saved(name, tmp_path):
    family, measure, theta = CASES[name]
    proposal = bound(family, measure).turned(np.array(theta), LeadingAxes(2, read_measure(measure)))
    qa.save_proposal(proposal, tmp_path / "proposal.zip")
    assert qa.load_proposal(tmp_path / "proposal.zip").fingerprint() == proposal.fingerprint()


vectors = arrays(float, 4, elements=st.floats(-50, 50))


@given(vectors, st.sampled_from([0.0, 0.01, 0.2]))
def test_simplex_projection_is_the_nearest_point(point, floor):
    nearest = Simplex(floor).project(point)
    assert nearest.sum() == pytest.approx(1) and nearest.min() >= floor
    corners = floor + (1 - 4 * floor) * np.eye(4)
    assert ((corners - nearest) @ (point - nearest) <= 1e-9).all()


@given(vectors, st.sampled_from([0.0, 0.01, 0.2]))
def test_mirror_step_stays_inside_the_simplex(step, floor):
    moved = Simplex(floor).mirror(np.full(4, 0.25), step)
    assert moved.sum() == pytest.approx(1) and moved.min() >= floor and moved.min() > 0
    assert (np.diff(moved[np.argsort(step)]) <= 1e-12).all()


def test_mirror_step_of_a_matrix_is_in_its_logarithm():
    matrix, step = np.reshape(MATRIX, (2, 2)), np.array([[3.0, -1], [-1, 0.5]])
    moved = Positive(2, Box(-1, 1)).mirror(np.r_[MATRIX, 0, 0], np.r_[step.ravel(), 0.5, -4])
    assert moved == pytest.approx(np.r_[linalg.expm(linalg.logm(matrix) - step).ravel(), -0.5, 1])


def test_tilt_stays_where_its_normalizer_is_finite():
    upper = bound(Exponential(), MARGINALS).domain.upper
    poles = [optimize.brentq(lambda t, s=s: 1 - t * s, 0, 2) for s in (2, 1)]
    assert (upper < poles).all() and (upper > 0.9 * np.array(poles)).all()


@pytest.mark.parametrize(
    ("family", "measure", "words"),
    [
        (Shift(basis=np.ones((3, 1))), NORMAL, "Give 2 rows"),
        (Shift(basis=np.ones((2, 2))), NORMAL, "linearly independent"),
        (Shift(basis="each"), NORMAL, "finite numbers"),
        (Shift(bounds=(1, 0)), NORMAL, "make no box"),
        (Shift(bounds=2), NORMAL, "make no box"),
        (Gaussian(centred=True, bounds=(0, 1)), NORMAL, "Drop one"),
        (Exponential(tilt="esscher"), CORRELATED, "independent coordinates"),
        (Exponential(tilt=["normal"]), NORMAL, "1 tilts"),
        (Exponential(tilt=Tilt(np.log)), NORMAL, "finite number"),
        (Exponential(tilt=Tilt(np.ones_like)), NORMAL, "constant"),
        (Mixture(["nominal"]), NORMAL, "two or more"),
        (Mixture(["nominal", 3]), NORMAL, "no component"),
        (Mixture(["nominal", stats.norm()], floor=0.5), NORMAL, "no room"),
        (Mixture([stats.expon(), stats.gamma(2)]), NORMAL, "leave out part"),
        (Mixture(["nominal", stats.norm()]), MARGINALS, "cannot reach"),
    ],
)
def test_bad_settings_are_refused(family, measure, words):
    with pytest.raises(ParameterError, match=words):
        bound(family, measure)
