"""What `fit_completion` returns."""

import functools
from collections.abc import Hashable

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._base.arguments import as_indices, check_count
from .._factors.rank import RankSelection, rank_selection
from .._training.context import generator, solver_context
from ..data._observations import Observations
from ..models._cp import CP
from .blend import CodedBlend
from .censored import Censored
from .limits import Limits
from .members.compact import compact_fit, finished
from .options import Options
from .report import Report
from .structure import Structure
from .uncertainty import Uncertainty


class Completion:
    """A predictor of missing entries with measured errors. `fit_completion` makes one.

    Single entries and runs, whole fibers, and whole slices are different kinds of gap. Each kind is held out
    as it occurs, and has its own mixture of models and its own intervals. With fewer than 300 known entries
    there are no held-out figures: they are None, or empty.

    Attributes:
        error: The root mean square error on held-out entries, for the kind that most gaps are of.
        errors: That error for each kind of gap in the data, by name, with the most frequent first.
        baselines: The errors of "interpolation", the "slice mean" and the "mean" on the same entries as
            `error`, each along the mode that suits it best.
        column_errors: For a table, the error of each column in its own units. If you named its kind, that of
            an angle is the shorter way round, and that of a category is the share of wrong fills. The other
            figures leave such categories out, unless there is nothing else.
        kinds: The kind of each column that is no plain number; or under None, the kind of all values.
        baseline_error: That of the mean.
        held_out, held_out_predictions: Those entries, and what was predicted while they were hidden.
        rank: The number of components that stand above the noise, or the number that was given.
        average: A `CP` model whose factors are the global pattern and whose `predict` is this object's.
            `torchcp.save` keeps both.
        model: One fit of that rank to all entries, whose factors can be looked at. Fitted on first use.
        selection: The curve of `select_rank`, or None if the rank was given. Computed on first use.

    Examples:
        >>> from torchcp import fit_completion, synthetic
        >>> completion = fit_completion(synthetic.random_problem((12, 12, 12), 2, missing=0.5).data)
        >>> completion.error < completion.baseline_error, completion.predict([[0, 1, 2]]).shape
        (True, torch.Size([1]))
    """

    def __init__(
        self,
        data: Observations,
        options: Options,
        limits: Limits,
        kinds: dict[Hashable, str],
        structure: Structure,
        average: CP,
        model: CP | None,
        report: Report,
        uncertainty: Uncertainty,
        censored: Censored | None,
    ) -> None:
        self._censored = censored
        self._data, self._options, self._limits, self._uncertainty = data, options, limits, uncertainty
        self._coded = blend if isinstance(blend := average.refinement, CodedBlend) else None
        self.kinds, self.column_errors = kinds, report.column_errors
        self.average, self.rank, self._bias = average, structure.rank, structure.bias
        self.held_out, self.held_out_predictions = report.held_out, report.predictions
        self.error, self.errors, self.baselines = report.error, report.errors, report.baselines
        self.baseline_error = report.baselines.get("mean")
        if model is not None:
            self.model = model

    def __repr__(self) -> str:
        kinds = f", errors={self.errors}" if len(self.errors) > 1 else ""
        return (
            f"Completion(rank={self.rank}, error={self.error}, baseline_error={self.baseline_error}{kinds})"
        )

    @functools.cached_property
    def model(self) -> CP:
        with solver_context(self._data.values.device):
            return finished(
                compact_fit(self._data, self.rank, self._bias, self._options, tuned=True), self._data
            )

    @functools.cached_property
    def selection(self) -> RankSelection | None:
        options = self._options
        if options.rank is not None:
            return None
        return rank_selection(
            self._data,
            robust=options.robust,
            bias=self._bias,
            nonnegative=options.nonnegative,
            graphs=options.graphs,
            smooth=options.smooth,
            seed=options.seed,
            marked=self.rank,
        )

    def predict(self, indices: ArrayLike) -> Tensor:
        """The predicted entries at zero-based coordinates: (..., N) -> (...)."""
        return self.average.predict(indices)

    def interval(self, indices: ArrayLike, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Bounds that hold a share `level` of new measurements. Each entry has its own width."""
        predicted, cells = self.predict(indices), self._cells(indices)
        with solver_context(cells.device):
            coding, fills = self._limits.coding, predicted.flatten().to(cells.device)
            halves = self._uncertainty.half_widths(coding.expanded(cells), level)
            ends = coding.ends(cells, self._codes(fills, cells), halves, level)
            ends = self._confined(ends, cells, predicted)
        ends = torch.stack([ends[0].minimum(predicted.flatten()), ends[1].maximum(predicted.flatten())])
        if self._censored is not None:
            ends = self._censored.quantiles(cells, ends, [(1 - level) / 2, (1 + level) / 2])
        low, high = ends.reshape(2, *predicted.shape)
        return low, high

    def sample(self, indices: ArrayLike, draws: int = 20, *, seed: int = 0) -> Tensor:
        """Plausible values for multiple imputation: (..., N) -> (draws, ...).

        The entries of one draw vary together as their errors do, so ask for all of them in one call.
        """
        draws, seed = check_count(draws, "draws"), check_count(seed, "seed", 0)
        predicted, cells = self.predict(indices), self._cells(indices)
        with solver_context(cells.device):
            coding, fills = self._limits.coding, predicted.flatten().to(cells.device)
            errors = self._uncertainty.errors(coding.expanded(cells), draws, seed)
            distinct, twins = cells.unique(dim=0, return_inverse=True)  # a cell has one value in each draw
            shares = torch.rand(
                draws, len(distinct), generator=generator(seed), dtype=torch.float64, device="cpu"
            )
            values = coding.drawn(cells, self._codes(fills, cells), errors, shares.to(cells.device)[:, twins])
            values = self._confined(values, cells, predicted)
        values = values if self._censored is None else self._censored.drawn(cells, values, seed)
        return values.reshape(draws, *predicted.shape)

    def _cells(self, indices: ArrayLike) -> Tensor:
        order = len(self._data.shape)
        return as_indices(indices, order).to(self._data.values.device).long().reshape(-1, order)

    def _codes(self, fills: Tensor, cells: Tensor) -> Tensor:
        return fills.double() if self._coded is None else self._coded.codes(cells)

    def _confined(self, values: Tensor, cells: Tensor, like: Tensor) -> Tensor:
        pinned = self._coded.pinned if self._coded else None
        bounds = self._limits.values
        values = values.to(like.dtype)
        values = values if pinned is None else pinned.confined(cells, values)
        return (values if bounds is None else bounds.clip(cells.clamp(min=0), values)).to(like.device)
