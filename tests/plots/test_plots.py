"""What the plots draw."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import qmcpy as qp
from matplotlib.figure import Figure
from qmcpy.util import CubatureWarning, MaxSamplesWarning, ParameterError

import qmcpy_ais as qa
from qmcpy_ais import plots
from qmcpy_ais.proposals import Chain, Mixture, Normal, Turn


def net(d):
    return qp.DigitalNetB2(d, seed=7)


def solve(integrand, *args, **options):
    return qa.CubQMCAdaptiveIS(integrand, *args, **options).integrate()[1]


def cube(g, shape=()):
    return qp.CustomFun(qp.Uniform(net(2)), g, shape)


def axes(count=1):
    return Figure(figsize=(5 * count, 3.6), layout="constrained").subplots(1, count)


def drawn(ax):
    handles, labels = ax.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def points(ax):
    return np.asarray(drawn(ax)["proposal's points"].get_offsets())


def rates(ax, label="mean drift"):
    return drawn(ax)[label].get_data().values


@pytest.fixture(scope="module")
def option():
    return solve(qp.FinancialOption(net(8)), 2e-4, family="shift")


def test_convergence_draws_the_history_and_the_tolerance(option):
    left, right = option.plot(axes(2))
    history = option.history
    assert np.array_equal(drawn(left)["estimate"].get_xydata(), history[["n_total", "solution"]])
    band = drawn(left)["99% interval"].get_paths()[0].vertices[:, 1]
    assert set(band) == {*history.bound_low, *history.bound_high}
    assert np.allclose(drawn(right)["99% error bar"].get_ydata(), history.error)
    assert set(drawn(right)["tolerance"].get_ydata()) == {2e-4}
    assert len(drawn(right)["new proposal"].get_xdata()) == history.stage.nunique() - 1
    assert (right.get_xscale(), right.get_yscale()) == ("log", "log")


def test_one_axes_gets_the_error_and_none_gets_a_new_figure(option):
    ax = axes()
    assert option.plot(ax) is ax and ax.get_ylabel() == "error"
    left, right = option.plot()
    plt.close(left.figure)
    assert left.figure.axes == [left, right]


def test_of_several_solutions_the_worst_is_drawn_unless_one_is_named():
    both = cube(lambda x: [[1e6 * x[:, 0], x.sum(1) > 1.3]], (1, 2))
    data = solve(both, rel_tol=0.01, alpha=0.05)
    for output, index in ((None, 1), (0, 0)):
        left, right = plots.convergence(data, axes(2), output=output)
        assert left.get_ylabel() == f"estimate of solution[0, {index}]"
        assert drawn(left)["estimate"].get_ydata()[-1] == data.solution[0, index]
        assert drawn(right)["tolerance"].get_ydata()[0] == 0.01 * data.solution[0, index]
        assert "95% error bar" in drawn(right)


def test_a_run_that_spends_a_budget_has_no_tolerance():
    data = solve(cube(lambda x: x.prod(1)), 0, 0, n_limit=2**12)
    assert set(drawn(data.plot(axes()))) - {"new proposal"} == {"99% error bar"}


def test_zeros_get_no_error_bar():
    with pytest.warns(CubatureWarning):
        left, right = solve(cube(lambda x: 0 * x[:, 0]), n_limit=2**13).plot(axes(2))
    assert list(drawn(left)) == ["estimate"] and not right.lines
    assert "only zeros" in right.texts[0].get_text()


def test_a_run_that_was_cut_short_ends_above_its_tolerance():
    with pytest.warns(MaxSamplesWarning):
        ax = solve(cube(lambda x: x.prod(1)), 1e-9, n_limit=200).plot(axes())
    assert drawn(ax)["99% error bar"].get_ydata()[-1] > 1e-9 > ax.get_ylim()[0]


def test_a_run_without_a_block_says_so():
    def interrupted(x):
        raise KeyboardInterrupt

    with pytest.warns(CubatureWarning, match="Interrupted"):
        data = solve(cube(interrupted))
    for ax in (*data.plot(axes(2)), plots.parameter(data, axes())):
        assert not ax.lines and ax.texts[0].get_text().endswith("yet")
        ax.figure.draw_without_rendering()


def test_parameter_draws_the_largest_components_and_a_band(option):
    shown, path = drawn(plots.parameter(option, axes())), np.stack(option.history.parameter)
    largest = np.argsort(-abs(path[-1]))[:4]
    assert set(shown) == {*(f"θ[{j}]" for j in largest), "the other 4"}
    assert all(np.array_equal(shown[f"θ[{j}]"].get_ydata(), path[:, j]) for j in largest)


@pytest.mark.parametrize("d", [3, 300])
def test_proposal_finds_a_shift_and_a_narrow_direction_behind_a_turn(d):
    loc, scale = np.zeros(d), np.ones(d)
    loc[0], scale[1] = 4, 0.2
    turn = Turn(np.random.default_rng(7).normal(size=(2, d)))
    z = points(plots.proposal(Chain.of(Normal(d, loc=loc, scale=scale), turn), axes()))
    assert z.mean(0) == pytest.approx([4, 0], abs=0.05)
    assert z.std(0) == pytest.approx([1, 0.2], abs=0.06)


def test_proposal_separates_components_whose_mean_is_zero():
    mixture = Mixture((Normal(16, loc=1.5), Normal(16, loc=-1.5)), [1, 1])
    along = points(plots.proposal(mixture, axes()))[:, 0]
    assert abs(along).mean() == pytest.approx(6, abs=0.05) and np.mean(along > 0) == 0.5


def test_in_two_dimensions_the_axes_stay_and_the_discs_hold_their_mass():
    ax = plots.proposal(Normal(2, loc=[-1, 3]), axes())
    assert points(ax).mean(0) == pytest.approx([-1, 3], abs=0.02)
    disc, nominal = drawn(ax)["50% of the nominal law"], qp.Gaussian(net(2))(2**12)
    assert disc.get_path().contains_points(nominal).mean() == pytest.approx(0.5, abs=0.01)


def test_in_one_dimension_the_proposal_is_a_histogram():
    heights, edges, _ = drawn(plots.proposal(Normal(1, loc=5), axes()))[
        "proposal's points"
    ].get_data()
    assert heights @ np.diff(edges**2) / 2 == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize("d", [8, 512])
@pytest.mark.parametrize("decomp_type", ["PCA", "Cholesky", "BrownianBridge"])
@pytest.mark.parametrize("motion", [qp.BrownianMotion, qp.GeometricBrownianMotion])
def test_drift_gives_back_the_drift_that_was_put_in(motion, decomp_type, d):
    measure = motion(net(d), t_final=2, drift=0.3, diffusion=0.25, decomp_type=decomp_type)
    shifted = qa.DriftShifted(qp.CustomFun(measure, lambda x: x[..., -1]), lambda t: 3 - t)
    values, edges, _ = drawn(plots.drift(shifted, axes()))["mean drift"].get_data()
    assert np.allclose(edges, np.linspace(0, 2, d + 1))
    assert np.allclose(values, 3 - (edges[1:] + edges[:-1]) / 2)


def test_the_drift_of_a_run_is_the_known_optimum_in_the_order_of_time():
    """For exp(W(1/2)), a drift of 1 up to that time leaves no variance."""
    order = {"monitoring_times": [0.9, 0.1, 0.5, 0.3], "bridge_output_order": "input"}
    bridge = qp.BrownianMotion(net(4), decomp_type="BrownianBridge", **order)
    growth = qp.CustomFun(bridge, lambda w: np.exp(w[:, 2]))
    data = solve(growth, 0, 0, n_limit=2**14, family="shift")
    assert rates(plots.drift(data, axes())) == pytest.approx([1, 1, 1, 0], abs=0.05)


def test_opposite_drifts_do_not_cancel():
    end = qp.CustomFun(qp.BrownianMotion(net(4), decomp_type="Cholesky"), lambda w: w[..., -1])
    mixture = Mixture((Normal(4, loc=1), Normal(4, loc=-1)), [1, 3])
    ax = plots.drift(qa.Reweighted(end, mixture), axes())
    assert np.allclose(rates(ax, "75% of the paths"), -2)
    assert np.allclose(rates(ax, "25% of the paths"), 2)


@pytest.mark.parametrize("d", [1, 3])
def test_periodization_keeps_the_area_and_joins_the_ends(d):
    outputs = qp.CustomFun(qp.Uniform(net(d)), lambda x: [x[..., 0], np.exp(x.sum(-1))], (2,))
    shown = drawn(
        plots.periodization(qa.Periodized(outputs, "sine", dims=[d - 1]), axes(), output=1)
    )
    (u, before), after = shown["before"].get_data(), shown["after"].get_ydata()
    assert before == pytest.approx(np.exp(u) * (np.e - 1) ** (d - 1), rel=0.01)
    assert after.mean() == pytest.approx((np.e - 1) ** d, rel=0.01)
    assert abs(after[[0, -1]]).max() < 1e-3


def test_axes_are_labelled_and_legends_lie_above_all_that_is_drawn(option):
    sine = qa.Periodized(qp.Keister(qp.Lattice(1, seed=7)), "sine")
    others = [plot(option, axes()) for plot in (plots.parameter, plots.proposal, plots.drift)]
    for ax in (*option.plot(axes(2)), *others, plots.periodization(sine, axes())):
        ax.figure.draw_without_rendering()
        top = ax.transData.transform(ax.dataLim.max)[1]
        assert ax.get_xlabel() and ax.get_ylabel()
        assert ax.get_legend().get_window_extent().y0 > top


@pytest.mark.parametrize(
    ("draw", "cure"),
    [
        (lambda data: plots.convergence((data.solution, data)), "solution, data ="),
        (lambda data: plots.convergence(data, Figure()), "plt.subplots"),
        (lambda data: plots.convergence(data, output=1), "at most 0"),
        (lambda data: plots.parameter(data, axes(2)), "one Matplotlib Axes"),
        (lambda data: plots.proposal(data.integrand), "qa.tune"),
        (lambda data: plots.drift(data.proposal), "qa.tune"),
        (lambda data: plots.drift(solve(qp.Keister(net(2)))), "plots.proposal"),
        (lambda data: plots.periodization(data.integrand), "qa.Periodized"),
    ],
)
def test_the_wrong_argument_gets_its_cure_and_opens_no_figure(option, draw, cure):
    before = plt.get_fignums()
    with pytest.raises(ParameterError, match=cure):
        draw(option)
    assert plt.get_fignums() == before


def test_importing_the_plots_does_not_import_matplotlib():
    code = "import sys, qmcpy_ais.plots; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


def test_a_corner_plot_shows_the_draws_of_the_chosen_inputs():
    mean = np.array([10.0, 20, 30])
    model = qa.Posterior(qp.DigitalNetB2(3, seed=7), lambda x: -((x - mean) ** 2).sum(1) / 2)
    data = qa.CubQMCAdaptiveIS(model, abs_tol=0.05).integrate()[1]
    grid = qa.plots.corner(data, dims=[2, 0], names="abc", n=500)
    assert (grid[1, 0].get_xlabel(), grid[1, 0].get_ylabel()) == ("c", "a")
    assert (grid[1, 0].lines[0].get_xydata() == data.draws(500)[:, [2, 0]]).all()
    assert grid[0, 0].lines[1].get_xdata()[0] == pytest.approx(30, abs=0.2)
    assert not grid[0, 1].axison
    assert qa.plots.corner(data, grid, dims=[0, 1], n=50)[0, 0] is grid[0, 0]
    for options, cause in [
        ({"ax": grid}, "3 by 3"),
        ({"dims": [3]}, "dims"),
        ({"names": "a"}, "3"),
    ]:
        with pytest.raises(ParameterError, match=cause):
            qa.plots.corner(data, **options)
