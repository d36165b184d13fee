"""`complete` and `fit_completion`: their arguments, checked."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from .._base.arguments import check_choice, check_count, check_device, check_flag
from .._base.precision import widest
from .._base.warnings import DataWarning, FitWarning, warn
from .._factors.options import smoothness
from .._space.given import graphs_of, spaces_of
from .._tables.unpack import unpack
from .._training.context import solver_context
from .._training.memory import advice_on_memory
from .._training.options import Smooth
from .._training.progress import announce, progress_bar
from ..data._checks import absent_indices
from ..data._columns import Columns
from ..data._containers import ComplexGaps, Gaps, Reshape
from ..data._labels import Labels
from ..data._observations import Observations
from ..models._constraints import Nonnegative, checked_nonnegative
from .bounds import End, bounds_of, checked_bounds
from .censored import infer_censored
from .kinds.finding import Kinds, kinds_summary
from .options import EFFORTS, Options
from .procedure import build_completion
from .result import Completion
from .scope import MaxGap, Scope, warn_of_unobserved
from .wild import wild_summary

if TYPE_CHECKING:
    from .._tables.codes import Missing

_HIGH_RANK = 100  # up to which a rank is cheap enough to be tried whatever the data


class Source(NamedTuple):
    """Entries, with what their array or table tells beyond them.

    Attributes:
        gaps: Lists the cells that `censored` speaks of. By default they are all that have no entry.
        reshape: Puts a number for each entry into the form of the array or table.
    """

    data: Observations
    columns: Columns
    gaps: Callable[[], NDArray[np.int64]] | None = None
    reshape: Reshape | None = None


def fit_completion(
    data: Observations | Any,
    *,
    rank: int | Literal["auto"] = "auto",
    robust: bool = False,
    graphs: Mapping[Any, Any] | None = None,
    coordinates: Mapping[Any, Any] | None = None,
    smooth: Smooth = None,
    bias: bool | Literal["auto"] = "auto",
    nonnegative: Nonnegative = False,
    bounds: tuple[End, End] | None = None,
    censored: tuple[End, End] | None = None,
    kinds: Kinds = None,
    effort: Literal["quick", "normal", "thorough"] = "normal",
    device: torch.device | str | None = None,
    seed: int = 0,
    modes: Sequence[Hashable] | None = None,
    value: Hashable | list[Any] | None = None,
    table: Literal["wide", "long"] | None = None,
    missing: "Missing" = None,
    progress: bool | None = None,
) -> Completion:
    """Build the best predictor of the missing entries that the known ones allow, and measure its error.

    It mixes a sampled CP model, a Gaussian field that correlates along each mode, learned models and simple
    baselines, by their errors on held-out entries. The result stays on `device`.

    `data` is `Observations`, or any real array or table that `complete` takes. The options are those of
    `complete`, but for the four that say which cells to fill: here you ask for the cells that you want.

    Examples:
        >>> from torchcp import synthetic
        >>> completion = fit_completion(synthetic.random_problem((20, 20, 20), 2, missing=0.5).data)
        >>> completion.rank, completion.error < 0.2 * completion.baselines["slice mean"]
        (2, True)
    """
    reading = {"modes": modes, "value": value, "table": table, "missing": missing}
    if isinstance(data, Observations):
        for name in (name for name, given in reading.items() if given is not None):
            raise ValueError(f"{name} says how to read an array or a table; leave it out for Observations")
        data = Source(data, Columns(kinds))
    elif not isinstance(data, Source):
        opened, smooth = _opened(data, [graphs, coordinates], smooth, progress, kinds=kinds, **reading)
        if isinstance(opened, ComplexGaps):
            raise TypeError("a Completion predicts real numbers; give a complex array to complete")
        data = Source(opened.data, opened.table, opened.cells, opened.reshape())
    data, columns, gaps, reshape = data
    if isinstance(rank, str):
        check_choice(rank, "rank", ("auto",))
    else:
        _check_rank(check_count(rank, "rank"), data)
    check_choice(bias, "bias", (True, False, "auto"))
    check_choice(effort, "effort", EFFORTS)
    smoothness(smooth, data)
    place = data.values.device if device is None else check_device(device)
    data = data.to(place if widest(place) == torch.float64 else "cpu")  # the field needs double precision
    if data.weights is not None and not data.weights.all():
        data = data[data.weights > 0]
    if not len(data):
        raise ValueError("the data has no known entries")
    reshape = reshape or functools.partial(_with_values, data)
    labels = data.labels or Labels([None] * len(data.shape))
    graphs = graphs_of(graphs, labels, data.shape)
    spaces = spaces_of(graphs, coordinates, labels, data.shape, data.values.device)
    with (
        advice_on_memory('use effort="quick", a lower rank, or device="cpu"'),
        solver_context(data.values.device),
        progress_bar(progress, "completing", unit="sweep") as bar,
    ):
        options = Options(
            rank=None if rank == "auto" else check_count(rank, "rank"),
            bias=None if bias == "auto" else bool(bias),
            robust=check_flag(robust, "robust"),
            nonnegative=checked_nonnegative(
                nonnegative, len(data.shape), getattr(data.labels, "names", None)
            ),
            graphs=graphs,
            smooth=smooth,
            seed=check_count(seed, "seed", 0),
            effort=EFFORTS[effort],
            spaces=spaces,
        )
        texts = len(columns.texts)
        within, beyond = checked_bounds(bounds, options.nonnegative is True, data, texts), None
        if censored is not None:
            cells = torch.from_numpy(gaps() if gaps else _unlisted(data)).to(data.indices.device)
            limits = bounds_of(censored, "censored", data, texts)
            data, beyond = infer_censored(data, cells, limits, options, within, bar)
        completion, wild = build_completion(data, columns, options, within, beyond, bar, reshape)
    announce(wild_summary(wild), progress)
    return completion


def complete(
    x: Any,
    rank: int | Literal["auto"] = "auto",
    robust: bool = False,
    seed: int = 0,
    *,
    smooth: Smooth = None,
    graphs: Mapping[Any, Any] | None = None,
    coordinates: Mapping[Any, Any] | None = None,
    bias: bool | Literal["auto"] = "auto",
    nonnegative: Nonnegative = False,
    bounds: tuple[End, End] | None = None,
    censored: tuple[End, End] | None = None,
    kinds: Kinds = None,
    where: ArrayLike | None = None,
    max_gap: MaxGap = None,
    extrapolate: bool = True,
    effort: Literal["quick", "normal", "thorough"] = "normal",
    device: torch.device | str | None = None,
    modes: Sequence[Hashable] | None = None,
    value: Hashable | list[Any] | None = None,
    table: Literal["wide", "long"] | None = None,
    missing: "Missing" = None,
    fill: Literal["empty", "absent"] = "empty",
    progress: bool | None = None,
) -> Any:
    """A copy of `x` with its gaps filled: the same type and dtype, and the known entries untouched.

    Args:
        x: An array or tensor with NaN in its gaps, which may be complex, a masked array, an xarray
            DataArray, or a DataFrame or Series with empty values. A DataFrame is long, with one entry a row,
            or wide, with a column for each measurement.
        rank: The number of components of the CP model, or "auto" to infer it.
        robust: Give the noise heavy tails, so that outliers among the known entries do not spoil the rest.
        seed: The seed of every random draw.
        smooth: Modes to take as ordered, beside those that the data shows to be so. Their wholly missing
            slices are interpolated.
        graphs: For some modes, which slices are alike: a `Graph`, a dense or sparse matrix of similarities,
            or a DataFrame of edges. They inform ordinary gaps, and slices that have no entry at all.
        coordinates: For some modes, where the slices are: a row of numbers for each, by position or in a
            DataFrame that names them. They serve as a graph does.
        bias: Whether to add an offset and a bias for each index, or "auto" to infer it.
        nonnegative: Keep the factors and the fills at or above zero; or for a list of modes, just their
            factors.
        bounds: The lowest and the highest fill, with None for an open end. Arrays broadcast against `x`,
            and a mapping gives an end for some columns or labels.
        censored: The range of the instrument, in the same form, if each gap is a value beyond it:
            `(limit, None)` for a detection limit. Where both ends are open, a gap is an ordinary one.
        kinds: The kind of some columns, by their labels or for an array by their numbers; or one kind for all
            values. It is "number", "amount" (never negative), "zeros" (an amount that is often exactly 0),
            "binary", "category", "angle", "cumulative" or "integer". Other columns have the kind that their
            known values show. A column of plain text is filled only if it is named here.
        where: Fill only the gaps where this mask is true. It broadcasts against `x`.
        max_gap: Leave the runs of gaps that are longer than so many steps, or than a span such as "3h".
        extrapolate: Whether to fill before the first known value of a series, and after its last.
        effort: "quick" trains no model and samples briefly; "thorough" does about twice the "normal" work.
        device: Where to compute; by default where `x` is. The result is where `x` is.
        modes, value: For a DataFrame, its columns of labels, and its one or more columns of values. By
            default a long one has its values in "value", "rating" or its last column, and a wide one in all
            columns of numbers.
        table: Whether a DataFrame is "wide" or "long", where its columns leave a doubt.
        missing: One or more numbers that stand for a gap, such as -999. A table also takes words, and a
            mapping that gives single columns their own, as in `{"wind": 99}`.
        fill: With "absent", a DataFrame or Series also gets the rows that it lacks: the missing steps of a
            regular time, and every combination of labels.
        progress: Whether to show a bar; by default on a terminal or in a notebook.

    Examples:
        >>> x = torch.outer(torch.arange(1.0, 5.0), torch.arange(1.0, 6.0))
        >>> x[2, 3] = torch.nan
        >>> round(complete(x)[2, 3].item(), 2)
        12.0
    """
    if censored is not None and fill == "absent":
        raise ValueError('a row that is absent was not measured, so it is not censored; pass fill="empty"')
    if isinstance(x, torch.Tensor) and x.requires_grad and torch.is_grad_enabled():
        warn(
            "x requires gradients, and none flow through complete. Inside a network use CompletionLayer, "
            "which is differentiable; otherwise pass x.detach()",
            FitWarning,
        )
    scope = Scope.of(max_gap, extrapolate)
    reading = {"modes": modes, "value": value, "table": table, "missing": missing, "fill": fill}
    gaps, smooth = _opened(x, [graphs, coordinates], smooth, progress, kinds=kinds, **reading)
    if where is not None or scope.limits:
        outside = None if where is None else ~gaps.within(where)
        left, reasons = scope.left(
            gaps.data, gaps.cells(), outside, gaps.table.tracks, smoothness(smooth, gaps.data)
        )
        announce(reasons, progress)
    else:
        left = None
        warn_of_unobserved(gaps.data, gaps.grid())
    completion = fit_completion(
        Source(gaps.data, gaps.table, gaps.cells),
        rank=rank,
        robust=robust,
        graphs=graphs,
        coordinates=coordinates,
        smooth=smooth,
        bias=bias,
        nonnegative=nonnegative,
        bounds=bounds,
        censored=censored,
        effort=effort,
        device=device,
        seed=seed,
        progress=progress,
    )
    announce(kinds_summary(completion.kinds), progress)
    return gaps.fill(completion.predict, left)


def _opened(
    x: object, places: list[Mapping[Any, Any] | None], smooth: Smooth, progress: bool | None, **reading: Any
) -> tuple[Gaps, Smooth]:
    """The gaps of an array or a table, and its ordered modes with its time."""
    gaps = unpack(
        x, placed=[mode for each in places if isinstance(each, Mapping) for mode in each], **reading
    )
    announce(gaps.summary, progress)
    if sentinel := gaps.sentinel():
        warn(sentinel.message, DataWarning)
    named = smoothness(smooth, gaps.data)
    return gaps, [*gaps.ordered, *named] if gaps.ordered else smooth


def _with_values(data: Observations, values: torch.Tensor) -> Observations:
    return Observations(data.indices, values, data.shape, duplicates="keep", labels=data.labels)


def _unlisted(data: Observations) -> NDArray[np.int64]:
    return absent_indices(
        data.indices.cpu().numpy(), data.shape, "list the censored cells in a table for complete"
    )


def _check_rank(rank: int, data: Observations) -> None:
    highest = max(min(math.prod(data.shape) // max(data.shape), len(data) // max(data.shape)), _HIGH_RANK)
    if rank > highest:
        raise ValueError(
            f"rank {rank:,} is far more than {len(data):,} entries in the shape {data.shape} can determine; "
            f"give at most {highest:,}, or leave the rank out"
        )
