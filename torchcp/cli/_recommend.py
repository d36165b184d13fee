"""What `torchcp recommend` does with its arguments."""

from argparse import Namespace
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.arguments import check_device
from .._base.frames import is_frame
from .._fit import fit
from .._lists.scores import evaluate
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
from ..io._saved import save
from ..io._write import write_table
from ..models._cp import CP
from ..recommend._splits import split_per_user
from ._common import check_files, reporter


def recommend(arguments: Namespace) -> None:
    say = reporter(arguments)
    check_files(
        [arguments.input, arguments.features, arguments.graph], [arguments.output, arguments.save_model]
    )
    if output_format(arguments.output) != "table":
        raise ValueError(
            f"lists are a table; end the name of {arguments.output} in .csv, .tsv, .xlsx or .parquet"
        )
    device = check_device(arguments.device or "cpu")
    clicks, times, ignored = _read(arguments)
    user, item = mode_names(clicks.labels, 2)
    order = "" if times is None else ", in order of time"
    say(f"Read {len(clicks):,} clicks of {clicks.shape[0]:,} {user} on {clicks.shape[1]:,} {item}{order}.")
    if ignored:
        say(f"Ignored {listed(ignored)}.")
    clicks, side = _with_side(clicks, arguments)

    def fitted(data: Observations, times: Tensor | None) -> Ranker:
        ranker, progress = Ranker(data.shape, device=device), False if arguments.quiet else None
        fit(ranker, data, times=times, seed=arguments.seed, progress=progress, **side)
        return ranker

    if not arguments.quiet:
        say(_scores(clicks, times, fitted, arguments.k, arguments.seed))
    ranker = fitted(clicks, times)
    assert clicks.labels is not None
    users = {user: clicks.labels.decode(0, torch.arange(clicks.shape[0]))}
    write_table(lists := top_k(ranker, users, 1, arguments.k, exclude=clicks), arguments.output)
    say(f"Wrote {len(lists):,} recommendations to {arguments.output}.")
    if arguments.save_model:
        save(ranker, arguments.save_model)
        say(f"Saved the model as {arguments.save_model}.")


def _read(arguments: Namespace) -> tuple[Observations, Tensor | None, list[Hashable]]:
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
    return clicks, side


def _scores(
    clicks: Observations, times: Tensor | None, fitted: Callable[..., Ranker], k: int, seed: int
) -> str:
    """How well a fit without some clicks finds them. An item counts at a user's first click on it."""
    order = torch.arange(len(clicks)) if times is None else times.argsort(stable=True)
    cells = (clicks.indices[:, 0] * clicks.shape[1] + clicks.indices[:, 1])[order]
    firsts = order[np.sort(np.unique(cells.numpy(), return_index=True)[1])]
    if len(firsts) == len(clicks.indices[:, 0].unique()):
        return "No user has clicked two items, so there are no held-out scores."
    # Each entry's value is its place in time, which so follows it into its part.
    places = torch.arange(1, len(firsts) + 1)
    distinct = Observations(clicks.indices[firsts], places, clicks.shape, labels=clicks.labels)
    held, what = (0.2, "a fifth of each user's items") if times is None else (1, "each user's last item")
    train, test = split_per_user(distinct, held, seed, times=None if times is None else places)
    counts = torch.bincount(train.indices[:, 1], minlength=clicks.shape[1])[:, None].float()
    popular = CP.from_factors([torch.ones(clicks.shape[0], 1), counts])
    ranker = fitted(train, None if times is None else train.values)
    ours, theirs = (evaluate(model, test, 1, k, exclude=train) for model in (ranker, popular))
    return (
        f"With {what} held out: recall {ours.recall:.3f} and NDCG {ours.ndcg:.3f} at {k}, "
        f"against {theirs.recall:.3f} and {theirs.ndcg:.3f} for the most popular items."
    )
