"""The losses of coupled tables."""

from collections.abc import Mapping

from torch import nn


class TableLosses(nn.Module):
    """A loss for each table's name. Unlike a `ModuleDict` it takes any name, such as "items"."""

    def __init__(self, losses: Mapping[str, nn.Module]) -> None:
        super().__init__()
        for name, loss in losses.items():
            if not isinstance(loss, nn.Module):
                raise TypeError(f"the loss of table {name!r} must be a module, got {loss!r}")
        self._names, self._losses = list(losses), nn.ModuleList(losses.values())

    def __getitem__(self, table: str) -> nn.Module:
        return self.by_name[table]

    @property
    def by_name(self) -> dict[str, nn.Module]:
        return dict(zip(self._names, self._losses))


def tables_of(loss: nn.Module | Mapping[str, nn.Module] | None) -> Mapping[str, nn.Module] | None:
    """The losses by table, if they are given so."""
    if isinstance(loss, TableLosses):
        return loss.by_name
    return loss if isinstance(loss, Mapping) else None
