import copy

import numpy as np
import pandas as pd
import pytest
import torch

import torchcp
from torchcp import CGTF, CP, CPAL1, DataWarning, Graph, Labels, Observations, losses
from torchcp.recommend import fold_in, top_k

SHAPE, RANK, NEW = (12, 10, 4), 3, 4
COSTS = {
    "WeightedLSLoss": ({}, lambda p, y: (p - y) ** 2 / 2),
    "ImplicitLoss": ({"absent_weight": 0.2}, lambda p, y: (p - y) ** 2 / 2),
    "SmoothedL1Loss": ({"eps": 0.01}, lambda p, y: ((p - y) ** 2 + 0.01).sqrt()),
    "HuberLoss": ({"delta": 0.3}, lambda p, y: torch.nn.functional.huber_loss(p, y, "none", 0.3)),
    "CauchyLoss": ({"scale": 0.5}, lambda p, y: 0.125 * (1 + 4 * (p - y) ** 2).log()),
    "PoissonLoss": ({}, lambda p, y: p.exp() - y * p),
    "BernoulliLoss": ({}, lambda p, y: (1 + p.exp()).log() - y * p),
}


def fitted(kind=CP, loss="WeightedLSLoss", penalty=None, **options):
    """A random model with the settings that a fit would leave."""
    model, random = kind(SHAPE, RANK, dtype=torch.float64, device="cpu", **options), np.random.default_rng(0)
    for parameter in model.parameters():
        parameter.detach().copy_(torch.from_numpy(np.asarray(random.random(parameter.shape))))
    defaults = {"ridge": 0.4, "bias_ridge": {"0": 2.0}, "ridge_power": 0.5, "smooth": {}, "context": {}}
    model.fit_settings = {
        "penalty": {**defaults, **(penalty or {})},
        "loss": {"kind": loss, **COSTS[loss][0]},
        "mean_counts": [20.0, 24.0, 60.0],
        "graph_strengths": {"0": 1.5, "1": 0.7} if kind is CGTF else {},
    }
    return model


def newcomers(mode, empty=()):
    """Weighted entries of old and new slices, between 0 and 1."""
    random, shape = np.random.default_rng(1), list(SHAPE)
    shape[mode] += NEW
    known = random.random(shape) < 0.25
    np.moveaxis(known, mode, 0)[list(empty)] = False
    return Observations.from_dense(random.random(shape), known, weights=0.5 + random.random(shape))


def dense_objective(model, data, mode, graph):
    """The terms of the fit's objective that hold the rows of one mode."""
    settings, key = model.fit_settings, str(mode)
    penalty, rows = settings["penalty"], model.factors[mode]
    weights, values = (
        rows.new_full(model.shape, settings["loss"].get("absent_weight", 0)),
        rows.new_zeros(model.shape),
    )
    if data is not None:
        weights[*data.indices.T], values[*data.indices.T] = data.weights, data.values
    output = torch.einsum("ir,jr,kr->ijk", *model.factors)
    if model.bias:
        a, b, c = model.biases
        output = output + a[:, None, None] + b[:, None] + c + model.offset
    total = (weights * COSTS[settings["loss"]["kind"]][1](output, values)).sum()

    counts, smooth = (values != 0).movedim(mode, 0).sum((1, 2)).clamp(min=1), penalty["smooth"].get(key, 0)
    ridge, shares = penalty["ridge"], (counts / settings["mean_counts"][mode]) ** penalty["ridge_power"]
    sizes = (shares[:, None] * rows**2).sum()
    if key in penalty["context"]:
        ridge, sizes = penalty["context"][key], ((rows - 1) ** 2).sum()
    total = total + ridge / 2 * (sizes + smooth * (rows.diff(dim=0) ** 2).sum())
    if model.bias:
        bias, strength = model.biases[mode], penalty["bias_ridge"].get(key, penalty["ridge"])
        total = total + strength / 2 * ((bias**2).sum() + smooth * (bias.diff() ** 2).sum())
    if graph is not None:
        links = graph.to_dense()
        errors = (links.nan_to_num() - rows * model.graph_weights[key] @ rows.T)[~links.isnan()]
        total = total + settings["graph_strengths"][key] / 2 * (errors**2).sum()
    return total


