"""Two gloo ranks on loopback against one process. This file is also the script that each rank runs."""

import datetime
import functools
import gc
import json
import math
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

import torchcp
from tests.models.networks import NoiseLevel, Tucker, scaled
from torchcp import CGTF, CP, CPAL1, CoupledCP, Observations, fit, synthetic
from torchcp.cli import main
from torchcp.lightning import CompletionDataModule, CompletionModule, MappedEntries, SyntheticDataModule
from torchcp.losses import ImplicitLoss, PoissonLoss
from torchcp.metrics import factor_match_score
from torchcp.optim import ADMM

TIMEOUT = 600  # seconds, for a first run that compiles the kernels on a busy machine
CONFIG = Path(__file__).parents[1] / "lightning_configs" / "ddp.yaml"
DDP_PROBLEM = {"shape": [30, 20, 10], "rank": 5, "missing": 0.5, "noise": 0.05}
SHAPE = (12, 10, 8)
PLAIN = synthetic.random_problem(SHAPE, 2, missing=0.3, dtype=torch.float64).data
NOISY = synthetic.random_problem(SHAPE, 2, missing=0.5, noise=1.0, dtype=torch.float64).data
COUPLED = synthetic.coupled_problem(SHAPE, 2, snr=math.inf, graph_modes=(0, 1), dtype=torch.float64)
WEIGHTS = torch.arange(len(COUPLED.data), device="cpu") % 4
COUNTS = Observations(COUPLED.data.indices, COUPLED.data.values.round(), SHAPE, WEIGHTS)
TRAITS = np.random.default_rng(0).normal(size=(SHAPE[0], 2))
BIASED = functools.partial(CP, bias=True)

# The model, the entries, and the options beside a random start and a given ridge.
SOLVERS = {
    "ncg": (CP, PLAIN, {"solver": "ncg"}),
    "lbfgs": (BIASED, COUNTS, {"solver": "lbfgs", "loss": PoissonLoss()}),
    "als": (BIASED, PLAIN, {"solver": "als", "smooth": {2: 1.0}}),
    "mm": (CPAL1, PLAIN, {"solver": "mm", "loss": CPAL1(SHAPE, 2, eps=1e-4).default_loss()}),
    "admm": (CGTF, COUPLED.data, {"solver": "admm"}),
    "gibbs": (BIASED, COUNTS, {"solver": "gibbs", "ridge": "auto"}),
}
AUTOMATIC = {"init": "auto", "ridge": "auto"}
FITS = {
    **SOLVERS,
    "printed admm": (CGTF, COUNTS, {"solver": functools.partial(ADMM, variant="printed")}),
    "lbfgs with graphs": (CGTF, COUPLED.data, {"solver": "lbfgs", "init": "snmf"}),
    "singular vectors": (CP, PLAIN, {"init": "nvecs"}),
    "implicit": (CP, COUNTS[::3], {"loss": ImplicitLoss()}),
    "absent counts": (functools.partial(CP, nonnegative=True), COUNTS, {"loss": PoissonLoss(absent="zero")}),
    "own loss": (CP, PLAIN, {"loss": torch.nn.MSELoss()}),
    "automatic": (CP, PLAIN, {**AUTOMATIC, "starts": 2}),
    "automatic, by held-out entries": (CP, NOISY, AUTOMATIC),
    "automatic, robust with biases": (functools.partial(CPAL1, bias=True), PLAIN, {"init": "auto"}),
    "automatic, with graphs": (CGTF, COUPLED.data, AUTOMATIC),
    "ratings": (BIASED, NOISY[NOISY.indices[:, 0] > 1], {**AUTOMATIC, "features": {0: TRAITS}}),
}
EXHAUSTIVE = os.environ.get("TORCHCP_EXHAUSTIVE") == "1"
if not EXHAUSTIVE:  # each search takes thousands of exchanges
    FITS = {name: case for name, case in FITS.items() if not name.startswith("automatic")}
