"""The kernels against SciPy, NumPy and QMCPy's own points."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import ndtri

import qmcpy_ais
from qmcpy_ais.kernels import points
from qmcpy_ais.kernels.elementary import exponentiate
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.model.samplers import read_sampler

SEED = np.random.SeedSequence(7)
SAMPLERS = {
    "sobol": lambda d: qp.DigitalNetB2(d, seed=7),
    "shifted sobol": lambda d: qp.DigitalNetB2(d, seed=7, randomize="DS"),
    "higher order": lambda d: qp.DigitalNetB2(d, seed=7, alpha=2),
    "lattice": lambda d: qp.Lattice(d, seed=7),
    "halton": lambda d: qp.Halton(d, seed=7),
    "kronecker": lambda d: qp.Kronecker(d, seed=7),
    "iid": lambda d: qp.IIDStdUniform(d, seed=7),
}
STREAMS = {name: read_sampler(make(3)) for name, make in SAMPLERS.items()}


def draw(stream, copies, index, periodic=()):
    return stream.uniforms(SEED, copies, index, frozenset(periodic))


def around(*values):
    return np.concatenate([np.nextafter(values, 0), values, np.nextafter(values, 1)])


@pytest.mark.parametrize(
    "u",
    [
        np.random.default_rng(7).random(100_001),
        np.logspace(-300, -1, 50_000),
        1 - np.logspace(-15.9, -1, 20_000),
        0.5 + np.logspace(-16, -1, 1000) * [[-1], [1]],
        around(0.075, 0.925, np.exp(-25), 1 - np.exp(-25), 0.5, 0.5**4.5, 0.0625),
    ],
    ids=["uniform", "lower tail", "upper tail", "centre", "seams"],
)
def test_quantile_matches_scipy(u):
    assert_allclose(normal_quantile(u), ndtri(u), rtol=1e-14, atol=0)


def test_quantile_is_finite_and_ordered_at_the_ends():
    z = normal_quantile(np.array([0, 1e-300, 0.5, 1 - 2.0**-53, 1]))
    assert np.isfinite(z).all() and (np.diff(z) > 0).all()


@given(st.integers(0, 3000), st.integers(0, 3000))
def test_quantile_of_a_slice_has_the_same_bits(start, stop):
    u = np.random.default_rng(7).random(3000) ** 3
    assert_array_equal(normal_quantile(u[start:stop]), normal_quantile(u)[start:stop])


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, lambda u: u[:, :3]])
def test_quantile_takes_any_layout(layout, overwrite):
    u = layout(np.random.default_rng(7).random((50, 4)))
    before = u.copy()
    assert_allclose(normal_quantile(u, overwrite=overwrite), ndtri(before), rtol=1e-14)
    assert overwrite or (u == before).all()


def test_exponential_matches_numpy():
    x = np.r_[np.linspace(-708, 709.78, 200_001), np.random.default_rng(7).normal(size=10_000)]
    expected = np.exp(x)
    exponentiate(x)
    assert_allclose(x, expected, rtol=4.5e-16)


def test_exponential_at_the_ends():
    x = np.array(
        [0, -0.0, 1e-300, 709.79, 1e300, np.inf, -720, -745, -746, -1e300, -np.inf, np.nan]
    )
    with np.errstate(over="ignore"):
        expected = np.exp(x)
    exponentiate(x)
    assert_allclose(x, expected, rtol=0, atol=5e-324)


@pytest.mark.parametrize("dimension", [1, 70, [5, 0, 9]], ids=str)
def test_net_points_are_qmcpys(dimension):
    columns = read_sampler(qp.DigitalNetB2(dimension, seed=7)).columns[0]
    plain = qp.DigitalNetB2(dimension, randomize="FALSE", order="GRAY")
    for start in (0, 77, 2**31 + 5):
        ours = np.empty((300, plain.d))
        points.net_points(columns, np.zeros(plain.d, np.uint64), start, ours)
        assert_array_equal(ours - 2.0**-53, plain(n_min=start, n_max=start + 300, warn=False))


@pytest.mark.parametrize("start", [0, 256, 2**19])
def test_lattice_points_are_qmcpys(start):
    plain = qp.Lattice(5, randomize="FALSE")
    ours = draw(read_sampler(qp.Lattice(5)), range(1), range(start, start + 256), range(5))[0]
    theirs = plain(n_min=start, n_max=2 * start or 256, warn=False)[:256]
    assert_allclose((ours - ours[0]) % 1, (theirs - theirs[0]) % 1, rtol=0, atol=1e-15)


def test_kronecker_points_are_qmcpys():
    ours = draw(STREAMS["kronecker"], range(1), range(500), range(3))[0]
    theirs = SAMPLERS["kronecker"](3)(500)
    assert_allclose((ours - ours[0]) % 1, (theirs - theirs[0]) % 1, rtol=0, atol=1e-12)


def test_halton_points_are_qmcpys():
    ours = np.empty((500, 4))
    points.halton_points(np.array([2, 3, 5, 7]), np.zeros((66, 4), np.uint64), 123, ours)
    theirs = qp.Halton(4, randomize="FALSE")(n_min=123, n_max=623, warn=False)
    assert_allclose(ours, theirs, rtol=0, atol=1e-15)


def test_lattice_folds_all_but_periodic_coordinates():
    plain, folded = (
        draw(STREAMS["lattice"], range(2), range(64), each) for each in (range(3), [1])
    )
    expected = np.where([False, True, False], plain, 1 - abs(2 * plain - 1))
    assert_allclose(folded, expected, rtol=0, atol=1e-15)


@pytest.mark.parametrize("first", range(9))
def test_scrambled_net_has_one_point_in_each_box(first):
    sides = [2**first, 2 ** (8 - first)]
    for u in draw(STREAMS["sobol"], range(3), range(256, 512)):
        assert len(np.unique((u[:, :2] * sides).astype(int), axis=0)) == 256


def test_scrambled_halton_has_one_point_in_each_box():
    for u in draw(STREAMS["halton"], range(3), range(180)):
        assert len(np.unique((u * [4, 9, 5]).astype(int), axis=0)) == 180


def test_scramble_gains_half_an_order_over_a_shift():
    """For f(u) = u the variance is 1/(12 n³) when scrambled, and 1/(12 n²) when only shifted."""
    n = 16
    for name, power in (("sobol", 3), ("shifted sobol", 2)):
        means = draw(STREAMS[name], range(4000), range(n)).mean(1)
        assert np.mean((means - 0.5) ** 2) * 12 * n**power == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("name", sorted(set(STREAMS) - {"iid"}))
def test_one_point_is_uniform_over_randomizations(name):
    """Six Kolmogorov tests, each at 1e-5; a product tests that coordinates are independent."""
    u = draw(STREAMS[name], range(3000), range(5, 6))[:, 0]
    assert u.min() > 0 and u.max() < 1
    assert stats.kstest(-np.log(u).sum(1), stats.gamma(3).cdf).pvalue > 1e-5


@pytest.mark.parametrize("name", STREAMS)
@given(copy=st.integers(0, 3), start=st.integers(0, 299), size=st.integers(1, 200))
def test_any_part_can_be_made_alone(name, copy, start, size):
    copy = 0 if name == "iid" else copy
    whole = draw(STREAMS[name], range(4), range(500))
    part = draw(STREAMS[name], range(copy, copy + 1), range(start, start + size))
    assert_array_equal(part[0], whole[copy, start : start + size])


# Root may write anywhere, so the child sees the disk as any other user would.
_READ_ONLY_RUN = """
import os, numpy as np, numba, qmcpy_ais

