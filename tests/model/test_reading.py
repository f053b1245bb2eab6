"""Reading QMCPy's objects: the engine must see the very function that QMCPy's `f` computes."""

import numpy as np
import pytest
import qmcpy as qp
from judging import (
    converge,
)
from numpy.testing import assert_allclose, assert_array_equal
from qmcpy.util import ParameterError, ParameterWarning
from scipy import stats
from scipy.special import ndtr, ndtri

import qmcpy_ais as qa
from qmcpy_ais.model.measures import read_measure
from qmcpy_ais.model.reading import read_integrand
from qmcpy_ais.model.samplers import read_sampler
from qmcpy_ais.model.spaces import fold
from qmcpy_ais.proposals import Chain, Normal, Turn

CORRELATION = np.array([[1, 0.6, -0.2], [0.6, 1, 0.1], [-0.2, 0.1, 1]])
COVARIANCE = CORRELATION * np.outer([1, 2, 0.5], [1, 2, 0.5])
LAWS = [stats.expon(), stats.norm(3, 2), stats.beta(2, 5)]
WALK = {"t_final": 2, "initial_value": 3, "drift": 0.4, "diffusion": 0.3}


def net(d=3, **options):
    return qp.DigitalNetB2(d, seed=7, **options)


def uniforms(d, n=32):
    return np.random.default_rng(7).uniform(0.001, 0.999, (n, d))


def read_values(integrand, z):
    problem = read_integrand(integrand)
    x, log_factor = problem.space.points(z)
    values = problem.respond(x, np.ones(problem.outputs, dtype=bool)).values * np.exp(log_factor)
    return values.reshape(*problem.shape, len(z))


def coordinates(measure):
    return qp.CustomFun(measure, lambda x: np.moveaxis(x, -1, 0), (measure.d,))


class Doubled(qp.Gaussian):
    def _transform(self, x):
        return 2 * super()._transform(x)


MEASURES = {
    "uniform": lambda: qp.Uniform(net()),
    "box": lambda: qp.Uniform(net(), [-1, 0, 5], [0, 2, 6]),
    "standard normal": lambda: qp.Gaussian(net()),
    "diagonal": lambda: qp.Gaussian(net(), mean=[1, 2, 3], covariance=[1, 9, 4]),
    "pca": lambda: qp.Gaussian(net(), mean=1, covariance=COVARIANCE),
    "cholesky": lambda: qp.Gaussian(net(), covariance=COVARIANCE, decomp_type="Cholesky"),
    "matern": lambda: qp.MaternGP(net(), np.array([[0.0], [0.3], [1]]), mean=np.ones(3)),
    "brownian cholesky": lambda: qp.BrownianMotion(net(5), decomp_type="Cholesky", **WALK),
    "bridge": lambda: qp.BrownianMotion(net(8), decomp_type="BrownianBridge", **WALK),
    "bridge at own times": lambda: qp.BrownianMotion(
        net(4), decomp_type="BrownianBridge", monitoring_times=[1.5, 0.2, 2, 0.7], **WALK
    ),
    "bridge in input order": lambda: qp.BrownianMotion(
        net(4),
        decomp_type="BrownianBridge",
        monitoring_times=[1.5, 0.2, 2, 0.7],
        bridge_output_order="input",
        **WALK,
    ),
    "geometric cholesky": lambda: qp.GeometricBrownianMotion(
        net(5), decomp_type="Cholesky", **WALK
    ),
    "geometric bridge": lambda: qp.GeometricBrownianMotion(
        net(8), decomp_type="BrownianBridge", **WALK
    ),
    "marginals": lambda: qp.SciPyWrapper(net(), LAWS),
    "one marginal for all": lambda: qp.SciPyWrapper(net(), stats.gamma(2)),
    "scipy normal": lambda: qp.SciPyWrapper(
        net(), stats.multivariate_normal([1, 2, 3], COVARIANCE)
    ),
    "triangular": lambda: qp.Triangular(net(), c=0.3, loc=1, scale=2),
    "kumaraswamy": lambda: qp.Kumaraswamy(net()),
    "bernoulli": lambda: qp.BernoulliCont(net(), 0.3),
    "johnson": lambda: qp.JohnsonsSU(net()),
    "student": lambda: qp.StudentT(net(), np.ones(3), COVARIANCE, 5),
    "triangle": lambda: qp.UniformTriangle(net(2)),
    "atom": lambda: qp.ZeroInflatedExpUniform(net(1)),
    "product": lambda: qp.ProductMeasure(net(), [qp.Gaussian(net(2)), qp.Uniform(net(1), 1, 2)]),
    "gaussian copula": lambda: qp.GaussianCopula(net(), LAWS, CORRELATION),
    "student copula": lambda: qp.StudentTCopula(net(), LAWS, CORRELATION, 4),
    "clayton": lambda: qp.ClaytonCopula(net(), LAWS, 2),
    "frank": lambda: qp.FrankCopula(net(), LAWS, 2),
    "gumbel": lambda: qp.GumbelCopula(net(), LAWS, 2),
    "subclass": lambda: Doubled(net()),
    "lebesgue on a box": lambda: qp.Lebesgue(qp.Uniform(net(), -1, [1, 2, 3])),
    "lebesgue by gaussian": lambda: qp.Lebesgue(qp.Gaussian(net(), 1, COVARIANCE)),
    "lebesgue by marginals": lambda: qp.Lebesgue(qp.SciPyWrapper(net(), LAWS)),
    "lebesgue by copula": lambda: qp.Lebesgue(qp.GaussianCopula(net(), LAWS, CORRELATION)),
    "lebesgue by walk": lambda: qp.Lebesgue(qp.BrownianMotion(net(), decomp_type="Cholesky")),
    "nested gaussian": lambda: qp.Gaussian(qp.Gaussian(net(), 1, 9), covariance=COVARIANCE),
    "nested geometric": lambda: qp.GeometricBrownianMotion(
        qp.GeometricBrownianMotion(net(), drift=1, decomp_type="Cholesky")
    ),
    "nested cube": lambda: qp.Uniform(qp.Kumaraswamy(net())),
    "gaussian by johnson": lambda: qp.Gaussian(qp.JohnsonsSU(net())),
    "three deep": lambda: qp.Lebesgue(qp.Gaussian(qp.Kumaraswamy(net()))),
}


