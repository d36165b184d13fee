import csv
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchcp
from torchcp import synthetic
from torchcp.cli import main
from torchcp.io import predict_frame
from torchcp.metrics import factor_match_score

CONFIGS = Path(__file__).parents[2] / "lightning_configs"
QUIET = ["--trainer.enable_progress_bar=false", "--trainer.enable_model_summary=false"]

# These are Lightning's own.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Starting from v1.9.0, `tensorboardX`",
    "ignore:The dirpath has changed",
    "ignore::DeprecationWarning:pytorch_lightning",
    "ignore:(?s).*JsonargparseDeprecationWarning",
)


def run(command, config, *arguments):
    assert main([command, "--config", str(CONFIGS / config), *QUIET, *arguments]) == 0


def logged(name):
    *_, log = sorted(Path("lightning_logs").glob("*/metrics.csv"))
    with log.open() as file:
        return [float(row[name]) for row in csv.DictReader(file) if row[name]]


def test_every_config_has_a_test():
    tested_here = {"cp_wopt", "cpal1", "cgtf", "minibatch", "ratings", "gpu", "coupled", "layer", "clicks"}
    assert {path.stem for path in CONFIGS.glob("*.yaml")} == tested_here | {"ranker", "ddp"}


@pytest.mark.filterwarnings("ignore:.* values are negative")
@pytest.mark.parametrize(
    ("config", "problem"),
    [
        ("cp_wopt.yaml", lambda: synthetic.random_problem((50, 40, 30), 5, missing=0.7)),
        ("cpal1.yaml", lambda: synthetic.outlier_problem((30, 30, 30), 3, share=0.2, size=2.0)),
        ("cgtf.yaml", lambda: synthetic.coupled_problem((35, 35, 30), 4)),
        ("minibatch.yaml", lambda: synthetic.random_problem((100, 80, 60), 3, missing=0.9)),
    ],
)
def test_a_config_recovers_the_factors(config, problem):
    run("fit", config, "--output", "model.safetensors")
    assert factor_match_score(problem().factors, torchcp.load("model.safetensors").factors) > 0.95


@pytest.mark.parametrize(
    "accelerator",
    [
        "cpu",
        pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")),
    ],
)
def test_the_gpu_config_on_a_smaller_problem(accelerator):
    smaller = '--data.arguments={"shape": [40, 30, 20], "rank": 5, "missing": 0.5}'
    run("fit", "gpu.yaml", f"--trainer.accelerator={accelerator}", smaller)
    spread = synthetic.random_problem((40, 30, 20), 5, missing=0.5).data.values.std()
    assert logged("val_rmse")[-1] < 0.12 * spread


@pytest.mark.exhaustive
def test_the_coupled_config_knows_the_unrated_films():
    run("fit", "coupled.yaml", "-o", "model.safetensors")
    assert logged("val_rmse")[-1] < 0.7 * pd.read_csv(CONFIGS / "ratings.csv")["rating"].std()
    asked = pd.DataFrame({"user": "u1", "film": ["new1", "new2"], "time": "evening"})
    assert predict_frame(torchcp.load("model.safetensors")["main"], asked)["prediction"].between(0.5, 6).all()


@pytest.mark.parametrize("config", ["clicks.yaml", "ranker.yaml"])
def test_clicks_from_a_log_to_lists(config):
    run("fit", config)
    log = pd.read_csv(CONFIGS.parent / "examples" / "clicks.csv")
    assert max(logged("val_recall")) > 2 * 10 / log["item"].nunique()
    (checkpoint,) = Path("lightning_logs").glob("*/checkpoints/*.ckpt")
    run("predict", config, f"--ckpt_path={checkpoint}", "-o", "lists.csv")
    lists = pd.read_csv("lists.csv")
    assert lists["user"].value_counts().to_dict() == dict.fromkeys(log["user"], 10)
    assert lists.merge(log, on=["user", "item"]).empty


def test_ratings_from_fit_to_predictions():
    run("fit", "ratings.yaml", "-o", "model.safetensors")
    error = logged("val_rmse")[-1]
    assert error < 0.6 * pd.read_csv(CONFIGS / "ratings.csv")["rating"].std()

    (checkpoint,) = Path("lightning_logs").glob("*/checkpoints/*.ckpt")
    saved_config = checkpoint.parents[1].resolve() / "config.yaml"
    run("validate", saved_config, f"--ckpt_path={checkpoint}")
    assert logged("val_rmse") == pytest.approx([error])
    run("test", saved_config, f"--ckpt_path={checkpoint}")
    assert logged("test_rmse") == pytest.approx([error], rel=0.5)
    run("predict", "ratings.yaml", f"--ckpt_path={checkpoint}", "-o", "predictions.csv")
    with pytest.warns(torchcp.DataWarning, match="newcomer"):
        expected = predict_frame(torchcp.load("model.safetensors"), CONFIGS / "queries.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv("predictions.csv"), expected, check_dtype=False, check_categorical=False
    )