def assert_folds_in(model, data, mode, graph=None):
    """The new rows are a minimum of the dense objective, and all else keeps its bits."""
    before = copy.deepcopy(model.state_dict())
    larger = fold_in(model, data, mode, graphs=None if graph is None else {mode: graph})
    assert type(larger) is type(model) and larger.shape[mode] == SHAPE[mode] + NEW
    dense_objective(larger, data, mode, graph).backward()
    for (name, old), (_, new) in zip(model.named_parameters(), larger.named_parameters()):
        assert old.equal(before[name]) and old.grad is None and old.data_ptr() != new.data_ptr()
        assert old.equal(new if old.shape == new.shape else new[:-NEW])
        if old.shape != new.shape:
            slope = new.grad[-NEW:]
            if model.nonnegative and name.startswith("factors"):
                assert new.min() >= 0
                slope = slope.where(new[-NEW:] > 0, slope.clamp(max=0))
            assert slope.abs().max() < 2e-3
    return larger


@pytest.mark.parametrize("loss", COSTS)
@pytest.mark.parametrize(
    ("mode", "options"), [(0, {"bias": True}), (1, {}), (2, {"bias": True, "nonnegative": True})]
)
def test_new_rows_minimise_the_fits_objective(loss, mode, options):
    assert_folds_in(fitted(CPAL1 if loss == "SmoothedL1Loss" else CP, loss, **options), newcomers(mode), mode)


@pytest.mark.parametrize(
    "penalty",
    [{"smooth": {"2": 5.0}}, {"context": {"2": 9.0}}, {"smooth": {"2": 2.0}, "context": {"2": 3.0}}],
)
def test_smooth_and_context_modes_keep_their_penalties(penalty):
    assert_folds_in(fitted(penalty=penalty, bias=True), newcomers(2, empty=[5]), 2)


@pytest.mark.parametrize(
    ("loss", "absent"),
    [
        ("WeightedLSLoss", "zero"),
        ("ImplicitLoss", "missing"),
        ("SmoothedL1Loss", "missing"),
        ("PoissonLoss", "zero"),
    ],
)
@pytest.mark.parametrize(("mode", "entries"), [(0, True), (1, False)])
def test_links_count_with_entries_or_alone(mode, entries, loss, absent):
    size, random = SHAPE[mode] + NEW, np.random.default_rng(2)
    edges = np.argwhere(np.triu(random.random((size, size)) < 0.5))
    graph = Graph.from_edges(edges, size, random.random(len(edges)), absent, unknown_nodes=[3])
    data = newcomers(mode, empty=[-1]) if entries else None
    larger = assert_folds_in(fitted(CGTF, loss, bias=entries), data, mode, graph)
    assert larger.factors[mode][-1].any()


def test_without_a_graph_the_links_are_unknown():
    assert_folds_in(fitted(CGTF), newcomers(0), 0)


def test_a_slice_without_data_is_the_average_or_the_biases():
    with pytest.warns(DataWarning, match="1 of the 4 new slices"):
        rows = fold_in(fitted(), newcomers(0, empty=[-1])).factors[0]
    torch.testing.assert_close(rows[-1], rows[:-NEW].mean(0))
    larger = fold_in(fitted(bias=True), newcomers(0, empty=range(12, 16)))
    torch.testing.assert_close(larger.predict([[15, 2, 1]]), larger.predict([[-1, 2, 1]]))


@pytest.mark.parametrize("kind", [CP, CPAL1])
def test_after_fit_and_load_old_users_come_back_as_they_were(kind, tmp_path):
    random = np.random.default_rng(0)
    x = np.einsum("ir,jr,kr->ijk", *(random.normal(size=(size, 2)) for size in SHAPE)) + 3
    x = np.where(random.random(SHAPE) < 0.7, x + 0.2 * random.normal(size=SHAPE), np.nan)
    model = kind(SHAPE, 2, bias=True, dtype=torch.float64, device="cpu")
    torchcp.fit(model, Observations.from_dense(x), ridge=0.5, tol=1e-9)
    torchcp.save(model, tmp_path / "model.safetensors")
    larger = fold_in(torchcp.load(tmp_path / "model.safetensors"), Observations.from_dense(np.vstack([x, x])))
    torch.testing.assert_close(larger.to_dense()[12:], model.to_dense(), atol=5e-3, rtol=0)
    assert larger.fit_settings == model.fit_settings


