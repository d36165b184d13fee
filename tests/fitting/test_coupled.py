import copy

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch

import torchcp
from torchcp import CoupledCP, DataWarning, Graph, Objective, Observations, fit
from torchcp.losses import HuberLoss, PoissonLoss

SHAPE = {"main": {"site": 30, "day": 12, "hour": 10}, "about": {"site": 30, "trait": 15}}
SMALL = {
    "main": {"site": 7, "day": 5, "hour": 4},
    "about": {"trait": 6, "site": 7},
    "days": {"site": 7, "day": 5},
}


def planted(shape=SHAPE, rank=3, *, seed=0, cold=0, noise=0.1, draw="normal"):
    random, factors, truths, data = np.random.default_rng(seed), {}, {}, {}
    for name, modes in shape.items():
        own = [factors.setdefault(m, getattr(random, draw)(size=(size, rank))) for m, size in modes.items()]
        truths[name] = x = np.einsum(
            ",".join(f"{c}r" for c in "ijk"[: len(own)]) + "->" + "ijk"[: len(own)], *own
        )
        known = random.random(x.shape) > (0.5 if name == "main" else 0.05)
        known[len(x) - cold * (name == "main") :] = False
        data[name] = Observations.from_dense(x + noise * x.std() * random.normal(size=x.shape), known)
    return truths, data


def scaled(data, factor):
    return Observations(data.indices, factor * data.values, data.shape)


def error(model, truth, rows=slice(None)):
    return np.linalg.norm((model.to_dense().detach().numpy() - truth)[rows]) / np.linalg.norm(truth[rows])


def test_a_matrix_in_any_units_predicts_slices_without_entries():
    truths, data = planted(cold=6)
    fit(model := CoupledCP(SHAPE, 3), data)
    fit(rescaled := CoupledCP(SHAPE, 3), data | {"about": scaled(data["about"], 1e6)})
    assert error(model["main"], truths["main"], slice(24, None)) < 0.15
    assert error(rescaled["main"], model["main"].to_dense().detach().numpy()) < 2e-3
    assert error(rescaled["about"], 1e6 * model["about"].to_dense().detach().numpy()) < 2e-3


def test_the_l1_penalty_of_a_table_spares_the_slices_that_it_lacks():
    truths, data = planted(cold=6)
    fit(model := CoupledCP(SHAPE, 3), data, loss={"about": HuberLoss()}, l1=["site"])
    assert error(model["main"], truths["main"], slice(24, None)) < 0.25  # shrunk, but not wiped out


def test_an_unrelated_matrix_does_no_harm():
    (truths, data), (_, other) = planted(), planted(seed=1)
    fit(alone := torchcp.CP(data["main"].shape, 3), data["main"])
    fit(model := CoupledCP(SHAPE, 3), data | {"about": other["about"]})
    assert error(model["main"], truths["main"]) < 1.05 * error(alone, truths["main"])


def test_a_component_may_be_absent_from_a_table():
    random = np.random.default_rng(0)
    site, day, hour, trait = (random.normal(size=(size, 3)) for size in (30, 12, 10, 15))
    truths = {
        "main": np.einsum("ir,jr,kr->ijk", site * [1, 1, 0], day, hour),
        "about": site * [0, 1, 1] @ trait.T,
    }
    data = {t: Observations.from_dense(x + 0.05 * random.normal(size=x.shape)) for t, x in truths.items()}
    fit(model := CoupledCP(SHAPE, 3), data)
    assert max(error(model[name], truth) for name, truth in truths.items()) < 0.04


@pytest.mark.parametrize("seed", range(3))
def test_a_matrix_with_components_of_its_own_predicts_slices_without_entries(seed):
    random = np.random.default_rng(seed)
    site, day, hour, trait = (random.normal(size=(size, 4)) for size in (30, 12, 10, 15))
    truths = {"main": np.einsum("ir,jr,kr->ijk", site * [1, 1, 0, 0], day, hour), "about": site @ trait.T}
    noisy = {name: x + 0.1 * x.std() * random.normal(size=x.shape) for name, x in truths.items()}
    noisy["main"][27:] = np.nan
    fit(model := CoupledCP(SHAPE, 4), {name: Observations.from_dense(x) for name, x in noisy.items()})
    assert error(model["main"], truths["main"], slice(27, None)) < 0.12


