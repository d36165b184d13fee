"""What `torchcp complete` and `torchcp apply` do with their arguments."""

import dataclasses
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from .. import plot
from .._completion import Completion, fit_completion
from ..data import Graph, Observations
from ..io import add_nodes, load, read_graph, save, write_table
from ..io._contents import Contents, Options
from ..io._files import atomic, check_target, optional
from ..io._filling import output_format, plan_filling, with_numbering
from ..io._header import plain_name
from ..io._labelled import mode_names, predicted_table
from ..io._read import read_contents

_PICTURES = (".png", ".svg", ".pdf")


def complete(arguments: Namespace) -> None:
    say = _reporter(arguments)
    _check_files(
        [arguments.input, arguments.query, *(path for _, path in arguments.graph)],
        [arguments.output, arguments.save_model, arguments.plot],
    )
    output_format(arguments.output)
    if arguments.plot:
        optional("matplotlib", "--plot")
        if arguments.plot.suffix.lower() not in _PICTURES:
            raise ValueError(
                f"cannot tell how to draw {arguments.plot}: end its name in one of {' '.join(_PICTURES)}"
            )

    contents = read_contents(arguments.input, _options(arguments), rest=True)
    data, graphs = _with_graphs(contents, arguments)
    smooth = arguments.smooth and [_mode(data, key) for key in arguments.smooth]
    query_options = Options(encoding=arguments.encoding, index_base=arguments.index_base)
    filling = plan_filling(
        contents, data, arguments.output, fill=arguments.fill, query=arguments.query, options=query_options
    )
    if arguments.interval and filling.format not in ("table", "arrays"):
        raise ValueError(
            f"{arguments.output} has no room for --interval; write a table, a .npz or a .mat file"
        )
    sizes = " x ".join(
        f"{name} ({size:,})" for name, size in zip(mode_names(data.labels, len(data.shape)), data.shape)
    )
    say(f"Read {len(data):,} known entries of {contents.value} over {sizes}.")

    completion = fit_completion(
        data,
        rank=arguments.rank,
        robust=arguments.robust,
        graphs=graphs or None,
        smooth=smooth,
        nonnegative=arguments.nonnegative,
        bounds=arguments.bounds,
        device=arguments.device,
        seed=arguments.seed,
        progress=False if arguments.quiet else None,
    )
    say(_summary(completion))

    filling.fill(
        completion.predict, arguments.interval and partial(completion.interval, level=arguments.interval)
    )
    filling.write()
    say(f"Filled {filling.gaps.sum():,} of the {len(filling.gaps):,} cells in {arguments.output}.")
    if arguments.save_model:
        save(completion.average, arguments.save_model)
        say(f"Saved the model as {arguments.save_model}.")
    if arguments.plot:
        _draw(data, graphs, completion, arguments.plot)
        say(f"Drew {arguments.plot}.")


def apply(arguments: Namespace) -> None:
    _check_files([arguments.model, arguments.input], [arguments.output])
    table = predicted_table(load(arguments.model), arguments.input, _options(arguments))
    write_table(table, arguments.output)
    _reporter(arguments)(f"Predicted {len(table):,} cells in {arguments.output}.")


COMMANDS = {"complete": complete, "apply": apply}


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


def _reporter(arguments: Namespace) -> Any:
    return (lambda _: None) if arguments.quiet else partial(print, flush=True)


def _options(arguments: Namespace) -> Options:
    return Options(
        **{field.name: getattr(arguments, field.name, None) for field in dataclasses.fields(Options)}
    )


def _check_files(inputs: list[Path | None], outputs: list[Path | None]) -> None:
    sources = [path.expanduser() for path in inputs if path]
    targets = [check_target(path) for path in outputs if path]
    if len(set(targets)) < len(targets):
        raise ValueError("two outputs have the same name; give each its own")
    for source in sources:
        source.stat()  # a missing input is better reported now than after a fit
        if any(target.exists() and target.samefile(source) for target in targets):
            raise ValueError(
                f"{source} is an input and will not be overwritten; choose another name for the output"
            )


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


def _draw(data: Observations, graphs: dict[int, Graph], completion: Completion, path: Path) -> None:
    panels = [partial(plot.missing_pattern, data)]
    if completion.held_out is not None:
        panels.append(partial(plot.predictions, completion.held_out.values, completion.held_out_predictions))
    if completion.selection is not None:
        panels.append(partial(plot.rank_curve, completion.selection))
    panels += [partial(plot.communities, graph, completion.model, mode) for mode, graph in graphs.items()]
    width = 4.2 * max(len(panels), len(data.shape))
    figure = optional("matplotlib.figure", "--plot").Figure(figsize=(width, 7), layout="constrained")
    top, bottom = figure.subfigures(2, 1)
    for panel, ax in zip(panels, top.subplots(1, len(panels), squeeze=False)[0]):
        panel(ax=ax)
    plot.factors(completion.model, axes=bottom.subplots(1, len(data.shape)))
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