def planted(noise, share, scale=1.0, outliers=0.0, kind=CP):
    """A model that no fit made, with unbalanced factors; 60 new users' entries; and their truth."""
    random, sizes = np.random.default_rng(0), np.array([100.0, 1.0, 0.01])
    users, rest = random.normal(size=(160, 3)) * sizes * scale, random.normal(size=(40, 3)) / sizes
    truth = users[100:] @ rest.T
    values = truth + scale * random.normal(size=truth.shape) * np.where(
        random.random(truth.shape) < outliers, 50, noise
    )
    known = np.vstack([np.zeros((100, 40), bool), random.random(truth.shape) < share])
    known[100:, 0] = True
    data = Observations.from_dense(np.vstack([np.zeros((100, 40)), values])[..., None], known[..., None])
    return kind.from_factors([users[:100], rest, np.ones((1, 3))]), data, truth


def error(larger, truth):
    return np.sqrt(np.mean((larger.to_dense().detach().numpy()[100:, :, 0] - truth) ** 2))


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_without_settings_few_noisy_entries_do_as_well_as_the_true_prior(scale):
    model, data, truth = planted(noise=1.0, share=0.08, scale=scale)
    items, best = model.factors[1].detach().numpy() * [100.0, 1.0, 0.01], []
    for row in data.to_dense().numpy()[100:, :, 0]:
        rated = items[~np.isnan(row)]
        best.append(items @ np.linalg.solve(rated.T @ rated + np.eye(3), rated.T @ row[~np.isnan(row)]))
    assert error(fold_in(model, data), truth) < 1.03 * np.sqrt(np.mean((np.array(best) - truth) ** 2))


def test_without_settings_exact_entries_are_matched_and_outliers_resisted():
    model, data, truth = planted(noise=0.0, share=0.3)
    assert error(fold_in(model, data), truth) < 1e-6
    model, data, truth = planted(noise=0.1, share=0.6, outliers=0.1, kind=CPAL1)
    assert error(fold_in(model, data), truth) < 0.1
    assert error(fold_in(model, data, loss=losses.WeightedLSLoss()), truth) > 1


@pytest.mark.parametrize("loss", COSTS)
def test_without_settings_every_loss_learns_from_the_entries(loss):
    model, data, cost = fitted(bias=True), newcomers(0), getattr(losses, loss)(**COSTS[loss][0])
    model.fit_settings, data = None, data[data.indices[:, 0] >= 12]
    larger, idle = (fold_in(model, data, loss=cost, ridge=ridge) for ridge in (None, 1e9))
    assert cost(larger(data.indices), data.values) < cost(idle(data.indices), data.values)


def test_without_settings_links_alone_recover_a_planted_row():
    rows = np.random.default_rng(0).random((40, RANK))
    model = CGTF.from_factors([rows[:38], rows[:5], rows[:4]])
    larger = fold_in(model, None, graphs={0: Graph.from_dense(rows @ rows.T)})
    np.testing.assert_allclose(larger.factors[0].detach(), rows, atol=0.02)


def test_a_users_own_loss_is_asked_for():
    model, data = fitted(), newcomers(0)
    expected = fold_in(model, data).factors[0]
    model.fit_settings["loss"] = None
    with pytest.raises(ValueError, match="pass it again as loss="):
        fold_in(model, data)
    larger = fold_in(model, data, loss=lambda p, y, w: (w * (p - y) ** 2).mean() / 2)
    torch.testing.assert_close(larger.factors[0], expected, atol=1e-3, rtol=0)


@pytest.fixture
def labelled():
    model = fitted(CGTF, bias=True)
    model.labels = Labels([list("bcdefghijklm"), range(100, 110), list("NESW")], ["user", "film", "side"])
    return model


