"""What is known of a mode's slices beside the values of their entries."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..data._graph import Graph


@dataclass
class SideInformation:
    """The covariates of one mode, on which its rows can be regressed.

    Attributes:
        covariates: Named groups of columns, each with a row of norm about 1 for every slice.
        recipes: For each group, the plain data and tensors that give a new slice its row.
        graph: The links between the slices, if any are known.
    """

    covariates: dict[str, Tensor] = field(default_factory=dict)
    recipes: dict[str, dict[str, Any]] = field(default_factory=dict)
    graph: Graph | None = None

    def add(self, name: str, covariates: Tensor, recipe: dict[str, Any]) -> None:
        self.covariates[name], self.recipes[name] = covariates, recipe
