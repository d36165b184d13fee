"""Files, labelled tables, saved models, and the models of other libraries."""

from ..data._tables import LogColumns as LogColumns
from ..data._tables import free_name as free_name
from ..data._tables import plain_name as plain_name
from ._contents import Contents as Contents
from ._contents import Options as Options
from ._contents import PathLike as PathLike
from ._contents import ReadError, ReadWarning
from ._convert import from_pyttb, from_tensorly, read_ktensor, to_pyttb, to_tensorly
from ._features import read_feature_file as read_feature_file
from ._files import atomic as atomic
from ._files import check_not_an_input as check_not_an_input
from ._files import check_target as check_target
from ._files import optional as optional
from ._filling import output_format as output_format
from ._filling import plan_filling as plan_filling
from ._filling import with_numbering as with_numbering
from ._graphs import add_nodes, read_graph
from ._graphs import with_slices as with_slices
from ._labelled import as_numpy as as_numpy
from ._labelled import factor_frames, predict_frame, to_frame
from ._labelled import label_frame as label_frame
from ._labelled import mode_names as mode_names
from ._labelled import read_queries as read_queries
from ._masks import read_mask as read_mask
from ._read import read
from ._read import read_clicks as read_clicks
from ._read import read_contents as read_contents
from ._saved import checksum as checksum
from ._saved import is_constrained_or_coupled as is_constrained_or_coupled
from ._saved import load, save
from ._write import write_predictions as write_predictions
from ._write import write_table, write_tns, write_toolbox

__all__ = [
    "ReadError",
    "ReadWarning",
    "add_nodes",
    "factor_frames",
    "from_pyttb",
    "from_tensorly",
    "load",
    "predict_frame",
    "read",
    "read_graph",
    "read_ktensor",
    "save",
    "to_frame",
    "to_pyttb",
    "to_tensorly",
    "write_table",
    "write_tns",
    "write_toolbox",
]