@pytest.mark.filterwarnings("ignore::torchcp.FitWarning")
@pytest.mark.exhaustive
def test_a_config_with_a_graph_file_and_any_optimizer():
    Path("friends.csv").write_text("source,target\nu1,u2\nu2,loner\n")
    Path("own.yaml").write_text(f"""
        model:
          model: {{class_path: torchcp.CGTF, init_args: {{rank: 2, graph_modes: [0]}}}}
          loss: {{class_path: torchcp.losses.HuberLoss, init_args: {{delta: 1}}}}
          optimizer: {{class_path: torch.optim.Adagrad, init_args: {{lr: 0.1}}}}
          smooth: [time]
          init: random
          ridge: 0.1
        data:
          class_path: torchcp.lightning.FileDataModule
          init_args:
            train: {CONFIGS / "ratings.csv"}
            graphs: [{{path: friends.csv, mode: user, unknown: add}}]
            test: 0.1
            batch_size: 300
        trainer: {{accelerator: cpu, max_epochs: 2, log_every_n_steps: 1}}
    """)
    run("fit", Path("own.yaml").resolve())
    assert logged("train_loss")[1] < logged("train_loss")[0]
    (checkpoint,) = Path("lightning_logs").glob("*/checkpoints/*.ckpt")
    run("predict", checkpoint.parents[1].resolve() / "config.yaml", f"--ckpt_path={checkpoint}")
    assert pd.read_csv("predictions.csv").columns.tolist() == ["user", "film", "time", "prediction"]


@pytest.mark.parametrize(
    ("command", "arguments", "message"),
    [
        ("test", [], "test needs a trained model; pass --ckpt_path"),
        ("fit", ["--data.value=stars"], ".*ratings.csv.*stars.*"),
        ("fit", ["--trainer.precision=bf16-mixed"], 'precision="bf16-mixed" does not suit .*'),
    ],
)
def test_a_fault_is_one_line(command, arguments, message):
    with pytest.raises(SystemExit, match=rf"\Atorchcp: error: {message}\Z"):
        run(command, "ratings.yaml", *arguments)


@pytest.mark.filterwarnings("ignore:.*does not have many workers")
def test_the_layer_config_from_fit_to_filled_gaps():
    with torch.random.fork_rng(devices=[]):
        run("fit", "layer.yaml", "--trainer.max_epochs=20", "-o", "layer.safetensors")
        (checkpoint,) = Path("lightning_logs").glob("*/checkpoints/*.ckpt")
        run("predict", "layer.yaml", f"--ckpt_path={checkpoint}", "-o", "fills.csv")
    keys, table = ["station", "day", "hour"], pd.read_csv(CONFIGS.parent / "examples" / "bikes.csv")
    assert logged("val_mae")[-1] < 0.7 * (table["rides"] - table["rides"].median()).abs().mean()
    days = torch.tensor(table["rides"].to_numpy(), dtype=torch.float32).view(-1, 24)
    table["prediction"] = torchcp.load("layer.safetensors")(days).detach().flatten().numpy()
    expected, written = table[table["rides"].isna()].drop(columns="rides"), pd.read_csv("fills.csv")
    pd.testing.assert_frame_equal(
        *(each.sort_values(keys, ignore_index=True) for each in (written, expected)),
        check_dtype=False,
        atol=1e-3,
    )


OWN_CODE = """
from torch import nn
from torchcp import CP
from torchcp.lightning import CompletionModule

class Headed(CompletionModule):
    def __init__(self, model: CP, **options):
        super().__init__(model, **options)
        self.save_hyperparameters()
        self.head = nn.Linear(model.rank, 1)

    def forward(self, indices):
        return self.head(self.model.components(indices))
"""


@pytest.mark.parametrize(
    "model",
    [
        "{model: {class_path: tests.models.networks.Tucker, init_args: {rank: 2}}}",
        "{class_path: own_code.Headed, init_args: {init: random, "
        "model: {class_path: torchcp.CP, init_args: {rank: 2}}}}",
    ],
)
def test_a_config_names_the_users_classes(model):
    Path("own_code.py").write_text(OWN_CODE)
    Path("own.yaml").write_text(f"""
        model: {model}
        data:
          class_path: torchcp.lightning.FileDataModule
          init_args: {{train: {CONFIGS / "ratings.csv"}, test: 0.1, batch_size: 300}}
        trainer: {{accelerator: cpu, max_epochs: 2, log_every_n_steps: 1}}
    """)
    run("fit", config := Path("own.yaml").resolve())
    assert logged("train_loss")[1] < logged("train_loss")[0]
    (checkpoint,) = Path("lightning_logs").glob("*/checkpoints/*.ckpt")
    run("predict", config, f"--ckpt_path={checkpoint}")
    assert pd.read_csv("predictions.csv").columns.tolist() == ["user", "film", "time", "prediction"]
    with pytest.raises(SystemExit, match="use the checkpoint"):
        run("fit", config, "-o", "model.safetensors")


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("--model.solvr=als", ".*model.solvr.*"),
        ("--model.model.init_args.rank=two", "model.model.rank: Expected a .*int.*two"),
        ("--data.init_args.train=nowhere.csv", "data.train: .*nowhere.csv'"),
    ],
)
def test_a_mistake_in_a_config_is_one_line(mistake, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        run("fit", "ratings.yaml", mistake)
    assert re.fullmatch(f"torchcp: error: {message}\n", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("command", "victim"), [("fit", "ratings.csv"), ("fit", "ratings.yaml"), ("predict", "run.ckpt")]
)
def test_no_command_writes_over_an_input(command, victim):
    shutil.copytree(CONFIGS, ".", dirs_exist_ok=True)
    Path("run.ckpt").write_text("weights")
    Path("link").hardlink_to(victim)
    with pytest.raises(SystemExit, match=f"{victim} is an input"):
        run(command, Path("ratings.yaml").resolve(), "--ckpt_path=run.ckpt", "-o", "link")
