"""The hooks of the data module, which both of Lightning's namespaces share."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
import torch
from numpy.typing import ArrayLike

from .._base.arguments import as_indices, check_count, check_flag
from .._base.precision import widest
from .._base.times import checked_times
from .._training.batches import Batch
from ..data._coupling import Aligned, aligned_tables, aligned_with
from ..data._dense import as_observations
from ..data._graph import Graph
from ..data._labels import Labels
from ..data._observations import Observations
from ..recommend._splits import split_by_time, split_per_user
from ._blocks import Blocks, RandomBlocks, block, columns, empty_batches, part_of, shuffled
from ._mapped import MappedEntries

Entries = Observations | MappedEntries
Part = Entries | float | None  # held-out entries, or their share

_SCORED_AT_ONCE = 1 << 20


class DataHooks:
    trainer: Any

    def __init__(
        self,
        train: Entries | Mapping[str, Observations],
        validation: Entries | float | None = None,
        graphs: Mapping[Any, Graph] | None = None,
        *,
        features: Mapping[int | str, Any] | None = None,
        times: ArrayLike | None = None,
        test: Entries | float | None = None,
        predict: Any = None,
        batch_size: int | None = None,
        shuffle: bool = True,
        sharded: bool = False,
        seed: int = 0,
    ) -> None:
        """
        Args:
            train: The entries to fit, or an array with NaN in its gaps. For a `CoupledCP` they come by table,
                and all other entries and indices are of the first table.
            validation: Entries to score after each epoch, by which "auto" penalties are also chosen; or
                the share of `train` to hold out for that.
            graphs, features: As in `fit`. Every rank holds them whole.
            times: A number or a date for each entry of `train`. The shares that are held out are then the
                latest entries, and a `Ranker` learns from the order of the rest.
            test: Entries for `Trainer.test`, or the share of `train` to hold out for it.
            predict: The (Q, N) indices for `Trainer.predict`; by default those of `test` or `validation`.
            batch_size: The most entries of a rank in one training step; by default all.
            shuffle: Cut the batches from a copy of the entries in random order. It is kept on the model's
                device. Pass False if they are in random order already, to save the copy.
                The order of the batches is random either way.
            sharded: The entries given are this rank's own, of any number. By default every rank is given
                the same entries, and takes an even range of them.
            seed: The seed of the held-out shares and of the batches.
        """
        super().__init__()
        self.seed = check_count(seed, "seed", 0)
        self.batch_size = None if batch_size is None else check_count(batch_size, "batch_size")
        self.graphs, self.features = graphs, features
        self.shuffle, self.sharded = check_flag(shuffle, "shuffle"), check_flag(sharded, "sharded")
        self.coupled = None
        train, validation, test = map(as_observations, (train, validation, test))
        if isinstance(train, Mapping):
            named = all(getattr(table, "labels", None) and table.labels.names for table in train.values())  # type: ignore[union-attr]
            self.coupled = aligned_tables(train) if named else Aligned(dict(train), {}, None)
            name, train = next(iter(self.coupled.tables.items()))
            validation, test, predict = (
                aligned_with(name, each, self.coupled.shape[name], self.coupled.labels)
                if named and isinstance(each, Observations)
                else each
                for each in (validation, test, predict)
            )
        _check_entries(train, "train", train)
        if times is not None:
            train, (test, validation), times = split_off(train, [test, validation], times, seed=self.seed)
        self.times = times
        train, self.test = _hold_out(train, test, "test", self.seed)
        self.train, self.validation = _hold_out(train, validation, "validation", self.seed + 1)
        if isinstance(predict, Observations):
            _check_entries(predict, "predict", train)
            predict = predict.indices
        order = len(train.shape)
        self.predict = None if predict is None else as_indices(predict, order, "predict").reshape(-1, order)

    @property
    def shape(self) -> Any:
        """The size of each mode; for coupled tables with named modes, the `shape` of their model."""
        return self.train.shape if self.coupled is None else self.coupled.shape

    @property
    def labels(self) -> Labels | None:
        """The labels of the training entries, if they have any."""
        if self.coupled is not None:
            return self.coupled.labels
        return self.train.labels if isinstance(self.train, Observations) else None

    @property
    def is_batched(self) -> bool:
        own_loader = type(self).train_dataloader is not DataHooks.train_dataloader
        return self.batch_size is not None or (own_loader and not isinstance(self.train_dataloader(), Blocks))

    def own_train(self) -> Observations | dict[str, Observations]:
        """This rank's training entries, by table if they are coupled."""
        if self.coupled is None:
            return self.own(self.train)
        tables = self.coupled.tables | {next(iter(self.coupled.tables)): self.train}
        return {name: self.own(table) for name, table in tables.items()}

    def own(self, entries: Entries) -> Observations:
        """This rank's share of some entries."""
        if isinstance(entries, MappedEntries):
            own = entries.shard(*self._place())
        else:
            own = entries[part_of(len(entries), *self._place())]
        narrow = self.trainer is not None and widest(self.trainer.strategy.root_device) != torch.float64
        return own.to(torch.float32) if narrow else own

    def _place(self) -> tuple[int, int]:
        """Which of how many ranges of the given entries is this rank's."""
        if self.sharded or self.trainer is None:
            return 0, 1
        return self.trainer.global_rank, self.trainer.world_size

    def setup(self, stage: str) -> None:
        # Lightning warns of an empty loader, and of a hook that is absent before this point.
        if (
            stage == "fit"
            and self.validation is None
            and type(self).val_dataloader is DataHooks.val_dataloader
        ):
            vars(self)["val_dataloader"] = None

    def teardown(self, stage: str) -> None:
        vars(self).pop("val_dataloader", None)

    def on_exception(self, exception: BaseException) -> None:
        vars(self).pop("val_dataloader", None)

    def train_dataloader(self) -> Iterable[Any]:
        own = self.own(self.train)
        if self.batch_size is None:
            count = empty_batches(self.trainer)
            return Blocks(columns(own), 1) if count is None else Blocks(columns(own[:0]), count)
        if self.shuffle and self.trainer is not None:  # the copy is made where the steps need it
            own = own.to(self.trainer.strategy.root_device)
        entries = columns(shuffled(own, self.seed) if self.shuffle else own)
        # Lightning restores the state of a loader only from a checkpoint taken in mid-epoch.
        served = 0 if self.trainer is None else self.trainer.fit_loop.total_batch_idx + 1
        return RandomBlocks(entries, self._block_count(entries, self.batch_size), self.seed, served)

    def val_dataloader(self) -> Iterable[Batch]:
        if self.validation is None and self.trainer is not None and self.trainer.state.fn == "fit":
            return []
        return self._scored(self.validation, "validation")

    def test_dataloader(self) -> Iterable[Batch]:
        return self._scored(self.test, "test")

    def predict_dataloader(self) -> Iterable[Batch]:
        if self.predict is None:
            return self._scored(self.validation if self.test is None else self.test, "predict")
        entries = block(Batch(self.predict), *self._place())
        return Blocks(entries, self._block_count(entries, _SCORED_AT_ONCE))

    def _scored(self, entries: Entries | None, name: str) -> Blocks:
        if entries is None:
            raise ValueError(f"the data module has no {name} entries; give it the argument {name}")
        own = columns(self.own(entries))
        return Blocks(own, self._block_count(own, _SCORED_AT_ONCE))

    def _block_count(self, entries: Batch, size: int) -> int:
        """The same number on all ranks, or one would wait for a step that another never takes."""
        count = max(math.ceil(len(entries.indices) / size), 1)
        if self.trainer is None or self.trainer.world_size == 1:
            return count
        most = torch.tensor(count, device=self.trainer.strategy.root_device)
        torch.distributed.all_reduce(most, torch.distributed.ReduceOp.MAX)
        return int(most)