def option(kind, **options):
    return lambda: qp.FinancialOption(
        net(8), kind, strike_price=30, decomp_type="Cholesky", **options
    )


INTEGRANDS = {
    **{kind: option(kind) for kind in ("ASIAN", "EUROPEAN", "BARRIER", "LOOKBACK", "DIGITAL")},
    "geometric put": option("ASIAN", call_put="PUT", asian_mean="GEOMETRIC", interest_rate=0.1),
    "multilevel": option("ASIAN", level=2),
    "keister": lambda: qp.Keister(net()),
    "box integral": lambda: qp.BoxIntegral(net(), s=np.array([[-1, 1], [2, 3]])),
    "genz": lambda: qp.Genz(net(), "CORNER PEAK"),
    "ishigami": lambda: qp.Ishigami(net()),
    "linear": lambda: qp.Linear0(net()),
    "sine": lambda: qp.Sin1d(net(1)),
    "four branch": lambda: qp.FourBranch2d(net(2)),
    "multimodal": lambda: qp.Multimodal2d(net(2)),
    "regression": lambda: qp.BayesianLRCoeffs(net(), uniforms(2, 4), [0, 1, 1, 0]),
    "sensitivity": lambda: qp.SensitivityIndices(qp.Ishigami(net())),
}


@pytest.mark.parametrize("name", MEASURES)
def test_measure_reads_to_the_same_points_and_weights(name):
    integrand = coordinates(MEASURES[name]())
    u = uniforms(integrand.d)
    z = ndtri(u)
    assert_allclose(read_values(integrand, z), integrand.f(u), rtol=1e-8, atol=1e-12)
    assert_allclose(read_values(integrand, z[:1]), integrand.f(u)[:, :1], rtol=1e-8, atol=1e-12)
    assert_array_equal(z, ndtri(u))


@pytest.mark.parametrize("name", INTEGRANDS)
def test_built_in_integrand_reads_to_its_f(name):
    integrand = INTEGRANDS[name]()
    u = uniforms(integrand.d, 256)
    expected = integrand.f(u)
    assert expected.any()
    assert_allclose(read_values(integrand, ndtri(u)), expected, rtol=1e-9, atol=1e-12)


def test_every_measure_of_qmcpy_is_covered():
    kinds = {each for each in vars(qp).values() if isinstance(each, type)}
    measures = {each for each in kinds if issubclass(each, qp.AbstractTrueMeasure)}
    left = {each.__name__ for each in measures - {type(make()) for make in MEASURES.values()}}
    assert all(name.startswith(("Abstract", "AcceptanceRejection")) for name in left), left


def test_a_measure_without_a_transform_is_refused():
    measure = qp.AcceptanceRejection(net(2), lambda x: 2 * x[..., 0], 2, 1)
    with pytest.raises(ParameterError, match="AcceptanceRejection"):
        qa.CubQMCAdaptiveIS(qp.CustomFun(measure, lambda x: x[..., 0])).integrate()


