"""What `torchcp forecast` does with its arguments."""

import dataclasses
import math
from argparse import Namespace

import numpy as np
import torch

from .._completion.forecasts.api import build_forecast
from .._completion.forecasts.result import Forecast
from ..data._containers import Future
from ..io._contents import ReadError
from ..io._filling import output_format
from ..io._labelled import as_numpy
from ..io._read import read_contents
from ..io._write import write_patched
from ._common import check_files, check_picture, heed_sentinel, kinds_of, options_of, reporter
from ._figure import draw_forecast


def forecast(arguments: Namespace) -> None:
    say = reporter(arguments)
    check_files([arguments.input], [arguments.output, arguments.plot])
    if output_format(arguments.output) != "table":
        raise ValueError(f"{arguments.output} is no table; write a .csv, .tsv, .xlsx or .parquet file")
    check_picture(arguments.plot)
    kinds = kinds_of(arguments)
    contents = read_contents(
        arguments.input, dataclasses.replace(options_of(arguments), kinds=kinds, fill="absent")
    )
    layout = contents.layout
    if layout is None:
        raise ReadError(f"{contents.path}: this command reads tables; give an array to torchcp.forecast")
    heed_sentinel(contents, confirmed=bool(arguments.missing))
    data, columns = contents.observations(arguments.duplicates), layout.columns(kinds)
    mode = layout.add_future_rows(arguments.horizon)
    if contents.summary:
        say(contents.summary)

    future = Future(data, mode, arguments.horizon, lambda predict: None)
    progress = False if arguments.quiet else None
    result = build_forecast(
        future, columns, arguments.periods, None, arguments.device, arguments.seed, progress
    )
    say(_summary(result))

    coming, indices = layout.future_cells()
    cells, values, marks = torch.from_numpy(indices), layout.values.flatten(), {}
    values[coming] = as_numpy(result.predict(cells))
    for name, ends in zip(
        ("low", "high"), result.ends(cells, arguments.interval) if arguments.interval else ()
    ):
        marks[name] = np.full_like(values, math.nan)
        marks[name][coming] = as_numpy(ends)
    write_patched(layout.table, layout.patch(values, marks), arguments.output)
    say(f"Wrote the next {arguments.horizon:,} steps to {arguments.output}.")
    if arguments.plot:
        draw_forecast(result, arguments.interval or 0.9, arguments.plot)
        say(f"Drew {arguments.plot}.")


def _summary(result: Forecast) -> str:
    periods = " and ".join(map(str, result.periods))
    against = " and ".join(f"{error:.4g} for the {name}" for name, error in result.baselines.items())
    cycles = f"Cycles of {periods} steps." if periods else "No cycle was found."
    return f"{cycles} Error (RMSE) on the latest steps {result.error:.4g}, against {against}."
