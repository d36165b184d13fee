"""What `torchcp complete` and `torchcp apply` do with their arguments."""

import dataclasses
import math
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._completion.api import Source, fit_completion
from .._completion.kinds.finding import Kinds, kinds_summary
from .._completion.result import Completion
from .._completion.scope import Scope, warn_of_unobserved
from .._tables.names import plain_name
from ..data._columns import Columns
from ..data._graph import Graph
from ..data._observations import Observations
from ..io._contents import Contents, Options
from ..io._features import read_coordinates
from ..io._filling import output_format, plan_filling, with_numbering
from ..io._graphs import add_nodes, read_graph
from ..io._labelled import mode_names
from ..io._masks import read_mask
from ..io._read import read_contents
from ..io._saved import load, save
from ..io._write import write_predictions
from ._common import check_files, check_picture, heed_sentinel, kinds_of, options_of, reporter
from ._figure import draw
from ._forecast import forecast
from ._recommend import recommend


def complete(arguments: Namespace) -> None:
    say = reporter(arguments)
    mask = Path(arguments.where) if (arguments.where or "").lower().endswith(".npy") else None
    places = [*arguments.graph, *arguments.coordinates]
    check_files(
        [*arguments.input, arguments.query, mask, *(path for _, path in places)],
        [arguments.output, arguments.save_model, arguments.plot],
    )
    output_format(arguments.output)
    check_picture(arguments.plot)

    source = arguments.input if len(arguments.input) > 1 else arguments.input[0]
    scope, kinds = Scope.of(arguments.max_gap, arguments.extrapolate), kinds_of(arguments)
    placed = [int(key) if key.isdecimal() else plain_name(key) for key, _ in places]
    contents = read_contents(source, dataclasses.replace(options_of(arguments), kinds=kinds, placed=placed))
    columns = contents.layout.columns(kinds) if contents.layout else Columns(_for_arrays(kinds, contents))
    data, graphs = _with_graphs(contents, arguments)
    coordinates = {
        _mode(data, key): read_coordinates(path, arguments.encoding) for key, path in arguments.coordinates
    }
    heed_sentinel(contents, confirmed=bool(arguments.missing))
    smooth = [_mode(data, key) for key in arguments.smooth or ()]
    smooth += contents.wide.ordered if contents.wide else []
    query_options = Options(encoding=arguments.encoding, index_base=arguments.index_base)
    filling = plan_filling(
        contents, data, arguments.output, fill=arguments.fill, query=arguments.query, options=query_options
    )
    if arguments.interval and filling.format not in ("table", "arrays"):
        raise ValueError(
            f"{arguments.output} has no room for --interval; write a table, or a .npz, .mat, .nc or .h5 file"
        )
    sizes = " x ".join(
        f"{name} ({size:,})" for name, size in zip(mode_names(data.labels, len(data.shape)), data.shape)
    )
    if contents.summary:
        say(contents.summary)
    say(f"Read {len(data):,} known entries{'' if contents.wide else f' of {contents.value}'} over {sizes}.")
    gaps, reasons = filling.indices[filling.gaps], ""
    if arguments.where or scope.limits:
        outside = (
            ~read_mask(contents, arguments.where, gaps, options_of(arguments)) if arguments.where else None
        )
        left, reasons = scope.left(data, gaps, outside, columns.tracks, smooth)
        filling.leave(left)
    elif contents.dense and filling.gaps.size == math.prod(data.shape) and not arguments.query:
        warn_of_unobserved(data, filling.gaps.reshape(data.shape))

    completion = fit_completion(
        Source(
            data, columns, None if contents.dense else lambda: contents.indices[np.isnan(contents.values)]
        ),
        rank=arguments.rank,
        robust=arguments.robust,
        graphs=graphs or None,
        coordinates=coordinates or None,
        smooth=smooth or None,
        nonnegative=arguments.nonnegative,
        bounds=arguments.bounds,
        censored=_censored(arguments, contents),
        effort=arguments.effort,
        device=arguments.device,
        seed=arguments.seed,
        progress=False if arguments.quiet else None,
    )
    say("\n".join(filter(None, [kinds_summary(completion.kinds), _summary(completion)])))

    filling.fill(
        completion.predict, arguments.interval and partial(completion.interval, level=arguments.interval)
    )
    filling.write()
    say(f"Filled {filling.gaps.sum():,} of the {len(filling.gaps):,} cells in {arguments.output}.")
    if reasons:
        say(reasons.replace("where=", "--where").replace("max_gap=", "--max-gap"))
    if arguments.save_model:
        save(completion.average, arguments.save_model)
        say(f"Saved the model as {arguments.save_model}.")
    if arguments.plot:
        draw(data, graphs, completion, arguments.interval or 0.9, arguments.plot)
        say(f"Drew {arguments.plot}.")


