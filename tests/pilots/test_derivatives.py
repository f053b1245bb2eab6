"""Finite differences against closed forms, with their costs and the sizes of their pilots."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.pilots.derivatives import FINE_STEP, Derivatives, OutOfRoom

SEEDS = st.integers(0, 2**32 - 1)
DIMENSIONS = st.integers(1, 6)
# The most points in one pilot. The smaller numbers split the differences of one point.
PILOT_SIZES = st.sampled_from([1, 4, 1024])
DIRECTIONS = st.sampled_from(["coordinates", "shared", "own"])


class Budget:
    """A budget for any function of z, which notes the size of each pilot."""

    def __init__(self, function, pilot_size=1024, room=10**6):
        self.function, self.pilot_size, self.room = function, pilot_size, room
        self.pilots, self.sizes = self, []

    def affordable(self):
        return self.pilot_size

    def probe(self, z):
        self.sizes.append(len(z))
        self.room -= len(z)
        return Sample(z, np.zeros(len(z)), np.atleast_2d(self.function(z)), np.zeros(len(z)))


def first_output(sample):
    return sample.values[0]


class Polynomial:
    """A random quadratic, plus `cubic` times the cube of the sum of the coordinates."""

    def __init__(self, rng, d, cubic=0.0):
        self.linear, square, self.cubic = rng.normal(size=d), rng.normal(size=(d, d)), cubic
        self.square = square + square.T

    def __call__(self, z):
        return z @ self.linear + (z @ self.square * z).sum(-1) / 2 + self.cubic * z.sum(-1) ** 3

    def gradient(self, z):
        return self.linear + z @ self.square + 3 * self.cubic * z.sum(-1, keepdims=True) ** 2

    def hessian(self, point):
        return self.square + 6 * self.cubic * point.sum()


def directions_of(kind, rng, n, d):
    """The argument for `Derivatives`, and the same directions with the shape `(n, k, d)`."""
    if kind == "coordinates":
        return None, np.tile(np.eye(d), (n, 1, 1))
    directions = rng.normal(size=(3, d) if kind == "shared" else (n, 3, d))
    return directions, np.broadcast_to(directions, (n, 3, d))


@given(SEEDS, DIMENSIONS, PILOT_SIZES, DIRECTIONS, st.booleans())
def test_forward_differences_give_the_slopes(seed, d, pilot_size, kind, values_known):
    rng = np.random.default_rng(seed)
    f, z = Polynomial(rng, d), rng.normal(size=(5, d))
    directions, each = directions_of(kind, rng, 5, d)
    budget = Budget(f, pilot_size)
    found = Derivatives(budget, first_output).forward(z, directions, f(z) if values_known else None)
    assert found.values == pytest.approx(f(z))
    assert found.slopes == pytest.approx(np.einsum("nkd,nd->nk", each, f.gradient(z)), abs=1e-3)
    assert sum(budget.sizes) == 5 * (each.shape[1] if values_known else each.shape[1] + 1)
    assert max(budget.sizes) <= pilot_size
    assert len(budget.sizes) == np.ceil(sum(budget.sizes) / pilot_size)


@given(SEEDS, DIMENSIONS, PILOT_SIZES, DIRECTIONS)
def test_central_differences_are_exact_for_a_quadratic_at_any_step(seed, d, pilot_size, kind):
    rng = np.random.default_rng(seed)
    f, z = Polynomial(rng, d), rng.normal(size=(5, d))
    directions, each = directions_of(kind, rng, 5, d)
    derivatives = Derivatives(Budget(f, pilot_size), first_output, step=0.1 + rng.random(5))
    slopes, curvatures, walls = derivatives.central(z, directions)
    assert slopes == pytest.approx(np.einsum("nkd,nd->nk", each, f.gradient(z)), abs=1e-8)
    assert curvatures == pytest.approx((each @ f.square * each).sum(2), abs=1e-8)
    assert not walls.any()


@given(SEEDS, DIMENSIONS, PILOT_SIZES, st.booleans())
def test_a_hessian_is_exact_for_a_quadratic_and_if_central_for_a_cubic(
    seed, d, pilot_size, central
):
    rng = np.random.default_rng(seed)
    f = Polynomial(rng, d, cubic=0.3 if central else 0.0)
    point, directions = rng.normal(size=d), rng.normal(size=(4, d))
    budget = Budget(f, pilot_size)
    local = Derivatives(budget, first_output, 0.5).expansion(point, directions, central=central)
    assert local.value == pytest.approx(f(point))
    assert local.hessian == pytest.approx(directions @ f.hessian(point) @ directions.T, abs=1e-8)
    slope_errors = f.cubic * directions.sum(1) ** 3 * 0.5**2
    assert local.slopes == pytest.approx(directions @ f.gradient(point) + slope_errors, abs=1e-8)
    assert sum(budget.sizes) == 1 + 2 * 4 + (12 if central else 6)
    assert max(budget.sizes) <= pilot_size


def test_only_the_mixed_derivatives_that_are_wanted_are_paid_for():
    budget = Budget(lambda z: z.sum(1) ** 2 / 2)
    pairs = np.array([0]), np.array([2])
    local = Derivatives(budget, first_output, 0.5).expansion(np.zeros(3), np.eye(3), 0.0, pairs)
    assert local.hessian.tolist() == [[1, 0, 1], [0, 1, 0], [1, 0, 1]]
    assert budget.sizes == [8]


def test_several_functions_share_their_evaluations():
    budget = Budget(lambda z: np.array([z[:, 0] * z[:, 1], 3 * z[:, 1]]), pilot_size=4)
    z = np.array([[1.0, 2], [3, 4], [5, 6]])
    values, slopes = Derivatives(budget, lambda sample: sample.values).forward(z)
    assert values.tolist() == [[2, 12, 30], [6, 12, 18]]
    assert slopes == pytest.approx(np.array([z[:, ::-1], [[0, 3]] * 3]), abs=1e-6)
    assert sum(budget.sizes) == 9


def test_beside_a_wall_the_other_side_gives_the_slope():
    def height(z):
        return np.where((z[:, 1] > 0) | (z[:, 2] < 0) | (z[:, 3] != 0), -np.inf, z @ [1, 2, 3, 4])

    derivatives = Derivatives(Budget(height), first_output, 0.5)
    slopes, curvatures, walls = derivatives.central(np.zeros((1, 4)))
    assert slopes.tolist() == [[1, 2, 3, 0]]
    assert walls.tolist() == [[0, 1, 1, 2]]
    assert np.isfinite(curvatures).tolist() == [[True, False, False, False]]
    local = derivatives.expansion(np.zeros(4), np.eye(4))
    assert local.walls.tolist() == [0, 1, 1, 2]
    assert np.isfinite(local.hessian).sum() == 1


def test_a_chart_gives_the_derivatives_of_the_density_in_its_coordinates():
    """If z = sinh(w) is standard normal, w has the log-density log cosh(w) − sinh(w)²/2."""

    def chart(w):
        return np.sinh(w), -np.log(np.cosh(w)).sum(1)

    w = np.array([[0.3, -1.0]])
    derivatives = Derivatives(Budget(lambda z: -(z**2).sum(1) / 2), first_output, 1e-5, chart)
    assert derivatives.central(w).slopes == pytest.approx(np.tanh(w) - np.sinh(w) * np.cosh(w))


def test_nothing_is_spent_on_differences_that_cannot_be_finished():
    budget = Budget(lambda z: z.sum(1), pilot_size=2, room=7)
    derivatives = Derivatives(budget, first_output)
    with pytest.raises(OutOfRoom):
        derivatives.forward(np.zeros((2, 3)))
    assert budget.room == 7
    derivatives.central(np.zeros((1, 3)))
    assert budget.room == 0


# Noise


def smooth(z):
    """A function whose gradient has a length of about 1 in any dimension."""
    return 4 - np.expm1(0.2 * z).sum(-1) / (0.2 * np.sqrt(z.shape[-1]))


def smooth_gradient(z):
    return -np.exp(0.2 * z) / np.sqrt(z.shape[-1])


NOISY = {
    "three decimals": lambda z: smooth(z).round(3),
    "six decimals": lambda z: smooth(z).round(6),
    "single precision": lambda z: smooth(z).astype(np.float32).astype(float),
    "inputs in single precision": lambda z: smooth(z.astype(np.float32).astype(float)),
    "a solver": lambda z: smooth(z) + 1e-4 * np.sin(1e12 * smooth(z)),
    "one rounded input": lambda z: smooth(np.column_stack([z[:, 0].round(3), z[:, 1:]])),
}


@pytest.mark.parametrize("d", [2, 5])
@pytest.mark.parametrize("kind", NOISY)
def test_a_suited_step_gives_the_gradient_of_a_noisy_function(kind, d):
    """The noise is measured at the origin, and the step must serve far from there too."""
    z = 2 * np.random.default_rng(7).normal(size=(64, d))
    budget = Budget(NOISY[kind])
    derivatives = Derivatives(budget, first_output).suited(np.zeros(d))
    assert budget.sizes == [5, 17]
    errors = np.linalg.norm(derivatives.forward(z).slopes - smooth_gradient(z), axis=1)
    assert np.median(errors) < 0.04


def test_a_steep_rounded_function_is_noisy_wherever_its_stairs_lie():
    """A few in a hundred of the tiniest steps cross a stair, and show a huge slope."""
    derivatives = Derivatives(Budget(lambda z: (4e4 * z[:, 0]).round(3)), first_output)
    for point in np.random.default_rng(7).normal(size=(200, 1)):
        assert derivatives.noise(point) is not None


@given(SEEDS, DIMENSIONS, st.floats(-100, 100))
def test_an_exact_function_keeps_a_fine_step_in_any_units(seed, d, log_unit):
    rng = np.random.default_rng(seed)
    f = Polynomial(rng, d, cubic=0.3)
    derivatives = Derivatives(Budget(lambda z: np.exp(log_unit) * f(z)), first_output)
    assert derivatives.suited(rng.normal(size=d)).step < 2 * FINE_STEP


@pytest.mark.parametrize("function", [smooth, lambda z: 4 - abs(z).max(1), lambda z: z[:, 0] ** 2])
def test_an_exact_function_pays_five_evaluations(function):
    budget = Budget(function)
    assert Derivatives(budget, first_output).suited(np.zeros(6)).step == FINE_STEP
    assert budget.sizes == [5]


@pytest.mark.parametrize("beyond", [0.0, 1.0, np.inf, np.nan])
@pytest.mark.parametrize("slope", [0.0, 1.0])
def test_a_kink_a_jump_or_a_wall_is_no_noise(slope, beyond):
    def function(z):
        return np.where(z[:, 0] > 0, beyond, slope * z.sum(1))

    for distance in np.linspace(-0.2, 0.2, 21):
        derivatives = Derivatives(Budget(function), first_output)
        assert derivatives.suited(np.array([distance, 0, 0])).step == FINE_STEP


def test_the_noisiest_of_several_functions_sets_the_step():
    def step_of(*functions):
        budget = Budget(lambda z: np.array([each(z) for each in functions]))
        return Derivatives(budget, lambda sample: sample.values).suited(np.ones(4)).step

    rounded, constant = NOISY["three decimals"], lambda z: np.zeros(len(z))
    assert step_of(smooth, constant) == FINE_STEP
    assert step_of(smooth, rounded, constant) == pytest.approx(step_of(rounded))


def test_without_room_the_step_stays():
    budget = Budget(NOISY["three decimals"], room=21)
    assert Derivatives(budget, first_output).suited(np.zeros(3)).step == FINE_STEP
    assert not budget.sizes
