"""Sampled ratings with side information under a Trainer, from Python and from a config."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch

from torchcp import CP, Graph, Labels, Observations, fit, fold_in, load
from torchcp.cli import main
from torchcp.io import ReadError
from torchcp.lightning import CompletionDataModule, CompletionModule, FileDataModule

USERS, FILMS = np.arange(14), np.arange(12)
STARS = 3 + np.outer(USERS % 2 - 0.5, FILMS % 3 - 1) + FILMS % 3 / 2 + np.sin(np.outer(USERS, FILMS)) / 4
LABELS = Labels([USERS + 1, [f"f{film:02}" for film in FILMS]], ["user", "film"])
DATA = Observations.from_dense(STARS, np.add.outer(USERS, FILMS) % 5 > 0, labels=LABELS)
FEATURES = pd.DataFrame({"genre": np.array(list("abc"))[FILMS % 3], "length": FILMS / 2}, LABELS["film"])
SIDE = {"graphs": {0: Graph.from_edges([[0, 2], [1, 3], [2, 4]], 14)}, "features": {"film": FEATURES}}
NEW = {"film": pd.DataFrame({"genre": ["c"], "length": [2.0]}, ["new"])}
SAVED = Path(__file__).parent / "saved"


def module():
    return CompletionModule(CP(DATA.shape, 2, bias=True))


def newcomer(model):
    return fold_in(model, None, "film", features=NEW).to_dense().detach()[:, -1]


def test_a_run_that_is_cut_in_two_ends_where_fit_does(trainer):
    result = fit(model := CP(DATA.shape, 2, bias=True), DATA, **SIDE)
    saver = pl.callbacks.ModelCheckpoint("saved", "run", every_n_epochs=8)
    with pytest.warns(UserWarning, match="did not converge"):
        trainer(8, saver).fit(module(), datamodule=CompletionDataModule(DATA, **SIDE))
    with pytest.warns(UserWarning, match="exists and is not empty"):
        saver = pl.callbacks.ModelCheckpoint("saved", "run", every_n_epochs=8)
        (run := trainer(500, saver)).fit(
            resumed := module(), datamodule=CompletionDataModule(DATA, **SIDE), ckpt_path="saved/run.ckpt"
        )
    run.save_checkpoint("last.ckpt")
    assert (resumed.reason, resumed.settings) == (result.reason, result.settings)
    for other in (resumed, CompletionModule.load_from_checkpoint("last.ckpt")):
        torch.testing.assert_close(other.model.state_dict(), model.state_dict(), rtol=0, atol=0)
        assert newcomer(other.model).equal(newcomer(model))


def test_version_2_still_opens_and_resumes(trainer):
    """The file holds eight sweeps on this data. It must never be written anew."""
    opened = CompletionModule.load_from_checkpoint(SAVED / "version-2.ckpt")
    assert newcomer(opened.model)[0].item() == pytest.approx(3.502063, rel=1e-5)
    trainer().fit(opened, datamodule=CompletionDataModule(DATA, **SIDE), ckpt_path=SAVED / "version-2.ckpt")
    assert opened.reason.converged and len(opened.history) == 72
    np.testing.assert_allclose(opened.model.to_dense().detach(), STARS, atol=0.5)


@pytest.mark.filterwarnings(
    "ignore:Starting from v1.9.0, `tensorboardX`",
    "ignore::DeprecationWarning:pytorch_lightning",
    "ignore:(?s).*JsonargparseDeprecationWarning",
)
def test_a_config_names_its_features_and_films_without_ratings_are_predicted():
    Path("data").mkdir()
    pd.DataFrame(STARS, LABELS["user"], LABELS["film"]).stack().rename_axis(["user", "film"]).rename(
        "rating"
    ).to_csv("data/ratings.csv")
    pd.concat([FEATURES, NEW["film"]]).rename_axis("film").to_csv("data/films.csv", sep=";", decimal=",")
    np.save("data/users.npy", np.column_stack([USERS % 2, USERS]))
    Path("data/own.yaml").write_text("""
        model: {model: {class_path: torchcp.CP, init_args: {rank: 2, bias: true}}}
        data:
          class_path: torchcp.lightning.FileDataModule
          init_args: {train: ratings.csv, features: {film: films.csv, 0: users.npy}}
        trainer: {accelerator: cpu, max_epochs: 100, enable_progress_bar: false, log_every_n_steps: 1}
    """)
    assert main(["fit", "--config", "data/own.yaml", "-o", "model"]) == 0
    model = load("model")
    assert model.labels["film"][-1] == "new"
    np.testing.assert_allclose(model.to_dense().detach()[:, -1], STARS[:, 2::3].mean(1), atol=0.3)
    (config,) = Path("lightning_logs").glob("*/config.yaml")
    assert str(Path("data/films.csv").resolve()) in config.read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("film,year\nUp,2009\nHeat,1995\nJaws,l975\n", "line 4.*l975"),
        ("year,title\n2009,Up\n1995,Heat\n", "column 'year' should name the slices"),
    ],
)
def test_a_faulty_file_of_features_is_named(text, message):
    Path("ratings.csv").write_text("user,film,rating\nann,Up,4\nbob,Heat,5\n")
    Path("films.csv").write_text(text)
    with pytest.raises(ReadError, match=message):
        FileDataModule("ratings.csv", features={"film": "films.csv"})