def split_off(
    data: Entries, parts: Sequence[Part], times: ArrayLike | None, *, per_user: bool = False, seed: int
) -> tuple[Entries, list[Part], pd.Index | None]:
    """What is left of the data, the parts with entries in place of shares, and the times of what is left.

    The first part gets the latest entries.
    """
    if not isinstance(data, Observations):
        raise TypeError("mapped entries cannot be split by user or time; give each part a folder of its own")
    stamps = None if times is None else checked_times(times, len(data))
    # An entry's value is its place, which so follows it into its part.
    places = torch.arange(len(data), dtype=torch.float64)
    rest = Observations(data.indices, places, data.shape, duplicates="keep")

    def times_of(entries: Observations) -> pd.Index | None:
        return None if stamps is None else stamps[entries.values.long().cpu().numpy()]

    found: list[Part] = []
    for share in parts:
        if not isinstance(share, int | float):
            found.append(share)
            continue
        if per_user:
            count = int(share) if share == int(share) else share
            rest, held = split_per_user(rest, count, seed, times=times_of(rest))
        else:
            rest, held = split_by_time(rest, share, times_of(rest))
        found.append(data[held.values.long()])
    return data[rest.values.long()], found, times_of(rest)


def _hold_out(
    train: Entries, given: Entries | float | None, name: str, seed: int
) -> tuple[Entries, Entries | None]:
    """What is left for training, and the entries that an argument gives or asks for."""
    if given is None:
        return train, None
    if not isinstance(given, numbers.Real):
        return train, _check_entries(given, name, train)
    if isinstance(train, MappedEntries):
        raise TypeError(f"a share of mapped entries cannot be held out; give {name} a folder of its own")
    return train.split(float(given), seed)


def _check_entries(entries: object, name: str, train: Entries) -> Entries:
    if not isinstance(entries, Observations | MappedEntries):
        raise TypeError(
            f"{name} must be Observations, MappedEntries or a dense array, got {type(entries).__name__}; "
            "for a file use torchcp.read"
        )
    if entries.shape != train.shape:
        raise ValueError(
            f"{name} has shape {entries.shape} and train {train.shape}; build it with train's shape or labels"
        )
    if differ(getattr(entries, "labels", None), getattr(train, "labels", None)):
        raise ValueError(f"{name} is coded with other labels than train; read it with labels=train.labels")
    return entries


def differ(ours: Labels | None, theirs: Labels | None) -> bool:
    """Whether two sets of labels give the same index different meanings."""
    return ours is not None and theirs is not None and ours is not theirs and ours != theirs