def apply(arguments: Namespace) -> None:
    check_files([arguments.model, arguments.input], [arguments.output])
    model = load(arguments.model)
    count = write_predictions(
        model, arguments.input, options_of(arguments), arguments.output, arguments.interval
    )
    reporter(arguments)(f"Predicted {count:,} cells in {arguments.output}.")


COMMANDS = {"complete": complete, "forecast": forecast, "apply": apply, "recommend": recommend}


def _for_arrays(kinds: str | dict[str, str], contents: Contents) -> Kinds:
    """A name is that of the file's one variable, a label, or the number of a slice of the last mode."""
    if isinstance(kinds, str):
        return kinds
    if contents.stacked or not kinds:
        kinds = dict.fromkeys(contents.categories, "category") | kinds
    if list(kinds) == [contents.value]:
        return kinds[contents.value]
    return {int(name) if name.isdecimal() else name: kind for name, kind in kinds.items()}


def _censored(arguments: Namespace, contents: Contents) -> Any:
    """One range for all gaps, or one for each name. In a table, only the empty values are censored."""
    if not (ranges := dict(arguments.censored or ())):
        return None
    if "" in ranges and len(ranges) > 1:
        raise ValueError("give --censored once for all gaps, or each time with a name, as in lead=0.5,")
    if not contents.dense and not np.isnan(contents.values).any():
        raise ValueError("--censored is for empty values, and there are none; list the censored cells so")
    return ranges.get("") or tuple({name: ends[side] for name, ends in ranges.items()} for side in (0, 1))


def _summary(completion: Completion) -> str:
    if completion.error is None:
        return f"Rank {completion.rank}. There are too few entries to measure a held-out error."
    *first, last = (
        f"{error:.4g} for {name if name == 'interpolation' else f'the {name}'}"
        for name, error in completion.baselines.items()
    )
    against = f"against {', '.join(first)} and {last}"
    summary = f"Rank {completion.rank}. Held-out error (RMSE) {completion.error:.4g}, {against}."
    if len(completion.errors) > 1:
        kinds = ", ".join(f"{error:.4g} for {name}" for name, error in completion.errors.items())
        summary += f"\nThat is for the most frequent kind of gap. By kind it is {kinds}."
    return summary


def _mode(data: Observations, key: str) -> int:
    """The mode that has this name, or this number from 0."""
    names = mode_names(data.labels, len(data.shape))
    for spellings in (names, map(plain_name, names), map(str, range(len(names)))):
        for mode, spelling in enumerate(spellings):
            if spelling in (key, plain_name(key)):
                return mode
    raise ValueError(f"there is no mode {key!r}; the modes are {', '.join(names)}")


def _with_graphs(contents: Contents, arguments: Namespace) -> tuple[Observations, dict[int, Graph]]:
    """The data, with a slice for each node that only a graph knows, and the graphs."""
    data, graphs = contents.observations(arguments.duplicates), {}
    for key, path in arguments.graph:
        if (mode := _mode(data, key)) in graphs:
            raise ValueError(f"there are two graphs for mode {key!r}; join their edges in one file")
        base = contents.bases[mode] if contents.bases else arguments.index_base
        data = add_nodes(data, path, mode, index_base=base, encoding=arguments.encoding)
        graphs[mode] = read_graph(
            path, data, mode, symmetrize=arguments.symmetrize, index_base=base, encoding=arguments.encoding
        )
    return with_numbering(data, contents.bases), graphs
