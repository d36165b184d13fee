"""Lists from a CP model, whose scores are products of rows."""

import functools
import math

import torch
from torch import Tensor

from .._base.precision import wide, widened
from ..losses._squares import cross_gram
from ..models._cp import CP
from .groups import ItemsOfQueries
from .lister import Lister, Queries, best_of_block
from .select import largest_products


class Products(Lister):
    def __init__(self, model: CP) -> None:
        self._model = model
        self.shape = model.shape
        self.labels = model.labels
        self.parameters = model.parameters
        self.self_links = (model.fit_settings or {}).get("self_links")
        if model.bias:
            self.strangers = (
                "are answered from the biases alone; fold_in adds new labels, and average= leaves a context "
                "open"
            )

    def largest(
        self, queries: Queries, seen: ItemsOfQueries | None, offered: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        model = self._model
        vectors, constants = self._query_vectors(queries)
        items = widened(model.factors[queries.mode])
        shifts = None if model.biases is None else widened(model.biases[queries.mode])
        if offered is not None:
            shifts = (items.new_zeros(len(items)) if shifts is None else shifts).masked_fill(
                ~offered, -math.inf
            )
        scores, found = largest_products(vectors, items, shifts, queries.k, seen)
        return scores if constants is None else scores.add_(constants[:, None]), found

    def largest_in_graph(self, queries: Queries, barred: Tensor) -> tuple[Tensor, Tensor]:
        model = self._model
        vectors, constants = self._query_vectors(queries)
        block = vectors @ widened(model.factors[queries.mode]).T
        if constants is not None and model.biases is not None:
            block = block + constants[:, None] + model.biases[queries.mode]
        return best_of_block(block, barred, queries.k)

    def slice_directions(self, mode: int) -> Tensor:
        factors = [wide(factor) for factor in self._model.factors]
        gram = cross_gram(factors, factors, skip=mode)
        norms = gram.diagonal().sqrt()
        # As cosines, a small component's part is not lost in the rounding of a large one's.
        values, basis = torch.linalg.eigh((gram / norms / norms[:, None]).nan_to_num(0))
        rows = (factors[mode] * norms) @ (basis * values.clamp(min=0).sqrt())
        dtype = widened(self._model.factors[mode][:0]).dtype
        return (rows / rows.norm(dim=1, keepdim=True)).nan_to_num(0).to(dtype)

    def _query_vectors(self, queries: Queries) -> tuple[Tensor, Tensor | None]:
        """What each query multiplies an item's row by, and with biases what it adds to every item's score."""
        model = self._model
        rows = []
        constants = None if model.offset is None else widened(model.offset).expand(queries.indices.shape[0])
        for mode, factor in enumerate(model.factors):
            if mode == queries.mode:
                continue
            own = queries.indices[:, mode]
            rows.append(_chosen(factor, own, averaged=mode in queries.averaged, lenient=model.bias))
            if constants is not None and model.biases is not None:
                bias = model.biases[mode][:, None]
                constants = (
                    constants + _chosen(bias, own, averaged=mode in queries.averaged, lenient=True)[:, 0]
                )
        return functools.reduce(torch.mul, rows), constants


def _chosen(table: Tensor, rows: Tensor, *, averaged: bool, lenient: bool) -> Tensor:
    """Some rows, or their mean for each. If `lenient`, row -1 is zeros."""
    if averaged:
        return table.mean(0, dtype=widened(table[:0]).dtype).expand(rows.shape[0], -1)
    found = widened(table[rows])
    return found * (rows >= 0)[:, None] if lenient else found