def test_an_overridden_f_is_obeyed():
    class Offset(qp.Keister):
        def f(self, x, *args, **kwargs):
            return super().f(x, *args, **kwargs) + x[..., 0]

    u = uniforms(3)
    assert_allclose(read_values(Offset(net()), ndtri(u)), qp.Keister(net()).f(u) + u[:, 0])


def factor(space, d, logarithm=False):
    x = space.points(np.vstack([np.zeros(d), np.eye(d)]))[0]
    x = np.log(x) if logarithm else x
    return x[0], x[1:] - x[0]


@pytest.mark.parametrize("d", [1, 7, 300])
@pytest.mark.parametrize("kind", [qp.BrownianMotion, qp.GeometricBrownianMotion])
def test_pca_paths_have_the_users_law_and_leading_components(kind, d):
    """An eigenvector's sign is arbitrary, so the points themselves may differ from QMCPy's."""
    measure, geometric = kind(net(d), **WALK), kind is qp.GeometricBrownianMotion
    start, rows = factor(read_measure(measure), d, geometric)
    t = 2 * np.arange(1, d + 1) / d
    covariance = 0.3 * np.minimum.outer(t, t)
    assert_allclose(start, np.log(3) + 0.25 * t if geometric else 3 + 0.4 * t)
    assert_allclose(rows.T @ rows, covariance, atol=1e-12)
    assert_allclose((rows**2).sum(1)[:32], np.linalg.eigvalsh(covariance)[::-1][:32])


@pytest.mark.parametrize("decomp_type", ["Cholesky", "BrownianBridge"])
def test_long_paths_have_the_users_law_and_leading_coordinates(decomp_type):
    measure = qp.BrownianMotion(net(512), decomp_type=decomp_type, **WALK)
    start, rows = factor(read_measure(measure), 512)
    theirs = coordinates(measure).f(ndtr(np.eye(32, 512))).T
    assert_allclose(start + rows[:32], theirs, atol=1e-11)
    assert_allclose(rows.T @ rows, 0.3 * np.minimum.outer(*[measure.time_vec] * 2), atol=1e-12)


def test_nested_paths_have_girsanovs_weight_where_qmcpys_overflows():
    space = read_measure(qp.BrownianMotion(qp.BrownianMotion(net(512), drift=1)))
    x, log_weight = space.points(ndtri(uniforms(512)))
    assert_allclose(log_weight, 0.5 - x[:, -1], atol=1e-8)


@pytest.mark.parametrize("variance", [0.1, 0.5])
def test_a_narrow_nested_gaussian_warns(variance):
    with pytest.warns(ParameterWarning, match="infinite variance"):
        read_measure(qp.Gaussian(qp.Gaussian(net(2), covariance=[1, variance])))


@pytest.mark.parametrize("d", [3, 4, 5, 12])
def test_a_singular_covariance_reads(d):
    with np.errstate(invalid="ignore"):
        _, rows = factor(read_measure(qp.Gaussian(net(d), covariance=np.ones((d, d)))), d)
    assert_allclose(rows.T @ rows, 1)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: qp.AsianOption(qp.BrownianMotion(net(), drift=1)).true_measure, "DriftShifted"),
        (lambda: qp.Gaussian(qp.Gaussian(net(2)), covariance=np.ones((2, 2))), "singular"),
        (lambda: qp.Gaussian(qp.Gaussian(net(3)), covariance=np.ones((3, 3))), "singular"),
        (lambda: qp.Lebesgue(qp.Gaussian(net(2), covariance=np.ones((2, 2)))), "singular"),
        (net, "not a QMCPy true measure"),
    ],
)
def test_measures_that_mean_nothing_are_refused(make, cause):
    with np.errstate(invalid="ignore"), pytest.raises(ParameterError, match=cause):
        read_measure(make())


FAR = np.array([-37, -20, -9, 9, 20, 37.0])


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda s: qp.Gaussian(s, 1, 4), 1 + 2 * FAR),
        (lambda s: qp.GeometricBrownianMotion(s, drift=0.5), np.exp(FAR)),
        (lambda s: qp.SciPyWrapper(s, stats.norm(1, 2)), 1 + 2 * FAR),
        (lambda s: qp.SciPyWrapper(s, stats.lognorm(0.5)), np.exp(FAR / 2)),
        (lambda s: qp.SciPyWrapper(s, stats.expon()), -stats.norm.logsf(FAR)),
        (lambda s: qp.GaussianCopula(s, [stats.expon()], [[1.0]]), -stats.norm.logsf(FAR)),
        (lambda s: qp.Uniform(s, 0, 2), 2 * ndtr(FAR)),
        (lambda s: qp.Uniform(s, -2, 0), -2 * ndtr(-FAR)),
    ],
)
def test_tails_are_exact(make, expected):
    space = read_measure(make(net(1)))
    assert_allclose(space.points(FAR[:, None])[0][:, 0], expected, rtol=1e-12)