SGD = functools.partial(torch.optim.SGD, lr=0.1, momentum=0.5)
RUNS = {
    **SOLVERS,
    "automatic": (CP, PLAIN, AUTOMATIC),
    # With one batch on each rank, a step is that of one process.
    "adam": (CP, PLAIN, {"solver": "adam", "batch_size": 1000}),
    "sgd on batches": (BIASED, PLAIN, {"optimizer": SGD, "batch_size": 1000}),
    "sparse gradients": (
        functools.partial(BIASED, sparse=True),
        PLAIN,
        {"optimizer": SGD, "batch_size": 1000},
    ),
}
SPLITS = {"uneven": 0.2, "empty": 0.0}  # the share of the entries that rank 0 holds
ROUTES = {"lbfgs": "empty", "lightning": "uneven", "loader": "uneven", "adam": "empty"}
ROUTES |= {"automatic": "uneven"} if EXHAUSTIVE else {}
# The other cases have an empty shard only under TORCHCP_EXHAUSTIVE=1.
WITH_AN_EMPTY_SHARD = {
    "lbfgs",
    "als",
    "admm",
    "gibbs",
    "singular vectors",
    "own loss",
    "sparse gradients",
    "ratings",
}


def splits(name):
    return SPLITS if name in WITH_AN_EMPTY_SHARD or EXHAUSTIVE else ["uneven"]


def shard(data, share):
    if share is None:
        return data
    cut = int(share * len(data))
    return data[cut:] if torch.distributed.get_rank() else data[:cut]


def outcome(model, history, settings):
    return {"weights": model.state_dict(), "history": history, "ridge": settings["ridge"]}


def by_fit(name, share=None):
    kind, data, options = FITS[name]
    model, graphs = (
        kind(SHAPE, 2, dtype=torch.float64, device="cpu"),
        COUPLED.graphs if kind is CGTF else None,
    )
    options = {"init": "random", "ridge": 1e-3, "max_iter": 12 if name == "gibbs" else 8, **options}
    result = fit(model, shard(data, share), graphs, distributed=share is not None, **options)
    return outcome(model, result.history, result.settings)


def trainer(epochs, ranks, *callbacks):
    return pl.Trainer(
        accelerator="cpu",
        devices=ranks,
        strategy="ddp" if ranks > 1 else "auto",
        max_epochs=epochs,
        callbacks=list(callbacks),
        logger=False,
        enable_checkpointing=bool(callbacks),
        enable_progress_bar=False,
        enable_model_summary=False,
    )


def by_lightning(name, share=None):
    kind, data, options = RUNS[name]
    options = {"init": "random", "ridge": 1e-3, **options}
    train, validation = (shard(part, share) for part in data.split(0.1))
    graphs, batch_size = COUPLED.graphs if kind is CGTF else None, options.pop("batch_size", None)
    module = CompletionModule(kind(SHAPE, 2, dtype=torch.float64, device="cpu"), **options)
    run = trainer(3, 1 if share is None else 2)
    run.fit(
        module,
        datamodule=CompletionDataModule(train, validation, graphs, batch_size=batch_size, sharded=True),
    )
    scores = {name: float(score) for name, score in run.callback_metrics.items()}
    return {**outcome(module.model, module.history, module.settings), "scores": scores}


def resumed(share, **options):
    """The weights of a run, and of one that is cut in two. Each rank draws other weights at first."""

    def run(epochs, *callbacks, resume=None):
        module = CompletionModule(CP(SHAPE, 2, device="cpu"), options["solver"], init="random", ridge=1e-3)
        data = CompletionDataModule(shard(PLAIN, share), batch_size=options.get("batch_size"), sharded=True)
        trainer(epochs, 2, *callbacks).fit(module, datamodule=data, ckpt_path=resume)
        return outcome(module.model, module.history, module.settings)

    run(2, pl.callbacks.ModelCheckpoint(f"{options['solver']}-{share}", "run"))
    return run(4), run(4, resume=f"{options['solver']}-{share}/run.ckpt")


def mapped(folder, ranks):
    module = CompletionModule(
        CP(SHAPE, 2, dtype=torch.float64, device="cpu"), "als", init="random", ridge=1e-3
    )
    trainer(4, ranks).fit(module, datamodule=CompletionDataModule(MappedEntries(folder, SHAPE)))
    held = len(module.trainer.optimizers[0].objective.data)
    return {"weights": module.model.state_dict(), "held": held}


def coupled(share):
    """Under a Trainer, with all that is automatic, a bound and an L1 penalty."""
    about = Observations.from_dense(PLAIN.to_dense()[:, 0].nan_to_num() + torch.from_numpy(TRAITS[:, :1]))
    shape = {"main": dict(zip("abc", SHAPE)), "about": dict(zip("ad", about.shape))}
    model = CoupledCP(shape, 2, nonnegative=["d"], dtype=torch.float64, device="cpu")
    data = CompletionDataModule({"main": shard(PLAIN, share), "about": shard(about, share)}, sharded=True)
    trainer(3, 1 if share is None else 2).fit(module := CompletionModule(model, l1="a"), datamodule=data)
    return outcome(model, module.history, module.settings)