TABLE = pd.DataFrame({"film": [109, 100, 103, 101], "user": list("zaac"), "side": list("WNNE"), "stars": 2.0})
EDGES = pd.DataFrame({"source": ["a", "y"], "target": ["c", "b"]})


def test_by_label_equals_by_index(labelled, tmp_path):
    data = Observations([[13, 9, 3], [12, 0, 0], [12, 3, 0]], [2.0] * 3, (15, 10, 4))
    expected = fold_in(labelled, data, graphs={0: Graph.from_edges([[12, 1], [14, 0]], 15)})
    assert expected.labels["user"][-4:].tolist() == ["m", "#12", "#13", "#14"]
    for new_data in (TABLE, Observations.from_frame(TABLE)):
        larger = fold_in(labelled, new_data, "user", graphs={"user": EDGES})
        assert larger.labels["user"][-4:].tolist() == list("mazy") and len(labelled.labels["user"]) == 12
        torch.testing.assert_close(larger.state_dict(), expected.state_dict(), atol=1e-6, rtol=0)
    torchcp.save(
        fold_in(larger, None, graphs={0: {"source": "x", "target": "y"}}), tmp_path / "m.safetensors"
    )
    listed = top_k(torchcp.load(tmp_path / "m.safetensors"), {"user": ["a", "x"], "side": "N"}, exclude=TABLE)
    assert listed.groupby("user").size().tolist() == [8, 10]


@pytest.mark.parametrize(
    ("new_data", "options", "message"),
    [
        (None, {}, "nothing to fold in"),
        (TABLE[3:], {}, "adds nothing"),
        (TABLE.replace(109, 7), {}, "film 7, which the model lacks"),
        (TABLE.drop(columns="side"), {}, "column 'side'"),
        (TABLE, {"graphs": {0: Graph.from_edges([[0, 1]], 14)}}, "ambiguous"),
        (TABLE, {"graphs": {2: EDGES}}, "no graph in mode 2"),
        (TABLE, {"graphs": {0: EDGES.replace("a", None)}}, "lacks its source"),
        (TABLE, {"loss": losses.BernoulliLoss()}, "between 0 and 1"),
        (TABLE, {"ridge": -1}, "ridge"),
        (newcomers(0), {"graphs": {0: Graph.from_edges([[0, 1]], 12)}}, "size=16"),
        (newcomers(0), {"graphs": {0: EDGES}}, "by index and the links by label"),
        (newcomers(1), {}, "check mode"),
        (Observations([[12, 10, 0]], [1.0], (13, 11, 4)), {}, "out of range for mode 1"),
    ],
)
def test_bad_input_is_named(labelled, new_data, options, message):
    with pytest.raises(ValueError, match=message):
        fold_in(labelled, new_data, **options)


def test_the_callers_modes_and_dtype_are_respected():
    model, data = fitted(loss="PoissonLoss", bias=True), newcomers(0)
    expected, state = fold_in(model, data).factors[0], torch.get_rng_state()
    model.half().factors[0].requires_grad_(False)
    with torch.inference_mode(), torch.autocast("cpu"):
        rows = fold_in(model, data).factors[0]
    torch.testing.assert_close(rows, expected.half(), atol=5e-3, rtol=0)
    assert not rows.requires_grad and not rows.is_inference() and torch.get_rng_state().equal(state)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_units_of_the_data_do_not_matter_in_single_precision(scale):
    model, data = fitted(CGTF, bias=True), newcomers(0, empty=[-1])
    graphs = {0: Graph.from_edges([[15, 2], [15, 14], [12, 0]], 16)}
    expected = fold_in(model, data, graphs=graphs).to_dense()
    with torch.no_grad():
        for parameter in (*model.factors, *model.biases, model.offset):
            parameter *= scale ** (1 / 3 if parameter.ndim == 2 else 1)
        model.graph_weights["0"] /= scale ** (2 / 3)
    model.fit_settings["penalty"]["ridge"] *= scale ** (4 / 3)
    model.fit_settings["graph_strengths"]["0"] *= scale**2
    data.values = data.values * scale
    larger = fold_in(model.float(), data, graphs=graphs)
    torch.testing.assert_close(larger.to_dense().double() / scale, expected, atol=2e-3, rtol=0)
