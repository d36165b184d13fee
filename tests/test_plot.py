import io
import sys
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from torchcp import CGTF, CP, PARAFAC2, Graph, Labels, Observations, Tucker, plot


@pytest.fixture
def ax():
    return Figure().subplots()


def test_factors_show_the_strongest_components_against_labels():
    model = CP.from_factors([[[1.0, 0, 30], [0, 0, 40]], np.arange(60.0).reshape(20, 3)])
    model.labels = Labels([["$a_$", "b"], np.arange(20).astype("M8[D]")], ["$shop_$", "day"])
    axes = Figure().subplots(1, 2)
    plot.factors(model, components=2, axes=axes).savefig(
        io.BytesIO()
    )  # which would fail on $a_$ as a formula
    assert [bar.get_height() for bar in axes[0].patches] == pytest.approx([0.6, 0.8, 1, 0])
    assert [text.get_text() for text in axes[0].get_xticklabels()] == ["$a_$", "b"]
    assert axes[1].get_xticklabels()[1].get_text() == "1970-01-05"
    assert [text.get_text() for text in axes[1].get_legend().texts] == ["2: 98%", "0: 2%"]


def test_float_labels_are_short_and_exact_enough():
    model = CP.from_factors([np.ones((2, 1)), np.ones((8, 1))])
    model.labels = Labels([[1 / 3, 2019.0], 1000 + np.arange(8) / 4])
    axes = Figure().subplots(1, 2)
    plot.factors(model, axes=axes)
    ticks = [[text.get_text() for text in ax.get_xticklabels()] for ax in axes]
    assert ticks == [["0.3333", "2019"], ["1000", "1000.5", "1001", "1001.5"]]
    assert (len(axes[0].patches), len(axes[1].patches)) == (2, 0)


def test_convergence_opens_a_figure_when_given_none():
    matplotlib.use("agg")
    figure = plot.convergence(SimpleNamespace(history=[100.0, 2.0, 1.0]))
    sys.modules["matplotlib.pyplot"].close(figure)
    assert (figure.axes[0].lines[0].get_ydata().tolist(), figure.axes[0].get_yscale()) == ([100, 2, 1], "log")


def test_the_rank_curve_is_in_order_of_rank(ax):
    plot.rank_curve(SimpleNamespace(rank=2, ranks=[1, 4, 2], errors=[3.0, 2.0, 1.0], stability=None), ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[1, 3], [2, 1], [4, 2]]
    assert ax.lines[1].get_xdata()[0] == 2


def test_predictions_state_their_error(ax):
    held_out = Observations([[0, 0], [1, 0]], [4.0, 6.0], (2, 1))
    plot.predictions(held_out, CP.from_factors([[[1.0], [2.0]], [[1.0]]]), ax=ax)
    assert ax.get_title() == f"RMSE {np.sqrt(12.5):.3g} on 2 entries"
    assert sorted(ax.collections[0].get_offsets().tolist()) == [[4, 1], [6, 2]]
    with pytest.raises(ValueError, match="2 true values but 1"):
        plot.predictions([1, 2], [1], ax=ax)


def test_the_missing_pattern_is_the_share_known(ax):
    known = np.random.default_rng(0).random((4, 5, 6)) < 0.5
    plot.missing_pattern(Observations.from_dense(np.ones(known.shape), known), (2, 0), ax=ax)
    np.testing.assert_allclose(ax.images[0].get_array(), 100 * known.mean(1).T)


def test_a_huge_pattern_is_binned(ax):
    plot.missing_pattern(Observations([[0, 0], [10**9 - 1, 2]], [1.0, 1.0], (10**9, 3)), ax=ax)
    assert np.argwhere(ax.images[0].get_array()).tolist() == [[0, 0], [249, 2]]


def test_communities_are_blocks(ax):
    model = CGTF((4, 2), 2, graph_modes=(0,), device="cpu")
    model.factors[0].detach().copy_(torch.eye(2, device="cpu").repeat(2, 1))
    plot.communities(Graph.from_edges([[0, 2], [1, 3]], 4), model, ax=ax)
    assert np.argwhere(ax.images[0].get_array()).tolist() == [[0, 1], [1, 0], [2, 3], [3, 2]]


def test_an_absent_matplotlib_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.convergence([1.0])


def test_factors_draws_intervals_and_marks_unstable_components():
    model = CP.from_factors([[[3.0, 1.0], [4.0, 0.0]], np.ones((16, 2))])
    low, high = ([factor.detach() + step for factor in model.factors] for step in (-1, 1))
    bars, lines = plot.factors(model, intervals=(low, high), stability=[0.95, 0.5]).axes
    np.testing.assert_allclose(bars.collections[0].get_segments()[0][:, 1], [2 / 5, 4 / 5])
    assert set(lines.collections[0].get_paths()[0].vertices[:, 1]) == {0, 0.5}
    assert [line.get_linestyle() for line in lines.lines[:2]] == ["-", "--"]
    assert [text.get_text() for text in lines.get_legend().texts] == ["0: 83%", "1: 17%, unstable"]
    with pytest.raises(ValueError, match="each component"):
        plot.factors(model, stability=[1.0])
    with pytest.raises(ValueError, match="pair of lists"):
        plot.factors(model, intervals=(low[:1], high[:1]))


def test_factors_draws_tucker_and_parafac2_models():
    axes = plot.factors(Tucker((20, 15, 10), (2, 3, 1))).axes
    assert [len(ax.get_legend().texts) for ax in axes] == [2, 3, 1]
    model = PARAFAC2((4, 15, 10), 2)
    model.projections.detach()[0, 9:] = 0
    lengths = [len(line.get_ydata()) for line in plot.factors(model).axes[1].lines[:-1]]
    assert lengths == [9, 15, 15, 15] * 2
