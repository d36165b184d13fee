"""The public layer."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.arguments import check_count
from .._base.modules import Described, rewiring
from .._base.precision import widened
from .._base.records import Record
from .._base.samples import known_values
from .._space.given import graphs_of
from ..data._labels import Labels
from .cycles import Cycles
from .fellows import GraphFellows
from .filler import Channels, Fill, Filler
from .forecaster import Forecaster
from .form import Form
from .hiding import hide
from .outlook import Outlook, Past, outlook
from .scales import pinball
from .series import is_list_of_samples, padded, unpadded
from .units import Units

WILD = 100.0  # units from its channel's centre; a value beyond teaches nothing
_SIDE_LOSS = 0.1  # the weight of the scales and of each CP model's own guess, beside that of the fill
_DROPOUT = 0.2  # in the loss alone, so that a fill is never random
_ORIGINS = 4  # from which the loss forecasts each sample


class CompletionLayer(Described):
    """Fills the gaps in a batch of samples, as a differentiable part of a network, and forecasts them.

    For each gap it takes the guesses that have a closed form: the sample's CP row under learned factors, the
    known neighbours along each ordered mode and in a graph, and what is usual at its phase of a cycle. A
    small network mixes and corrects them. Train it by `fit(layer, x)`, or add `layer.loss(x)` to your loss.

    Each index of the modes that are not ordered is a channel with its own unit. The layer learns the units
    from the batches that it sees in training mode, as batch normalisation does, until `fit` settles them.

    Args:
        shape: The shape of one sample, without the batch. An ordered mode may be None, for any length.
            Padding such a mode with gaps changes no fill.
        ordered: The modes along which neighbours are alike, such as time or an image's rows and columns.
        causal: Use no later step of the first mode in `ordered`. A batch is then filled in the units of
            the batches before it.
        graphs: For modes of a sample that are not ordered, which indices are alike: a `Graph`, a dense or
            sparse matrix of similarities, or a DataFrame of edges.
        periods: The lengths in steps of the cycles along the one ordered mode, such as a day and a week.
        horizon: The number of steps that `forecast` gives.
        rank: The number of CP components.
        width: The size of the network's state at each position of the ordered modes.

    Examples:
        >>> layer = CompletionLayer((None, 2), ordered=[0])
        >>> x = torch.tensor([[[1.0, 10.0], [torch.nan, 20.0], [3.0, torch.nan]]])
        >>> filled = layer(x)
        >>> filled.isfinite().all().item(), filled[0, 0].tolist()
        (True, [1.0, 10.0])
    """

    inputs = "samples"
    _asking = False  # whether `loss` is calling `forward`, which may in turn call `loss`

    def __init__(
        self,
        shape: Sequence[int | None],
        ordered: Sequence[int] = (),
        *,
        causal: bool = False,
        graphs: Mapping[int, Any] | None = None,
        periods: Sequence[int] = (),
        horizon: int | None = None,
        rank: int = 16,
        width: int = 96,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self._form = form = Form(shape, ordered, causal, periods, horizon)
        self.shape, self.ordered, self.causal = form.shape, form.ordered, form.causal
        self.rank, self.width = check_count(rank, "rank"), check_count(width, "width", 2)
        if dtype is not None and not dtype.is_floating_point:
            raise TypeError(f"dtype must be a floating-point type, such as torch.float32, got {dtype}")
        links: dict[int, Any] = form.with_graphs(graphs)
        given = {mode: graph for mode, graph in links.items() if graph is not None}
        links |= graphs_of(given, Labels([None] * len(form.shape)), [size or 0 for size in form.shape])
        with torch.device(device or torch.get_default_device()):
            self._units = Units(form.channels)
            self._filler = Filler(form, self.rank, self.width, GraphFellows(form, links) if links else None)
            self.cycles = Cycles(form.periods, form.channels, form.horizon) if form.periods else None
            self.forecaster = Forecaster(form) if form.horizon else None
        self.to(dtype=dtype)

    def __setstate__(self, state: Record) -> None:
        super().__setstate__(state)
        if not hasattr(self, "cycles"):
            self.cycles = self.forecaster = None

    def forward(self, x: Any, mask: Any = None, start: int | Tensor = 0) -> Any:
        """The batch with its gaps filled. Known values come back exactly.

        Args:
            x: The samples, of shape (batch, *shape), with NaN in their gaps. A list of samples, which may
                differ in length, gives a list.
            mask: True or 1 where a value is known. Whatever lies elsewhere is a gap and is never read.
            start: With `periods`, the step at which each sample begins, as one number or one for each.
                The series that `fit` was given begins at 0.
        """
        return self.distribution(x, mask, **self.timing(start))[0]

    def distribution(self, x: Any, mask: Any = None, start: int | Tensor = 0) -> tuple[Any, Any]:
        """The filled batch and the scale of each fill's error, which is 0 for known values.

        Read the scale as a standard deviation: `mean ± 1.645 scale` is trained to cover 90% of the values.
        """
        if is_list_of_samples(x, self._form):
            mean, scale = self.distribution(padded(x, mask, self._form), **self.timing(start))
            return unpadded(mean, x), unpadded(scale, x)
        x, given, start = self._checked(x, mask, start)
        if not self.causal:
            self._learn(x, given, start)
        values, known, centre, unit = self.standardised(x, given)
        fill = self.fill(values, known, start)
        log_scale = fill.log_scale.where(self._informed(known), fill.log_scale.clamp(min=0))
        if self.causal:  # only now, or later steps would reach earlier fills through the units
            self._learn(x, given, start)
        mean, scale = self._outward(centre + unit * fill.value, x), self._outward(unit * log_scale.exp(), x)
        return x.where(given, mean), scale.masked_fill(given, 0)

    def forecast(self, x: Any, mask: Any = None, start: int | Tensor = 0) -> tuple[Tensor, Tensor]:
        """The `horizon` steps that follow each sample, and the scales of their errors.

        The arguments are those of `forward`. The latest 96 steps count, and the four latest of each cycle.
        """
        if self.forecaster is None:
            raise ValueError("this layer has no horizon; build it with horizon=, the number of steps ahead")
        form = self._form
        if is_list_of_samples(x, form):
            lengths = torch.tensor([each.shape[form.ordered[0]] for each in x])
            x, mask = padded(x, mask, form, before=True), None
            start = torch.as_tensor(start).cpu() + lengths - lengths.max()
        x, given, start = self._checked(x, mask, start)
        values, known, centre, unit = self.standardised(x, given, by_sample=True)
        ahead = torch.arange(form.horizon, device=x.device).expand(values.shape[1], -1)
        lasts = torch.full_like(start, values.shape[2] - 1)[:, None]
        value, log_scale = self.forecaster(self.outlook(Past.of(values, known, start, lasts), ahead))
        return self._outward(centre + unit * value, x), self._outward(unit * log_scale.exp(), x)

    def loss(self, x: Any, mask: Any = None, start: int | Tensor = 0) -> Tensor:
        """Hide some known values at random, and score their fills and scales. Add it to your own loss.

        It is mostly the fills' mean absolute error in the channels' units, and 0 if nothing was hidden.
        The fills are those of `forward`, also where a subclass or a hook changes it. With a `horizon` it
        adds the squared error of forecasts from random steps of each sample.
        """
        if is_list_of_samples(x, self._form):
            x, mask = padded(x, mask, self._form), None
        x, given, start = self._checked(x, mask, start)
        self._learn(x, given, start)
        loss = self.fill_loss(x, given, start)
        return (
            loss if self.forecaster is None else loss + self._forecast_loss(self.forecaster, x, given, start)
        )

    def fill_loss(self, x: Tensor, given: Tensor, start: Tensor) -> Tensor:
        truth, known, centre, unit = self.standardised(x, given)
        known = known & (truth.abs() < WILD)
        hidden = hide(known)
        truth, shown = truth * known, known & ~hidden
        fill = self.fill(truth * shown, shown, start, _DROPOUT if self.training else 0.0)
        own = (
            self._own_fills(x.where(self._form.outward(shown), torch.nan), start)
            if self._is_altered()
            else None
        )
        errors = (fill.value if own is None else (self._form.inward(own) - centre) / unit) - truth
        costs = (
            sum((_SIDE_LOSS * (guess - truth).abs() for guess in fill.low_rank), errors.abs()) / fill.own_unit
        )
        # Cells that are hard to fill count less, or their noise would drown what the others teach.
        weights = hidden * (fill.log_scale.detach().exp() / fill.own_unit + 0.1) ** -0.5
        mean_cost = (weights * costs).sum() / weights.sum().clamp(min=1e-6)
        return mean_cost + _SIDE_LOSS * (hidden * pinball(errors, fill.log_scale)).sum() / hidden.sum().clamp(
            min=1
        )

    def _forecast_loss(self, forecaster: Forecaster, x: Tensor, given: Tensor, start: Tensor) -> Tensor:
        values, known, _, _ = self.standardised(x, given)
        known = known & (values.abs() < WILD)
        count, length = values.shape[1:]
        lasts = (torch.rand(count, _ORIGINS, device=x.device) * (length - 1)).long()
        past = Past.of(values * known, known, start, lasts)
        ahead = torch.arange(self._form.horizon, device=x.device).expand(count * _ORIGINS, -1)
        truth, weights = past.at((ahead + 1).minimum(length - 1 - lasts.view(-1, 1)))
        inside = lasts.view(-1, 1) + ahead + 1 < length
        return forecaster.cost(self.outlook(past, ahead), truth, weights * inside)

    @property
    def periods(self) -> tuple[int, ...]:
        return self._form.periods

    @property
    def horizon(self) -> int | None:
        return self._form.horizon or None

    # What training needs. Values are standardised, and laid out as the package's docstring says.

    @property
    def form(self) -> Form:
        return self._form

    @property
    def units(self) -> Units:
        return self._units

    @property
    def filler(self) -> Filler:
        return self._filler

    def timing(self, start: Any) -> Record:
        """`start` as a keyword where it matters, so that a subclass without periods need not take it."""
        return {"start": start} if self._form.periods else {}

    def centres_and_units(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """A channel that training never saw takes those of its fellows in a graph."""
        centre, unit = self._units(like)
        if self._filler.fellows is None:
            return centre, unit
        seen = self._units.count > 0
        centres, units = (each.detach() for each in self._filler.fellows([centre, unit], seen))
        borrowed = ~seen.view_as(unit) & (units > 0)
        return centres.where(borrowed, centre), units.where(borrowed, unit)

    def standardised(
        self, x: Tensor, known: Tensor, *, by_sample: bool = False
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The values, the known cells, and the centres and units: `by_sample` where training saw none."""
        x, known = self._form.inward(widened(x)), self._form.inward(known)
        centre, unit = self.centres_and_units(x)
        if by_sample:
            counts = known.sum(2, keepdim=True).clamp(min=1)
            mean = x.sum(2, keepdim=True) / counts
            spread = ((x - mean).abs() * known).sum(2, keepdim=True) / counts
            own = (self._units.count == 0)[:, None, None] & known.any(2, keepdim=True)
            centre, unit = mean.where(own, centre), spread.where(own & (spread > 0), unit)
        return (
            ((x - centre).where(known, 0) / unit).to(widened(self._units.centre).dtype),
            known,
            centre,
            unit,
        )

    def fill(self, values: Tensor, known: Tensor, start: Tensor, dropout: float = 0.0) -> Fill:
        usual = None
        if self.cycles is not None:
            usual = self.cycles(start, values.shape[2], *self.centres_and_units(values))
        return self._filler(values, known, self._channels(values), usual, dropout)

    def outlook(self, past: Past, ahead: Tensor) -> Outlook:
        assert self.forecaster is not None
        like, graph = past.values[..., None], self._filler.fellows
        fellows = torch.cat([self.forecaster.fellows, *([] if graph is None else [graph.channels])], dim=1)
        channels, units = self._channels(like), self.centres_and_units(like)
        return outlook(
            past, ahead, self._form.horizon, fellows, channels.absolute & channels.seen, self.cycles, units
        )

    def describe(self) -> Record:
        """The layer's kind and constructor arguments as plain data, for `from_description`."""
        form = self._form
        sizes = {"shape": list(self.shape), "ordered": list(self.ordered), "causal": self.causal}
        # The links themselves are among the weights.
        graphs = dict.fromkeys(map(str, form.graph_modes))
        further = {"graphs": graphs, "periods": list(form.periods), "horizon": form.horizon}
        further = {name: value for name, value in further.items() if value}
        return {"kind": "CompletionLayer", **sizes, **further, "rank": self.rank, "width": self.width}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.describe().items() if name != "kind")

    def _is_altered(self) -> bool:
        kind, plain = type(self), (CompletionLayer.forward, CompletionLayer.distribution)
        return not self._asking and ((kind.forward, kind.distribution) != plain or rewiring(self) is not None)

    def _own_fills(self, x: Tensor, start: Tensor) -> Tensor | None:
        """What a call returns, unless that is no batch: under DDP, a `forward` may return the loss."""
        self._asking = True
        try:
            output = self(x, **self.timing(start))
        finally:
            self._asking = False
        return output if isinstance(output, Tensor) and output.shape == x.shape else None

    def _checked(self, x: Any, mask: Any, start: Any) -> tuple[Tensor, Tensor, Tensor]:
        like = self._units.centre
        x, known = known_values(x, mask)
        self._form.check(x)
        if x.device != like.device:
            raise ValueError(
                f"x is on {x.device} and the layer on {like.device}; move one of them with .to()"
            )
        return x if x.is_floating_point() else x.to(widened(like).dtype), known, self._form.starts(start, x)

    def _learn(self, x: Tensor, known: Tensor, start: Tensor) -> None:
        if not self.training:
            return
        values, known = self._form.inward(widened(x)), self._form.inward(known)
        self._units.learn(values, known)
        if self.ordered:
            self._units.learn_spans(values.flatten(2), known.flatten(2))
        if self.cycles is not None:
            centre, unit = self._units(values)
            steps = start[:, None] + torch.arange(values.shape[2], device=x.device)
            tame = known & ((values - centre).abs() < WILD * unit)
            self.cycles.learn(values.flatten(1), tame.flatten(1), steps.flatten())

    def _outward(self, values: Tensor, like: Tensor) -> Tensor:
        largest = min(torch.finfo(like.dtype).max, torch.finfo(values.dtype).max)
        return self._form.outward(values).clamp(-largest, largest).to(like.dtype)

    def _channels(self, like: Tensor) -> Channels:
        units, shape = self._units, (-1, *(1,) * (like.ndim - 1))
        return Channels((units.count > 0).view(shape), units.absolute.view(shape), units.span.view(shape))

    def _informed(self, known: Tensor) -> Tensor:
        """Whether a cell's channel was seen in training, and its fill can draw on any value of its sample."""
        others = [axis for axis in self._form.lengths if not self._form.is_causal(axis)]
        counts = known.sum([0, *others], keepdim=True)
        return self._channels(known).seen & ((counts.cumsum(2) if self.causal else counts) > 0)