def kept_start():
    torch.manual_seed(torch.distributed.get_rank())
    module = CompletionModule(CP(SHAPE, 2, device="cpu"), "lbfgs", init="keep", ridge=0)
    trainer(3, 2).fit(module, datamodule=CompletionDataModule(PLAIN))
    return module.model.state_dict()


def network(route, share=None):
    """A module of the user's with a loss that has a parameter. Each rank draws other weights at first."""
    torch.manual_seed(0 if share is None else torch.distributed.get_rank())
    model, loss, data = Tucker(SHAPE, 2).double(), NoiseLevel().double(), shard(scaled(PLAIN, 20), share)
    if route == "loader":  # which Lightning shares out
        module = CompletionModule(model, loss=loss, optimizer=SGD)
        trainer(3, 1 if share is None else 2).fit(
            module, DataLoader(scaled(PLAIN, 20), 1000 if share is None else 500)
        )
    elif route == "lightning":
        module = CompletionModule(model, loss=loss, ridge=0.1)
        trainer(5, 1 if share is None else 2).fit(module, datamodule=CompletionDataModule(data, sharded=True))
    else:
        options = {"lbfgs": {"ridge": 0.1}, "adam": {"ridge": 0.1, "solver": "adam"}, "automatic": {}}[route]
        fit(model, data, loss=loss, max_iter=5, distributed=share is not None, **options)
    return {**model.state_dict(), **loss.state_dict()}


def layer():
    """Under DDP, with other weights and batches on each rank at first."""
    torch.manual_seed(torch.distributed.get_rank())
    model = torchcp.CompletionLayer((None, 3), [0], rank=2, width=4)
    shared, optimizer = torch.nn.parallel.DistributedDataParallel(model), SGD(model.parameters())
    for x in torch.randn(3, 4, 6, 3):
        (shared(x.where(x < 1, torch.nan)).square().mean() + model.loss(x)).backward()
        optimizer.step()
    return {name: each.detach() for name, each in model.named_parameters()}


def commands():
    common = ["--config", str(CONFIG), "--trainer.enable_progress_bar=false"]
    common.append(f"--data.arguments={json.dumps(DDP_PROBLEM)}")
    main(["fit", *common, "--output=model.safetensors"])
    torch.distributed.barrier()
    (checkpoint,) = Path("lightning_logs").glob("*/checkpoints/*.ckpt")
    main(["predict", *common, f"--ckpt_path={checkpoint}", "--output=predictions.csv"])