def test_a_component_that_has_faded_from_a_table_is_swept_as_in_float64():
    torch.manual_seed(0)
    model, (_, data), values = CoupledCP(SHAPE, 3), planted(rank=2), []
    with torch.no_grad():
        model.factors[2][:, 0] *= 1e-22  # its squares underflow in float32
    for each in (copy.deepcopy(model).double(), model):
        solver = torchcp.optim.ALS(Objective(each, data, ridge=1.0))
        for _ in range(30):
            solver.step()
        values.append(solver.value)
    assert values[1] == pytest.approx(values[0], rel=0.05)


@pytest.mark.parametrize("solver", ["auto", "lbfgs"])
def test_scipy_finds_the_same_minimum(solver):
    _, data = planted(SMALL, 2)
    model = CoupledCP(SMALL, 2, nonnegative=["hour"], dtype=torch.float64)
    result = fit(model, data, solver=solver, ridge=0.3, tol=1e-14, max_iter=5000)
    ends = np.cumsum([len(factor) for factor in model.factors])

    def objective(x):
        site, day, hour, trait, weights = np.split(x.reshape(-1, 2), ends[:-1])
        total = 0
        for name, own in {
            "main": [site, day, hour],
            "about": [trait, site],
            "days": [site, day * weights],
        }.items():
            rows = [factor[index] for factor, index in zip(own, data[name].indices.numpy().T)]
            residuals = np.prod(rows, 0).sum(1) - data[name].values.numpy()
            sizes = np.prod([np.linalg.norm(factor, axis=0) for factor in own], 0)
            if name == "days":
                sizes = np.linalg.norm(site, axis=0) * np.linalg.norm(day, axis=0) * abs(weights[0])
            cost = residuals @ residuals + 0.3 * len(own) * (sizes ** (2 / len(own))).sum()
            total += result.settings["tables"][name]["weight"] * cost / 2
        return total / sum(map(len, data.values()))

    start = torch.cat(list(model.factors)).detach().numpy().ravel()
    bounds = [(0 if 2 * ends[1] <= n < 2 * ends[2] else None, None) for n in range(len(start))]
    assert objective(start) == pytest.approx(result.value, rel=1e-9)
    found = scipy.optimize.minimize(objective, 1.02 * start, bounds=bounds, tol=1e-13)
    assert found.fun == pytest.approx(result.value, rel=1e-5)


def test_graphs_robust_losses_smoothness_and_zeros_combine():
    _, data = planted(SMALL, 2, draw="exponential")
    data = {name: Observations(each.indices, each.values.abs(), each.shape) for name, each in data.items()}
    graphs = {"site": Graph.from_edges([[0, 1], [1, 2], [0, 2], [3, 4], [5, 6]], 7)}
    model = CoupledCP(SMALL, 2, nonnegative=True, dtype=torch.float64)
    options = {"loss": {"about": HuberLoss(0.1)}, "l1": {"trait": 0.1}, "smooth": {"day": 2.0}, "ridge": 0.1}
    result = fit(model, data, graphs, tol=1e-6, max_iter=5000, **options)
    (value := Objective(model, data, result.loss, graphs=graphs, **result.settings)()).backward()
    assert (result.solver, value.item()) == ("admm", pytest.approx(result.value))
    for parameter in model.parameters():  # the conditions of Karush, Kuhn and Tucker
        assert torch.minimum(parameter, parameter.grad).abs().max() < 5e-3


def test_counts_couple_with_measurements():
    truths, data = planted(rank=2, cold=6, draw="uniform")
    counts = torch.poisson((3 * data["main"].values).exp(), torch.Generator().manual_seed(0))
    data["main"] = Observations(data["main"].indices, counts, data["main"].shape)
    fit(model := CoupledCP(SHAPE, 2), data, loss={"main": PoissonLoss()}, max_iter=2000, tol=1e-6)
    assert error(model["main"], 3 * truths["main"], slice(24, None)) < 0.2


