"""What the spectra of a product foretell of lattice rules."""

import numpy as np
import pytest
import qmcpy as qp
from judging import (
    usually,
)

import qmcpy_ais as qa
from qmcpy_ais.fitting.spectra import ANY, DENSITIES, Spectra, nodes
from qmcpy_ais.proposals import Chain
from workouts.field import smooth


def spectra(*functions):
    """Of a product of functions of one standard normal each."""
    z, log_weight = nodes()
    lines = np.array([[g(z) * np.exp(log_weight)] for g in functions])
    d = len(functions)
    return Spectra(Chain(d), tuple(range(d)), lines, 0.0, np.ones(d, dtype=np.uint64), ANY)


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
@usually
def test_the_error_that_spectra_foretell_is_that_of_their_lattice(m, seed):
    rates = np.array([1.5, 1, 1, 0.5])
    four = spectra(*(on_cube(lambda x, a=a: a * np.exp(a * x) / np.expm1(a)) for a in rates))
    design = four.design(m)
    sampler = qp.Lattice(4, 8, seed, generating_vector=four.vector(design, m, m) % 2**m, m_max=m)
    f = qp.CustomFun(qp.Uniform(sampler), lambda x: np.exp(x @ rates))
    y = qa.Reweighted(f, four.proposal(design)).f(sampler(2**m), periodization_transform="BAKER")
    error = np.sqrt(np.mean((y.mean(1) * np.prod(rates / np.expm1(rates)) - 1) ** 2))
    # Trials set the level, so the length need only be right to a few doublings.
    assert four.design(m + 3).log_error < np.log(error) < four.design(m - 1).log_error


def test_a_jump_is_told_from_a_kink():
    assert spectra(np.cos, lambda z: np.cos(z) + (z > 0.5) / 100).has_jump
    assert not spectra(np.cos, lambda z: np.maximum(z - 0.5, 0)).has_jump


def test_a_function_of_a_normal_is_not_left_without_a_density():
    """Its lines look smooth under the baker transform, which never comes near a face."""
    assert DENSITIES[spectra(np.cos).design(16).choice[0]][1] > 1


def test_interactions_raise_the_error_that_is_foreseen():
    z, log_weight = nodes()

    def log_error(slopes):
        lines = [(1 + slope * (smooth.ndtr(z) - 1 / 2)) * np.exp(log_weight) for slope in slopes]
        return (
            Spectra(Chain(6), tuple(range(6)), np.array([lines] * 6), 0.0, None, ANY)
            .design(14)
            .log_error
        )

    assert log_error([0.01, -0.01]) > log_error([0.01, 0.01]) + 1
