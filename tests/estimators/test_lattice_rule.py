"""The densities, the length, the shifts and the vector that a run chooses for a lattice."""

import numpy as np
import pytest
import qmcpy as qp
from criteria import converge
from long_runs import Counted, bits, run

import qmcpy_ais as qa
from qmcpy_ais.fitting.spectra import DENSITIES, Spectra, nodes, searched_vector
from qmcpy_ais.proposals import Chain
from workouts.field import smooth


def lattice(seed=7, **options):
    return lambda d: qp.Lattice(d, seed=seed, **options)


def rule_of(data):
    return data._outcome.step.plan.rule


def spectra(*functions):
    """Of a product of functions of one standard normal each."""
    z, log_weight = nodes()
    power = np.array([Spectra.power_of((g(z) * np.exp(log_weight))[None]) for g in functions])
    d = len(functions)
    return Spectra(Chain(d), tuple(range(d)), power, 0.0, np.ones(d, dtype=np.uint64), True)


def on_cube(g):
    return lambda z: g(smooth.ndtr(z))


def test_each_coordinate_gets_the_density_that_suits_it():
    faces = [lambda x: x**-0.4, lambda x: 2 + np.sin(2 * np.pi * x), *[lambda x: 1 + x / 100] * 6]
    singular, periodic, *flat = (
        DENSITIES[k] for k in spectra(*map(on_cube, faces)).design(10).choice
    )
    assert singular[1] > 1 and periodic == ("normal", 1) and flat == [("baker", 1)] * 6


def test_a_longer_lattice_takes_a_wider_density():
    five = spectra(*[np.cos] * 5)
    scales = [DENSITIES[five.design(m).choice[0]][1] for m in (8, 18)]
    assert scales[0] < 2 < scales[1]


@pytest.mark.parametrize("m", [10, 14])
def test_the_error_that_spectra_foretell_is_that_of_their_lattice(m):
    rates = np.array([1.5, 1, 1, 0.5])
    four = spectra(*(on_cube(lambda x, a=a: a * np.exp(a * x) / np.expm1(a)) for a in rates))
    design = four.design(m)
    sampler = qp.Lattice(4, 8, 7, generating_vector=four.vector(design, m, m) % 2**m, m_max=m)
    f = qp.CustomFun(qp.Uniform(sampler), lambda x: np.exp(x @ rates))
    y = qa.Reweighted(f, four.proposal(design)).f(sampler(2**m), periodization_transform="BAKER")
    error = np.sqrt(np.mean((y.mean(1) * np.prod(rates / np.expm1(rates)) - 1) ** 2))
    # Trials set the level, so the length need only be right to a few doublings.
    assert four.design(m + 3).log_error < np.log(error) < four.design(m - 1).log_error


def test_a_jump_is_told_from_a_kink():
    assert spectra(np.cos, lambda z: np.cos(z) + (z > 0.5) / 100).has_jump
    assert not spectra(np.cos, lambda z: np.maximum(z - 0.5, 0)).has_jump


def test_smooth_integrals_reach_many_digits_on_few_shifts():
    """A run that falls just short adds shifts, so a single one may end on many."""
    shifts = []
    for name, rel_tol, most in [
        ("oscillatory5", 1e-7, 2**19),
        ("corner_peak4", 1e-7, 2**19),
        ("exponential6", 1e-6, 2**18),
        ("singular_faces3", 1e-9, 2**17),
        ("one_ridge40", 1e-10, 2**16),
    ]:
        build, value = smooth.FIELD[name]
        shifts.append(rule_of(converge(build(lattice()), value, most, rel_tol=rel_tol)).copies)
    assert np.median(shifts) < 10


def test_a_budget_goes_to_the_length_that_its_vector_was_built_for():
    build, value = smooth.FIELD["corner_peak4"]
    data = run(f := build(lattice()), n_limit=2**17)
    baker = f.f(f.discrete_distrib(2**17), periodization_transform="BAKER").mean()
    assert data.n == rule_of(data).points == 3 * 2**15
    assert abs(data.solution - value) < data.comb_bound_diff / 2 < abs(baker - value)


def test_later_candidates_leave_room_for_the_rule_that_leads():
    build, value = smooth.FIELD["corner_peak4"]
    data = run(build(lattice(37)), n_limit=2**18)
    assert data.n == rule_of(data).points
    assert abs(data.solution / value - 1) < data.comb_bound_diff / 2 / value < 1e-8


def test_a_function_that_is_no_product_gets_a_good_rule_on_every_seed():
    build, value = smooth.FIELD["keister6"]
    for seed in (104, 110, 111):  # on which short trials mislead
        data = run(build(lattice(seed)), n_limit=2**18)
        assert abs(data.solution - value) < min(data.comb_bound_diff / 2, 2e-5 * abs(value))
        assert data.comb_bound_diff < 1e-3 * abs(value)