def test_labels_are_aligned_and_saved(tmp_path):
    size = {"ann": 1.0, "bob": 2.0, "cy": 3.0, "di": 4.0}
    main = pd.DataFrame([(p, d, size[p] * d) for p in ("bob", "cy", "ann") for d in range(1, 7)])
    about = pd.DataFrame(
        [(t, p, size[p] * w) for p in ("di", "cy", "bob") for t, w in zip("vwxyz", range(3, 8))]
    )
    data = {
        "main": Observations.from_frame(main.set_axis(["who", "day", "value"], axis=1)),
        "items": Observations.from_frame(about.set_axis(["trait", "who", "value"], axis=1)),
    }
    model = CoupledCP({"main": {"day": 6, "who": 4}, "items": {"who": 4, "trait": 5}}, 1)
    fit(model, data)
    torchcp.save(model, tmp_path / "model")
    loaded = torchcp.load(tmp_path / "model")
    asked = pd.DataFrame({"who": ["di", "ann"], "day": 2})
    np.testing.assert_allclose(
        torchcp.io.predict_frame(loaded["main"], asked)["prediction"], [8, 2], rtol=1e-2
    )
    assert CoupledCP.for_data(data, 1).shape["items"] == {"trait": 5, "who": 4}
    with pytest.raises(ValueError, match="'who' has size 3 in the model, but 4"):
        fit(CoupledCP({"main": {"who": 3, "day": 6}, "items": {"who": 3, "trait": 5}}, 1), data)


def test_autograd_reaches_every_parameter_through_the_tables():
    model = copy.deepcopy(CoupledCP(SMALL, 2, dtype=torch.float64))
    site, day, hour, trait, weights = model.factors
    outputs = model({"main": [[1, 2, 3]], "about": [[4, 5]], "days": [[6, 0]]})
    expected = (site[1] * day[2] * hour[3] + trait[4] * site[5] + site[6] * day[0] * weights[0]).sum()
    ours, theirs = (
        torch.autograd.grad(y, list(model.parameters())) for y in (sum(outputs.values()), expected)
    )
    torch.testing.assert_close(ours, theirs)


def test_starts_validation_and_a_frozen_factor():
    truths, data = planted(rank=2)
    train, held = data["main"].split(0.1)
    result = fit(model := CoupledCP(SHAPE, 2), data | {"main": train}, validation=held, starts=2)
    assert result.validation_history[-1] < 0.1 * truths["main"].var()
    site = model.factors[0].requires_grad_(False).clone()
    fit(model, data)
    assert model.factors[0].equal(site)
    assert error(model["main"], truths["main"]) < 0.05


def test_a_slice_that_no_table_has_is_named():
    _, data = planted(SMALL, 1)
    data["about"] = data["about"][data["about"].indices[:, 0] != 2]
    with pytest.warns(DataWarning, match="in table 'about', mode 0 has empty slices.* 2"):
        fit(CoupledCP(SMALL, 1), data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "gibbs"}, "cannot serve coupled tables; use ALS"),
        ({"solver": "als", "loss": {"days": HuberLoss()}}, "cannot serve HuberLoss; use MM"),
        ({"loss": {"mian": HuberLoss()}}, "no table 'mian'"),
        ({"l1": ["place"]}, "no mode 'place'"),
        ({"features": {"site": np.ones((7, 1))}}, "one more table"),
    ],
)
def test_what_cannot_be_served_names_the_remedy(options, message):
    before = copy.deepcopy((model := CoupledCP(SMALL, 1)).state_dict())
    with pytest.raises(ValueError, match=message):
        fit(model, planted(SMALL, 1)[1], **options)
    torch.testing.assert_close(model.state_dict(), before)


@pytest.mark.parametrize(("width", "noise"), [(1, 0.1), (2, 0.1), (3, 1.0)])
def test_a_narrow_matrix_tells_what_it_can_of_slices_without_entries(width, noise):
    random = np.random.default_rng(7)
    sites, days, hours, traits = (random.normal(size=(size, 3)) for size in (60, 12, 10, width))
    truth = np.einsum("ir,jr,kr->ijk", sites, days, hours)
    given = truth + random.normal(0, 0.1, truth.shape)
    given[45:] = np.nan
    about = sites @ traits.T + random.normal(0, noise, (60, width))
    model = CoupledCP({"main": {"site": 60, "day": 12, "hour": 10}, "about": {"site": 60, "trait": width}}, 3)
    fit(model, {"main": given, "about": about})
    traits = np.linalg.lstsq(sites[:45], about[:45], rcond=None)[0].T  # as far as the known sites tell them
    expected = about @ np.linalg.solve(traits @ traits.T + noise**2 * np.eye(width), traits)  # posterior mean
    least = np.linalg.norm((np.einsum("ir,jr,kr->ijk", expected, days, hours) - truth)[45:])
    assert np.linalg.norm((model["main"].to_dense().detach().numpy() - truth)[45:]) < 1.1 * least
