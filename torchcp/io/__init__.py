"""Files, labelled tables, saved models, and the models of other libraries."""

from ._contents import ReadError, ReadWarning
from ._convert import from_pyttb, from_tensorly, read_ktensor, to_pyttb, to_tensorly
from ._graphs import add_nodes, read_graph
from ._labelled import factor_frames, predict_frame, to_frame
from ._read import read
from ._saved import load, save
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