def refuse(event, arguments):
    writes = event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR))
    if writes:
        raise PermissionError(13, "read-only", arguments[0])

if os.geteuid() == 0:
    os.sys.addaudithook(refuse)
from qmcpy_ais.kernels import normal
print(normal.__file__, normal.normal_quantile(np.array([0.975]))[0], sep="\\n")
"""


@pytest.mark.skipif(os.name != "posix", reason="uses POSIX permissions")
def test_read_only_install_with_no_home(tmp_path):
    source, package = Path(qmcpy_ais.__file__).parent, tmp_path / "qmcpy_ais"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(source / "kernels", package / "kernels", ignore=ignore)
    shutil.copy(source / "arrays.py", package)
    (package / "__init__.py").touch()
    folders = [tmp_path, package, package / "kernels"]
    variables = {"HOME": str(tmp_path), "PYTHONPATH": str(tmp_path)}
    try:
        for folder in folders:
            folder.chmod(0o555)
        command = [sys.executable, "-B", "-W", "error", "-c", _READ_ONLY_RUN]
        output = subprocess.check_output(command, cwd=tmp_path, env=variables, text=True)
    finally:
        for folder in folders:
            folder.chmod(0o755)
    where, value = output.splitlines()
    assert Path(where).is_relative_to(package.resolve())
    assert float(value) == pytest.approx(ndtri(0.975), rel=1e-14)
    assert not list(tmp_path.rglob("*.nb[ic]"))
