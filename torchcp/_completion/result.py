"""What `fit_completion` returns."""

import functools
from collections.abc import Hashable
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._base.arguments import as_indices, check_count
from .._factors.rank import RankSelection, rank_selection
from .._training.context import generator, solver_context
from ..data._containers import Reshape
from ..models._cp import CP
from .members.compact import compact_fit, finished
from .outliers import Jury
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
        average: A `CP` model whose factors are the global pattern and whose `predict` and `interval`
            are this object's. `torchcp.save` keeps all three.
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
        jury: Jury,
        kinds: dict[Hashable, str],
        structure: Structure,
        average: CP,
        model: CP | None,
        report: Report,
        uncertainty: Uncertainty,
        reshape: Reshape,
    ) -> None:
        self._data, self._options = jury.setup.data, jury.setup.context.options
        self._jury, self._uncertainty, self._reshape = jury, uncertainty, reshape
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
        cells = as_indices(indices, len(self._data.shape))
        low, high = self._uncertainty(self.average, self._listed(cells), level).view(2, *cells.shape[:-1])
        return low, high

    def sample(self, indices: ArrayLike, draws: int = 20, *, seed: int = 0) -> Tensor:
        """Plausible values for multiple imputation: (..., N) -> (draws, ...).

        The entries of one draw vary together as their errors do, so ask for all of them in one call.
        """
        draws, seed = check_count(draws, "draws"), check_count(seed, "seed", 0)
        predicted, decoder = self.predict(indices), self._uncertainty.decoder
        cells = self._listed(as_indices(indices, len(self._data.shape)))
        with solver_context(cells.device):
            codes = decoder.codes(self.average, cells, predicted)
            errors = self._uncertainty.errors(decoder.coding.expanded(cells), draws, seed)
            distinct, twins = cells.unique(dim=0, return_inverse=True)  # a cell has one value in each draw
            shares = torch.rand(
                draws, len(distinct), generator=generator(seed), dtype=torch.float64, device="cpu"
            )
            values = decoder.coding.drawn(cells, codes, errors, shares.to(cells.device)[:, twins])
            values = decoder.confined(self.average, cells, values, predicted)
        values = values if decoder.censored is None else decoder.censored.drawn(cells, values, seed)
        return values.reshape(draws, *predicted.shape)

    def outliers(self) -> Any:
        """For each known value, its distance from the fill that it would get if it were hidden.

        The distances are in deviations, which are wider where a series is restless. Nine in ten are below
        1.645. They come in the form of the data, with NaN in its gaps.
        """
        if self.error is None:
            raise ValueError("outliers are judged beside held-out errors, and the data has too few entries")
        return self._reshape(self._surprises.clone())

    @functools.cached_property
    def _surprises(self) -> Tensor:
        with solver_context(self._data.values.device):
            return self._jury.surprises()

    def _listed(self, cells: Tensor) -> Tensor:
        return cells.to(self._data.values.device).long().reshape(-1, cells.shape[-1])
