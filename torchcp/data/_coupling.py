"""Tables that share modes, brought to the same indices."""

import copy
from collections.abc import Mapping
from typing import NamedTuple

import torch

from ._labels import Labels
from ._matching import matched, with_new_labels
from ._observations import Observations

Shapes = Mapping[str, Mapping[str, int]]  # by table, the sizes of its modes by name


class Aligned(NamedTuple):
    """Tables in which an index of a shared mode means the same, and the labels of all modes, if any."""

    tables: dict[str, Observations]
    shape: dict[str, dict[str, int]]
    labels: Labels | None


def aligned_tables(data: object, shape: Shapes | None = None, known: Labels | None = None) -> Aligned:
    """A mode gets the `known` labels, and then all others in the order in which the tables bring them.

    Without a `shape`, the tables must name their modes.
    """
    if not (isinstance(data, Mapping) and data and all(isinstance(t, Observations) for t in data.values())):
        raise TypeError('coupled data must map the names of tables to Observations, as in {"main": entries}')
    if shape is not None and set(data) != set(shape):
        raise ValueError(f"the model has the tables {list(shape)}, but the data has {list(data)}")
    places = {name: _places(name, data[name], shape[name] if shape else None) for name in shape or data}
    union: dict[str, Labels | None] = {}
    for name, modes in places.items():
        for mode, place in modes.items():
            before = union.get(mode) or _one(known, mode, mode)
            own = _one(data[name].labels, place, mode)
            union[mode] = (
                with_new_labels(before, 0, own[0], f"table {name!r}") if before and own else before or own
            )
    tables = {name: _recoded(data[name], modes, union) for name, modes in places.items()}
    found = {name: dict(zip(places[name], table.shape)) for name, table in tables.items()}
    for name, sizes in (shape or {}).items():
        for mode in (mode for mode, size in sizes.items() if size != found[name][mode]):
            raise ValueError(
                f"mode {mode!r} has size {sizes[mode]} in the model, but {found[name][mode]} in {name!r}"
                + (" with the labels of all tables" if union[mode] else "")
                + "; build the model with that size, or by CoupledCP.for_data"
            )
    labelled = any(data[name].labels is not None for name in data) or known is not None
    labels = Labels([each[0] if each else None for each in union.values()], union) if labelled else None
    return Aligned(tables, found, labels)


def aligned_with(
    name: str, table: Observations, modes: Mapping[str, int], labels: Labels | None
) -> Observations:
    """Further entries of a table, in the indices of `labels`."""
    return _recoded(table, _places(name, table, modes), {mode: _one(labels, mode, mode) for mode in modes})


def _recoded(
    table: Observations, places: Mapping[str, int], union: Mapping[str, Labels | None]
) -> Observations:
    if table.labels is None:
        return table
    columns, arrays = [], []
    for mode, place in places.items():
        column, own, whole = table.indices[:, place], table.labels[place], union[mode]
        if own is not None and whole is not None:
            column = torch.from_numpy(matched(whole, 0, own)).to(column.device)[column]
        columns.append(column)
        arrays.append(own if own is None or whole is None else whole[0])
    aligned = copy.copy(table)
    aligned.indices, aligned.labels = torch.stack(columns, 1), Labels(arrays, places)
    sizes = (
        table.shape[place] if each is None else len(each) for place, each in zip(places.values(), arrays)
    )
    aligned.shape = tuple(sizes)
    return aligned


def _places(name: str, table: Observations, modes: Mapping[str, int] | None) -> dict[str, int]:
    """Where each mode is among the table's own: by name if it has the same names, and else in order."""
    names = table.labels.names if table.labels is not None else None
    if modes is None and names is None:
        raise ValueError(f"the modes of table {name!r} have no names; give it Labels with names")
    wanted = list(modes or names or ())
    if len(wanted) != len(table.shape):
        raise ValueError(f"table {name!r} has {len(table.shape)} modes, but the model gives it {wanted}")
    if names is not None and set(names) == set(wanted):
        return {mode: names.index(mode) for mode in wanted}
    if names is not None and any(own in wanted and own != mode for own, mode in zip(names, wanted)):
        raise ValueError(
            f"table {name!r} has the modes {list(names)}, but the model {wanted}; name them alike"
        )
    return {mode: place for place, mode in enumerate(wanted)}


def _one(labels: Labels | None, key: int | str, name: str) -> Labels | None:
    """The labels of one mode, if it has any."""
    return None if labels is None or labels[key] is None else Labels([labels[key]], [name])
