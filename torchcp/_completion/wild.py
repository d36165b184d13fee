"""Known values so far from all others that they would spoil the fills, unless something bears them out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..data._columns import listed
from ..data._observations import Observations
from .series import Series
from .units import slices_of
from .validation.fibers import keys_of

_ISOLATION = 3.0  # a wild value's distance over that of the farthest tame one
_SPIKE = 5.0  # the same for its steps from its neighbours, which have longer tails
_SMALL_SAMPLE = 130.0  # over the squared number of tame values, the share that chance may add to those
_NEW_ROWS = 2.0  # a factor on the isolation for new rows, which may have drifted
_FAR = 6.0  # median distances; nearer values are not worth sorting
_FEWEST_TAME = 4
_MOST_WILD = 3  # in a column; more may be events that recur
_MOST_WILD_IF_ROBUST = 0.05  # of a column's values
_USUAL = 3.0  # mean distances, which an ordinary value hardly exceeds
_SAMPLE = 2**16  # entries behind the medians


def find_wild(data: Observations, mode: int | None, series: Series | None, *, robust: bool) -> Tensor:
    """Flag the entries that stand alone: in their slice of `mode`, or between their neighbours in time."""
    columns = slices_of(data.indices, mode).long()
    count = 1 if mode is None else data.shape[mode]
    values = data.values.double()
    distances = (values - _medians(columns, values, count)[columns]).abs_()
    suspects, excess = _isolated(columns, distances, count, _ISOLATION, robust)
    wild = _unconfirmed(data, mode, suspects, excess)
    if series is None or series.mode == mode:
        return wild
    if wild.any():  # far values that follow each other by an ordinary step are a new level
        pairs = torch.stack(series.pairs(data))
        steps = values[pairs].diff(dim=0)[0].abs()
        wild[pairs[:, suspects[pairs].all(0) & (steps > 0) & (steps < (distances / excess)[pairs[0]])]] = (
            False
        )
    triples = series.triples(data)
    clock = series.steps if series.seconds is None else series.seconds
    times = clock[series.places[data.indices[:, series.mode]]][triples]
    slopes = (values[triples].diff(dim=0) / times.diff(dim=0)).nan_to_num_(0, 0, 0)
    distances = torch.zeros_like(values).index_copy_(0, triples[1], slopes.abs().amin(0))
    spikes = torch.zeros_like(wild).index_copy_(0, triples[1], slopes.sign().prod(0) < 0)
    return wild | (spikes & _unconfirmed(data, mode, *_isolated(columns, distances, count, _SPIKE, robust)))


def wild_summary(wild: Observations) -> str:
    """One sentence that names the wild entries, if there are any."""
    if not len(wild):
        return ""
    places = []
    for cell, value in zip(wild.indices.tolist(), wild.values.tolist()):
        labels = [wild.labels.decode(n, [index])[0] for n, index in enumerate(cell)] if wild.labels else cell
        places.append(f"{value:.6g} at ({', '.join(map(str, labels))})")
    return f"Far from all other values, and so kept but not used for the fills: {listed(places)}."


@dataclass(frozen=True)
class Reach:
    """How far from its centre each column of a table has been, by which new rows are judged."""

    centres: Tensor
    farthest: Tensor

    @classmethod
    def of(cls, rows: Tensor) -> "Reach":
        centres = rows.nanmedian(0).values
        distances = (rows - centres).abs().nan_to_num()
        tame = distances.count_nonzero(0)
        farthest = distances.amax(0) * _leeway(tame)
        return cls(centres, farthest.where(tame >= _FEWEST_TAME, torch.inf))

    def wild(self, rows: Tensor) -> Tensor:
        """Flag the values far beyond that, if their row has other values and those are ordinary."""
        excess = ((rows - self.centres).abs() / self.farthest).nan_to_num()
        runner_up = excess.topk(min(2, rows.shape[1]), 1).values[:, -1:]
        witnessed = (~rows.isnan()).sum(1, keepdim=True) > 1
        return (excess > _NEW_ROWS * _ISOLATION) & (runner_up < excess.sqrt()) & witnessed


def _leeway(tame: Tensor) -> Tensor:
    return 1 + _SMALL_SAMPLE / tame.double().square()


def _isolated(
    columns: Tensor, distances: Tensor, count: int, isolation: float, robust: bool
) -> tuple[Tensor, Tensor]:
    """The few entries of each column beyond a wide empty band, and every distance over an ordinary one."""
    sizes = torch.bincount(columns[distances > 0], minlength=count)
    far = distances > _FAR * _medians(columns, distances, count)[columns]
    bulk = distances.new_zeros(count).scatter_reduce_(0, columns, distances.masked_fill(far, 0), "amax")

    # The far entries by column, and within each from the farthest down.
    entries = far.nonzero()[:, 0]
    entries = entries[distances[entries].argsort(descending=True, stable=True)]
    own, order = columns[entries].sort(stable=True)
    entries = entries[order]
    ranks = 1 + torch.arange(len(own), device=own.device) - torch.searchsorted(own, own)
    following = distances[entries].roll(-1).where(ranks.roll(-1) > 1, bulk[own])

    tame = sizes[own] - ranks
    most = (robust * _MOST_WILD_IF_ROBUST * sizes[own]).clamp(min=_MOST_WILD)
    bands = (
        (distances[entries] > isolation * _leeway(tame) * following)
        & (ranks <= most)
        & (tame >= _FEWEST_TAME)
    )
    beyond = torch.zeros_like(sizes).scatter_reduce_(0, own, ranks * bands, "amax")
    suspects = torch.zeros_like(far).index_copy_(0, entries, ranks <= beyond[own])
    means = torch.bincount(columns, distances.masked_fill(suspects, 0), count) / (sizes - beyond).clamp(min=1)
    return suspects, (distances / (_USUAL * means)[columns]).nan_to_num_(0.0)


def _unconfirmed(data: Observations, mode: int | None, suspects: Tensor, excess: Tensor) -> Tensor:
    """The suspects for which no other entry of their fibers has even the root of their excess.

    Two suspects of one column are no witnesses for each other.
    """
    if not suspects.any():
        return suspects
    notable = suspects | (excess > 1)
    cells = data.indices[notable]
    excess = excess[notable]
    accused = suspects[notable]
    confirmed = torch.zeros_like(accused)
    for along in range(len(data.shape)):
        others = [other for other in range(len(data.shape)) if other != along]
        fibers = keys_of(cells, data.shape, others).unique(return_inverse=True)[1]
        strongest = torch.zeros_like(excess).scatter_reduce_(0, fibers, excess * ~accused, "amax")[fibers]
        if along == mode:
            strongest += torch.bincount(fibers, excess * accused)[fibers] - excess * accused
        confirmed |= strongest >= excess.sqrt()
    return torch.zeros_like(suspects).masked_scatter_(notable, accused & ~confirmed)


def _medians(columns: Tensor, values: Tensor, count: int) -> Tensor:
    """Of a sample; 0 for a column that it misses."""
    stride = 1 + len(values) // max(_SAMPLE, 64 * count)
    if stride > 1:  # at random, since every n-th entry may always be of the same column
        draws = torch.randint(
            len(values), (len(values) // stride,), generator=torch.Generator().manual_seed(0), device="cpu"
        ).to(values.device)
        columns = columns[draws]
        values = values[draws]
    values, order = values.sort()
    values = values[columns[order].argsort(stable=True)]
    sizes = torch.bincount(columns, minlength=count)
    middles = sizes.cumsum(0) - 1 - sizes // 2
    return values[middles.clamp(min=0)].where(sizes > 0, 0)
