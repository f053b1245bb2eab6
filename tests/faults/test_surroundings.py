"""The package among others: code pages, tqdm, Matplotlib, threads, and the next QMCPy."""

import ast
import threading
import warnings
from functools import partialmethod
from pathlib import Path

import numpy as np
import pytest
import qmcpy as qp
import tqdm
from judging import (
    usually,
)
from matplotlib.figure import Figure
from ordinary import assert_right, iid, net, solve
from qmcpy.util import ParameterError
from qmcpy.util.mlmc_test import mlmc_test
from scipy import stats
from scipy.special import ndtr, ndtri

import qmcpy_ais as qa


@usually
def test_a_result_prints_in_any_code_page(seed):
    data = solve(qp.FinancialOption(net(32, seed)), rel_tol=1e-4)
    assert "->" in str(data.proposal)
    assert f"{data}{data.summary()}{data.history}".isascii()


def test_every_message_prints_in_any_code_page():
    """Docstrings and the labels of plots are not printed."""
    found = []
    for path in Path(qa.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = [n.value for n in nodes if isinstance(n, ast.Constant) and n not in docstrings]
        found += [text for text in texts if not str(text).isascii() and path.parent.name != "plots"]
    assert found == []


def test_a_run_goes_on_when_tqdm_is_switched_off(monkeypatch, capsys):
    """TQDM_DISABLE=1 sets this default."""
    monkeypatch.setattr(tqdm.tqdm, "__init__", partialmethod(tqdm.tqdm.__init__, disable=True))
    assert_right(qp.Keister(net(2)), qp.Keister.get_exact_value(2), abs_tol=0.01, progress=True)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("plot", [qa.plots.convergence, qa.plots.parameter])
@pytest.mark.parametrize("order", [1, -1])
def test_a_second_run_on_the_same_axes_leaves_the_first_in_view(plot, order):
    ax = Figure().subplots()
    runs = [
        solve(qp.Keister(net(3)), abs_tol=1e-4),
        solve(qp.Keister(net(3)), n_init=64, abs_tol=1),
    ]
    for data in runs[::order]:
        plot(data, ax)
    low, high = ax.get_xlim()
    assert low <= runs[1].history.n_total.min() < runs[0].history.n_total.max() <= high


def test_checking_a_law_silences_no_other_thread():
    caught = []

    def warn():
        try:
            warnings.warn("from another thread", stacklevel=1)
        except UserWarning as error:
            caught.append(error)

    class Talkative:
        def ppf(self, q):
            if checking:
                warnings.warn("from the law", stacklevel=1)
                (thread := threading.Thread(target=warn)).start()
                thread.join()
            return ndtri(q)

    checking = False
    measure = qp.SciPyWrapper(net(1), [Talkative()])
    checking = True
    qa.RareEvent(measure, lambda x: 3 - x[:, 0])
    assert caught
    with pytest.raises(UserWarning, match="afterwards"):
        warnings.warn("afterwards", stacklevel=1)


def test_mlmc_test_is_told_why_a_wrapper_has_no_levels():
    wrapped = qa.PowerTransformed(qp.FinancialOption(iid(2)), 1)
    with pytest.raises(ParameterError, match="levels"):
        mlmc_test(wrapped, n=200, l=3, rmse_tols=np.array([0.1]))


class Explicit(qp.AbstractTrueMeasure):
    """It is its own `transform` and maps as its proposal does. Only `f` adds the weights."""

    def __init__(self, target, proposal):
        self.target, self.proposal, self.transform = target, proposal, self
        self.d, self.discrete_distrib = proposal.d, proposal.discrete_distrib
        self.domain, self.range = proposal.domain, proposal.range
        super().__init__()

    def _jacobian_transform_r(self, x, return_weights):
        return self.proposal._jacobian_transform_r(x, return_weights)


class TwoHumps(qp.AbstractTrueMeasure):
    """One coordinate, from a sampler of two: the first picks the component."""

    def __init__(self, sampler):
        self.domain, self.range = np.array([[0, 1]]), np.array([[-np.inf, np.inf]])
        self._parse_sampler(sampler)
        self.d = 1
        super().__init__()

    def _transform(self, u):
        return ndtri(u[..., 1:]) + np.where(u[..., :1] < 0.3, -2, 2)


class TestTheNextQMCPy:
    """These stand in for QMCPy after its pull requests 609 and 615, where nesting composes."""

    @pytest.fixture(autouse=True)
    def _next_f(self, monkeypatch):
        def f(self, x, *args, **keywords):
            if isinstance(measure := self.true_measure, Explicit):
                points, jacobian = measure._jacobian_transform_r(x, True)
                return self.g(points) * measure.target._weight(points) * jacobian
            return self.g(measure._jacobian_transform_r(x, False))

        monkeypatch.setattr(qp.AbstractIntegrand, "f", f)

    def test_its_importance_sampling_keeps_its_weights(self):
        measure = Explicit(qp.Gaussian(sampler := net(1)), qp.Gaussian(sampler, mean=3))
        assert_right(qp.CustomFun(measure, lambda x: x[..., 0] > 3), ndtr(-3), rel_tol=0.01)
        assert_right(qa.RareEvent(measure, lambda x: 3 - x[:, 0]), ndtr(-3), rel_tol=0.01)

    def test_a_nested_measure_is_a_composition(self):
        measure = qp.Uniform(qp.Kumaraswamy(net(1), 3, 1))
        assert_right(qp.CustomFun(measure, lambda x: x[..., 0]), 3 / 4, rel_tol=0.01)

    def test_plain_measures_keep_their_tails(self):
        event = qa.RareEvent(qp.SciPyWrapper(net(1), [stats.expon()]), lambda x: 100 - x[:, 0])
        assert_right(event, np.exp(-100), rel_tol=0.01)

    @pytest.mark.parametrize(
        ("measure", "cause"),
        [
            (lambda: TwoHumps(net(2)), "1 coordinates from 2"),
            (lambda: qp.Uniform(qa.PowerMeasure(net(1), 1)), "drops the weights"),
            (lambda: qp.Gaussian(qp.Gaussian(net(1), mean=3)), "domain must match"),
        ],
    )
    def test_what_would_be_wrong_is_refused(self, measure, cause):
        with pytest.raises(ParameterError, match=cause):
            solve(qa.RareEvent(measure(), lambda x: 6 - x[:, 0]))