def test_a_vector_is_searched_once_for_the_same_spectra():
    build, value = smooth.FIELD["exponential6"]
    converge(build(lattice(1)), value, 2**18, rel_tol=1e-6)
    before = searched_vector.cache_info()
    converge(build(lattice(2)), value, 2**18, rel_tol=1e-6)
    assert searched_vector.cache_info().hits > before.hits


def test_a_posterior_is_periodized_about_its_mode():
    normals = qp.Gaussian(qp.Lattice(3, seed=7))
    mean = qa.SelfNormalized(normals, lambda z: z[:, 0], lambda z: -50 * ((z - 1) ** 2).sum(1))
    converge(mean, 100 / 101, 2**17, rel_tol=1e-8)


@pytest.mark.parametrize(
    ("g", "value"),
    [
        (lambda x: np.exp(x[:, 0]) + (x[:, 1] > 0.3), np.e - 0.3),
        (lambda x: np.exp(x.sum(1)) + (x[:, 1] > 0.3) / 10, (np.e - 1) ** 2 + 0.07),
    ],
    ids=["without a slope", "on a slope"],
)
def test_a_jump_along_an_axis_is_not_left_to_a_few_shifts(g, value):
    for seed in range(3):
        f = qp.CustomFun(qp.Uniform(qp.Lattice(2, seed=seed)), g)
        assert rule_of(converge(f, value, 2**21, rel_tol=1e-5)) is None


@pytest.mark.parametrize("seed", [6, 7, 27])
def test_a_rare_jump_beside_a_smooth_ridge_keeps_its_component(seed):
    """On two of these a second round comes when the evidence has few points of the jump left."""

    def g(z):
        return np.cos(z[:, :4].sum(1) / 2) + 50 * (z[:, 5] > 4)

    f = qp.CustomFun(qp.Gaussian(qp.Lattice(8, seed=seed)), g)
    # The usual run takes 2^19 evaluations, and one without that component 2^23.
    data = converge(f, np.exp(-0.5) + 50 * smooth.ndtr(-4), 2**20, rel_tol=5e-4)
    assert isinstance(data.proposal, qa.proposals.Mixture) and not rule_of(data)


def test_a_vector_and_replications_that_the_user_gave_are_kept():
    build, value = smooth.keister(3)
    own = converge(build(lambda d: qa.CBCLattice(d, 5, 7, m_max=16)), value, 2**17, rel_tol=1e-8)
    assert rule_of(own).vector is None and rule_of(own).copies == 5
    assert rule_of(converge(build(lattice()), value, 2**17, rel_tol=1e-8)).vector is not None
    assert rule_of(qa.tune(build(lattice())).tuning).vector is None


def test_a_rule_gives_the_same_bits_through_checkpoints_and_workers(tmp_path):
    def f(g):
        return qp.CustomFun(qp.Uniform(qp.Lattice(3, seed=7)), g)

    def g(x):
        return np.cos(3 * x.sum(1))

    whole, path, data = run(f(g), n_limit=2**15), tmp_path / "run.zip", None
    while data is None or data.status == "interrupted":
        cut = Counted(g, fail_at=7)
        data = run(f(cut), data and path, checkpoint=path, n_limit=2**15)
    assert bits(data) == bits(whole) == bits(run(f(g), n_limit=2**15, workers=2))
    longer = [run(f(g), each, n_limit=2**16) for each in (whole, path)]
    assert rule_of(whole).vector is not None and bits(longer[0]) == bits(longer[1])


def test_periodized_plans_for_a_length_and_counts_its_pilots():
    g, errors = Counted(lambda x: np.cos(x.sum(1))), []
    f, value = (
        qp.CustomFun(qp.Uniform(qa.CBCLattice(5, seed=7)), g),
        smooth.FIELD["oscillatory5"][1],
    )
    for n in (2**9, 2**17):
        before, wrapper = g.rows, qa.Periodized(f, n=n)
        assert wrapper.tuning.n_total == g.rows - before < 2**16
        assert wrapper.tuning.proposal is wrapper.proposal and wrapper.tuning.summary()
        y = wrapper.f(f.discrete_distrib(n), periodization_transform="BAKER")
        errors.append(abs(y.mean() / value - 1))
        assert len(wrapper.proposal.periodic) == (5 if n > 2**9 else 0)
    assert errors[0] < 1e-3 and errors[1] < 1e-7
    assert qa.Periodized(f, "sine").tuning is None
    with pytest.raises(qp.util.ParameterError, match="n=0"):
        qa.Periodized(f, n=0)