@pytest.mark.parametrize("name", MEASURES)
def test_far_points_are_finite_or_marked_as_blurred(name):
    measure = MEASURES[name]()
    space, z = read_measure(measure), np.outer([-12, -7, 0, 7, 12], np.ones(measure.d))
    x, log_factor = space.points(z)
    sound = np.isfinite(x).all(1) & (log_factor < np.inf)
    blurred = np.zeros(len(z), dtype=bool)
    if held := space.held(z):
        blurred[held.rows] = held.blurred | ~held.exact
    assert (sound | blurred).all() and not blurred[2]
    assert not blurred[1:-1].any() or "copula" in name  # correlated normals lie farther out


def test_points_stay_off_the_walls_of_a_box():
    for low, high in ((0, 1), (3, 4)):
        x = read_measure(qp.Uniform(net(1), low, high)).points(np.array([[-50.0], [50]]))[0]
        assert low < x.min() and x.max() < high


@pytest.mark.parametrize("d", [4, 64])
@pytest.mark.parametrize("decomp_type", ["PCA", "Cholesky"])
def test_folding_a_turn_changes_no_point(decomp_type, d):
    space = read_measure(qp.GeometricBrownianMotion(net(d), decomp_type=decomp_type, **WALK))
    proposal, u = Chain.of(Normal(d, loc=0.1), Turn(uniforms(d, 2))), uniforms(d)
    head, _, folded = fold(proposal, space)
    assert_allclose(folded.points(head.sample(u)[0])[0], space.points(proposal.sample(u)[0])[0])


@pytest.mark.parametrize("name", ["cholesky", "brownian cholesky", "bridge", "scipy normal"])
def test_principal_axes_give_the_pca_factor(name):
    measure = MEASURES[name]()
    space = read_measure(measure)
    rows = factor(space, measure.d)[1]
    turned = space.principal_axes(measure.d) @ rows
    assert_allclose(turned @ turned.T, np.diag(np.linalg.eigvalsh(rows.T @ rows)[::-1]), atol=1e-12)


def exponential(sampler):
    """Its integral is (e − 1)^d."""
    return qp.CustomFun(qp.Uniform(sampler), lambda u: np.exp(u.sum(-1)))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (qp.DigitalNetB2, {}),
        (qp.DigitalNetB2, {"replications": 8}),
        (qp.DigitalNetB2, {"replications": 1}),
        (qp.DigitalNetB2, {"randomize": "DS"}),
        (qp.DigitalNetB2, {"randomize": "LMS"}),
        (qp.DigitalNetB2, {"randomize": "NUS"}),
        (qp.DigitalNetB2, {"order": "GRAY", "t": 40}),
        (qp.DigitalNetB2, {"alpha": 2}),
        (qp.DigitalNetB2, {"alpha": 2, "randomize": "NUS"}),
        (qp.DigitalNetB2, {"alpha": 3, "replications": 8}),
        (qp.Lattice, {}),
        (qp.Lattice, {"order": "LINEAR", "replications": 8}),
        (qp.Halton, {}),
        (qp.Halton, {"randomize": "QRNG"}),
        (qp.Faure, {}),
        (qp.Kronecker, {}),
        (qp.Kronecker, {"generating_vector": "RICHTMYER"}),
    ],
    ids=lambda each: getattr(each, "__name__", str(each)),
)
def test_every_sampler_beats_iid_points(kind, options, judge):
    """IID points would need 1.8 million evaluations."""

    def build(seed):
        return exponential(kind(3, seed=seed, **options))

    judge(build, (np.e - 1) ** 3, 2**17, rel_tol=1e-3)


def test_past_a_samplers_largest_n_replications_are_added():
    short = qp.Lattice(2, seed=7, generating_vector=np.array([1, 19], dtype=np.uint64), m_max=6)
    assert read_sampler(short).limit == 64
    wave = qp.CustomFun(qp.Uniform(short), lambda u: np.cos(3 * u.sum(-1)))
    exact = (((np.exp(3j) - 1) / 3j) ** 2).real
    assert converge(wave, exact, rel_tol=3e-4).n > 16 * 64


def test_reading_leaves_the_sampler_as_it_was():
    used, fresh = qp.IIDStdUniform(2, seed=7), qp.IIDStdUniform(2, seed=7)
    qa.CubMCAdaptiveIS(exponential(used), abs_tol=0.1).integrate()
    assert_array_equal(used(4), fresh(4))
