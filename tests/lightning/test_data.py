import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcp import CP, Labels, Observations, synthetic
from torchcp.lightning import CompletionDataModule, CompletionModule, FileDataModule, GraphFile, MappedEntries
from torchcp.losses._squares import Squares

SHAPE = (12, 10, 8)
DATA = synthetic.random_problem(SHAPE, 2, missing=0.3).data


def numbered(count):
    """Entries whose index, value and weight each tell their place."""
    places = np.arange(count)
    return Observations(np.stack([places, 0 * places], 1), places, (count, 1), places + 1)


def write(folder, data):
    for name in ("indices", "values", "weights"):
        if (column := getattr(data, name)) is not None:
            np.save(folder / f"{name}.npy", column.numpy())
    return MappedEntries(folder, data.shape)


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 60), st.integers(1, 70), st.booleans())
def test_every_epoch_serves_each_entry_once(count, size, shuffle):
    loader = CompletionDataModule(numbered(count), batch_size=size, shuffle=shuffle).train_dataloader()
    for _ in range(2):
        batches = list(loader)
        assert len(batches) == len(loader) == -(-count // size)
        assert all(0 < len(batch.values) <= size for batch in batches)
        indices, values, weights = map(torch.cat, zip(*batches))
        assert sorted(values.tolist()) == list(range(count))
        assert indices[:, 0].tolist() == values.tolist() == (weights - 1).tolist()


def test_the_order_changes_with_the_epoch_and_the_seed_alone():
    def epochs(seed):
        loader = CompletionDataModule(numbered(100), batch_size=10, seed=seed).train_dataloader()
        return [torch.cat([batch.values for batch in loader]).tolist() for _ in range(2)]

    assert epochs(0) == epochs(0) != epochs(1)
    assert epochs(0)[0] != epochs(0)[1]
    assert np.ptp(epochs(0)[0][:10]) > 10


def test_held_out_shares_are_disjoint():
    data = CompletionDataModule(numbered(100), validation=0.25, test=0.2)
    parts = [part.values.tolist() for part in (data.train, data.validation, data.test)]
    assert list(map(len, parts)) == [60, 20, 20]
    assert len(set().union(*parts)) == 100


@pytest.mark.parametrize("ranks", [1, 3, 7])
def test_mapped_shards_cover_the_entries(tmp_path, ranks):
    shards = [write(tmp_path, numbered(5)).shard(rank, ranks) for rank in range(ranks)]
    assert torch.cat([shard.values for shard in shards]).tolist() == [0, 1, 2, 3, 4]
    assert torch.cat([shard.weights for shard in shards]).tolist() == [1, 2, 3, 4, 5]


def test_mini_batches_neither_copy_nor_sort_the_mapped_entries(tmp_path, trainer, monkeypatch):
    entries, maps, load = write(tmp_path, DATA), [], np.load
    monkeypatch.setattr(np, "load", lambda *path, **options: maps.append(load(*path, **options)) or maps[-1])
    layout = Squares.layout

    def of_a_batch(squares, mode):
        assert len(squares.values) <= 200
        return layout(squares, mode)

    monkeypatch.setattr(Squares, "layout", of_a_batch)

    class Watched(CompletionModule):
        def training_step(self, batch, batch_idx):
            for column in (
                batch.indices,
                batch.values,
                self.current_fit.task.problem.entries.squares.indices,
            ):
                assert any(np.shares_memory(column.numpy(), array) for array in maps)
            return super().training_step(batch, batch_idx)

    module = Watched(CP(SHAPE, 2, device="cpu"), init="random", ridge=1e-4)
    trainer(2).fit(module, datamodule=CompletionDataModule(entries, batch_size=200, shuffle=False))
    assert module.history[1] < module.history[0]


def test_mapped_files_of_unequal_length_are_refused(tmp_path):
    entries = write(tmp_path, DATA)
    np.save(tmp_path / "values.npy", [1.0])
    with pytest.raises(ValueError, match=r"one row for each entry, got .* values.npy \(1,\)"):
        entries.shard()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"train": "ratings.csv"}, TypeError, "train must be Observations"),
        ({"validation": numbered(3)}, ValueError, "validation has shape"),
        ({"test": 1.5}, ValueError, "between 0 and 1"),
        ({"predict": [[0, 1]]}, ValueError, "one column for each mode"),
        ({"batch_size": 0}, ValueError, "batch_size must be at least 1"),
        ({"train": MappedEntries("folder", SHAPE), "validation": 0.1}, TypeError, "a folder of its own"),
        (
            {
                "train": Observations([[0, 0]], [1], (2, 1), labels=Labels([["a", "b"], None])),
                "test": Observations([[0, 0]], [1], (2, 1), labels=Labels([["b", "a"], None])),
            },
            ValueError,
            "other labels",
        ),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        CompletionDataModule(**{"train": DATA, **arguments})


@pytest.mark.parametrize(
    ("stage", "name"), [("validate", "validation"), ("test", "test"), ("predict", "predict")]
)
def test_a_stage_without_entries_says_so(trainer, stage, name):
    with pytest.raises(ValueError, match=f"no {name} entries"):
        getattr(trainer(), stage)(
            CompletionModule(CP(SHAPE, 2, device="cpu")), datamodule=CompletionDataModule(DATA)
        )


def test_files_share_the_labels_of_the_training_table(tmp_path):
    (tmp_path / "train.csv").write_text("user;film;stars\nann;Up;4\nbob;Up;3\nbob;Heat;5\nann;Heat;-1\n")
    (tmp_path / "held.csv").write_text("user;film;stars\ncy;Up;2\n")
    (tmp_path / "friends.csv").write_text("source,target\nbob,cy\n")
    (tmp_path / "queries.csv").write_text("film,user\nUp,bob\nHeat,dan\n")
    friends = GraphFile("friends.csv", "user", unknown="add")
    data = FileDataModule(
        "train.csv", "held.csv", [friends], predict="queries.csv", value="stars", missing=-1
    )
    assert (data.shape, len(data.train), data.labels["user"].tolist()) == ((3, 2), 3, ["ann", "bob", "cy"])
    assert data.validation.indices.tolist() == [[2, 1]]
    assert data.graphs[0].edges.tolist() == [[1, 2]]
    assert data.predict.tolist() == [[1, 1], [-1, 0]]
    with pytest.raises(ValueError, match="same mode"):
        FileDataModule("train.csv", graphs=[friends, friends])


def test_a_folder_holds_mapped_entries(tmp_path):
    write(tmp_path, DATA)
    (tmp_path / "edges.csv").write_text("source,target\n0,9\n")
    data = FileDataModule(tmp_path, tmp_path, [GraphFile("edges.csv", 1)], shape=list(SHAPE))
    assert data.train.shard().values.equal(DATA.values)
    assert data.graphs[1].size == 10
    with pytest.raises(ValueError, match="needs the argument shape"):
        FileDataModule(tmp_path)
