"""What `torchcp recommend` does with its arguments."""

from argparse import Namespace
from collections.abc import Hashable
from typing import Any

import pandas as pd
import torch

from .._base.arguments import check_device
from .._base.frames import is_frame
from .._fit import fit
from .._lists.ids import labels_of, names_of
from .._lists.search import top_k
from .._ranker.ranker import Ranker
from .._tables.clicks import LogColumns
from ..data._columns import listed
from ..data._observations import Observations
from ..io._contents import Options
from ..io._features import read_feature_file
from ..io._filling import output_format
from ..io._graphs import add_nodes, read_graph, with_slices
from ..io._labelled import mode_names
from ..io._read import read_clicks
from ..io._saved import load, save
from ..io._write import write_table
from ..recommend._update import update
from ._common import check_files, reporter
from ._held_out import held_out_scores


def recommend(arguments: Namespace) -> None:
    say = reporter(arguments)
    inputs = [arguments.input, arguments.features, arguments.graph]
    check_files(inputs, [arguments.output, arguments.save_model])
    check_files([arguments.update], [arguments.output])  # a model may be saved over itself
    if output_format(arguments.output) != "table":
        raise ValueError(
            f"lists are a table; end the name of {arguments.output} in .csv, .tsv, .xlsx or .parquet"
        )
    device = check_device(arguments.device or "cpu")
    earlier = None if arguments.update is None else _loaded(arguments, device)
    clicks, ignored = _read(arguments)
    user, item = mode_names(clicks.labels, 2)
    order = "" if clicks.times is None else ", in order of time"
    say(f"Read {len(clicks):,} clicks of {clicks.shape[0]:,} {user} on {clicks.shape[1]:,} {item}{order}.")
    if ignored:
        say(f"Ignored {listed(ignored)}.")
    if earlier is None:
        ranker = _fitted(clicks, arguments, device)
    else:
        ranker = update(earlier, clicks)
        users, items = (now - before for now, before in zip(ranker.shape, earlier.shape))
        say(f"Updated {arguments.update}, to which {users:,} {user} and {items:,} {item} are new.")
    repeated = ranker.evidence.events.repeated
    if len(repeated) and not arguments.repeats:
        say(f"{float(repeated):.0%} of the clicks are repeats. With --repeats, lists may hold such items.")
    write_table(lists := _lists(ranker, arguments), arguments.output)
    say(f"Wrote {len(lists):,} recommendations to {arguments.output}.")
    if arguments.save_model:
        save(ranker, arguments.save_model)
        say(f"Saved the model as {arguments.save_model}.")


def _loaded(arguments: Namespace, device: torch.device) -> Ranker:
    if arguments.features or arguments.graph:
        raise ValueError("an update keeps the model's features and graph; leave those flags out, or fit anew")
    model = load(arguments.update, device=device)
    if model.describe()["kind"] != "Ranker":
        raise ValueError(
            f"{arguments.update} holds a {type(model).__name__}; give one that --save-model wrote"
        )
    return model


def _fitted(clicks: Observations, arguments: Namespace, device: torch.device) -> Ranker:
    clicks, side = _with_side(clicks, arguments)

    def fitted(data: Observations) -> Ranker:
        ranker, progress = Ranker(data.shape, device=device), False if arguments.quiet else None
        fit(ranker, data, effort=arguments.effort, seed=arguments.seed, progress=progress, **side)
        return ranker

    if not arguments.quiet:
        reporter(arguments)(
            held_out_scores(clicks, fitted, arguments.k, arguments.seed, repeats=arguments.repeats)
        )
    return fitted(clicks)


def _lists(ranker: Ranker, arguments: Namespace) -> pd.DataFrame:
    """One for each user that the ranker has, without their own items unless those are asked for."""
    log, labels = ranker.evidence.log, labels_of(ranker)
    pairs = torch.stack([torch.repeat_interleave(log.lengths), log.items.long()], 1)
    seen = Observations(
        pairs, torch.ones_like(pairs[:, 0], dtype=torch.float32), ranker.shape, duplicates="keep"
    )
    users = {names_of(ranker)[0]: labels.decode(0, torch.arange(ranker.shape[0]))}
    return top_k(ranker, users, 1, arguments.k, exclude=None if arguments.repeats else seen)


def _read(arguments: Namespace) -> tuple[Observations, list[Hashable]]:
    named = LogColumns(
        user=arguments.user,
        item=arguments.item,
        time=arguments.time,
        clicked=arguments.clicked,
        all_rows=arguments.all_rows,
    )
    options = Options(
        delimiter=arguments.delimiter,
        decimal=arguments.decimal,
        encoding=arguments.encoding,
        sheet=arguments.sheet,
    )
    return read_clicks(arguments.input, named, options)


def _with_side(clicks: Observations, arguments: Namespace) -> tuple[Observations, dict[str, Any]]:
    """The clicks, with room for the users and items that only the other files name; and those files."""
    side: dict[str, Any] = {}
    times = clicks.times
    if arguments.graph:
        clicks = add_nodes(clicks, arguments.graph, 0, encoding=arguments.encoding)
        side["graphs"] = {
            0: read_graph(arguments.graph, clicks, 0, symmetrize="max", encoding=arguments.encoding)
        }
    if arguments.features:
        assert clicks.labels is not None
        table = read_feature_file(arguments.features, clicks.labels, 1, arguments.encoding)
        side["features"] = {1: table}
        clicks = with_slices(clicks, 1, table.index, "the features") if is_frame(table) else clicks
    clicks.times = times
    return clicks, side