def be_a_rank(rank):
    warnings.simplefilter("ignore", torchcp.FitWarning)
    timeout = datetime.timedelta(seconds=TIMEOUT / 2)
    store = Path("store").resolve().as_uri()
    torch.distributed.init_process_group("gloo", store, timeout, world_size=2, rank=rank)
    results = {}
    for split, share in SPLITS.items():
        results |= {("fit", name, split): by_fit(name, share) for name in FITS if split in splits(name)}
        results |= {
            ("lightning", name, split): by_lightning(name, share) for name in RUNS if split in splits(name)
        }
        results["resumed", "adam", split] = resumed(share, solver="adam", batch_size=100)
    for solver in ("lbfgs", "gibbs"):
        results["resumed", solver, "uneven"] = resumed(SPLITS["uneven"], solver=solver)
    results["mapped"], results["kept start"] = mapped(".", 2), kept_start()
    results["coupled", "uneven"] = coupled(SPLITS["uneven"])
    results |= {("network", route): network(route, SPLITS[split]) for route, split in ROUTES.items()}
    results["layer", "ddp"] = layer()
    commands()
    torch.save(results, f"rank{rank}.pt")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    np.save(folder / "indices.npy", PLAIN.indices.numpy())
    np.save(folder / "values.npy", PLAIN.values.numpy())
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    """What each of the two ranks has found."""
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    with open(folder / "log.txt", "w") as log:
        processes = [
            subprocess.Popen(
                [sys.executable, __file__],
                cwd=folder,
                env={
                    **os.environ,
                    **loopback,
                    "LOCAL_RANK": str(rank),
                    "OMP_NUM_THREADS": "1",
                    "PYTHONPATH": str(CONFIG.parents[1]),
                },
                stdout=log,
                stderr=log,
            )
            for rank in range(2)
        ]
    try:
        statuses = [process.wait(TIMEOUT) for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert statuses == [0, 0], (folder / "log.txt").read_text()[-6000:]
    return [torch.load(folder / f"rank{rank}.pt") for rank in range(2)]


def agreed(ranks, *key):
    """A result that both ranks have to the bit."""
    first, second = (results[key] for results in ranks)
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    return first


# One pytest-xdist worker takes them all under --dist loadfile or loadgroup, so there is one launch.
pytestmark = [pytest.mark.filterwarnings("ignore::torchcp.FitWarning"), pytest.mark.xdist_group("ranks")]


@pytest.mark.parametrize("name", FITS)
def test_fit_on_uneven_and_empty_shards_is_that_of_one_process(ranks, name):
    alone = by_fit(name)
    for split in splits(name):
        torch.testing.assert_close(agreed(ranks, "fit", name, split), alone, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("name", RUNS)
def test_lightning_on_uneven_and_empty_shards_is_that_of_one_process(ranks, name):
    alone = by_lightning(name)
    scores = alone.pop("scores")
    for split in splits(name):
        together = dict(agreed(ranks, "lightning", name, split))
        assert together.pop("scores") == pytest.approx(scores, rel=1e-6)  # Lightning logs in float32
        torch.testing.assert_close(together, alone, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(("solver", "split"), [("lbfgs", "uneven"), ("adam", "uneven"), ("adam", "empty")])
def test_two_ranks_descend_and_resume_bit_for_bit(ranks, solver, split):
    whole, cut = agreed(ranks, "resumed", solver, split)
    torch.testing.assert_close(cut, whole, rtol=0, atol=0)
    assert whole["history"] == sorted(set(whole["history"]), reverse=True)


def test_two_ranks_resume_a_chain_bit_for_bit(ranks):
    whole, cut = agreed(ranks, "resumed", "gibbs", "uneven")
    torch.testing.assert_close(cut, whole, rtol=0, atol=0)


def test_coupled_tables_on_shards_are_those_of_one_process(ranks):
    torch.testing.assert_close(agreed(ranks, "coupled", "uneven"), coupled(None), rtol=1e-6, atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*does not have many workers", "ignore:You defined a `validation_step`")
@pytest.mark.parametrize("route", ROUTES)
def test_any_module_is_alike_on_all_ranks_and_as_in_one_process(ranks, route):
    together = agreed(ranks, "network", route)
    if route not in ("adam", "automatic"):  # other batches, and hundreds of iterations that magnify rounding
        with torch.random.fork_rng(devices=[]):
            torch.testing.assert_close(together, network(route), rtol=1e-6, atol=1e-8)


def test_a_layer_stays_alike_on_all_ranks(ranks):
    weights = agreed(ranks, "layer", "ddp")
    assert all(each.isfinite().all() and each.any() for each in weights.values())  # some begin as zeros


def test_each_rank_maps_half_of_the_files(ranks, folder):
    alone = mapped(folder, 1)
    for results in ranks:
        assert results["mapped"]["held"] == alone["held"] / 2
        torch.testing.assert_close(results["mapped"]["weights"], alone["weights"], rtol=1e-8, atol=1e-10)


def test_a_kept_start_is_that_of_rank_0_on_both(ranks):
    torch.testing.assert_close(ranks[0]["kept start"], ranks[1]["kept start"], rtol=0, atol=0)


def test_the_ddp_config_fits_and_predicts(ranks, folder):
    problem, model = synthetic.random_problem(**DDP_PROBLEM), torchcp.load(folder / "model.safetensors")
    assert factor_match_score(problem.factors, model.factors) > 0.99
    (entries := SyntheticDataModule("random", DDP_PROBLEM, validation=0.1, test=0.1)).setup("fit")
    fit(alone := CP(model.shape, 5), entries.train, solver="lbfgs", validation=entries.validation)
    assert factor_match_score(alone.factors, model.factors) > 0.999
    table = pd.read_csv(folder / "predictions.csv")
    assert len(table.drop_duplicates()) == len(problem.data) / 10
    expected = model.predict(table.iloc[:, :3].to_numpy())
    np.testing.assert_allclose(table["prediction"], expected, rtol=1e-6)


if __name__ == "__main__":
    gc.freeze()  # as in conftest.py
    be_a_rank(int(os.environ["LOCAL_RANK"]))
