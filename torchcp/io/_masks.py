"""The mask that says which gaps of a file to fill."""

import dataclasses
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..data._containers import checked_mask
from ._contents import Contents, Options, ReadError
from ._files import reading, suffix_of
from ._read import read_contents

_WORDS = {"true": 1, "yes": 1, "1": 1, "1.0": 1, "false": 0, "no": 0, "0": 0, "0.0": 0}


def read_mask(contents: Contents, name: str, cells: NDArray[np.int64], options: Options) -> NDArray[np.bool_]:
    """A flag for each cell, from a .npy file, a column of the table, or another variable of the file."""
    if suffix_of(path := Path(name).expanduser()) == ".npy":
        with reading(path, "a NumPy array"):
            mask = np.load(path, mmap_mode="r")
    elif contents.layout is not None:
        words = np.char.lower(np.char.strip(contents.layout.flags(name, cells).astype(str))).tolist()
        if strangers := sorted(set(words) - set(_WORDS)):
            raise ReadError(f"{contents.path}: column {name!r} has {strangers[0]!r}; a mask holds 1 and 0")
        return np.array([_WORDS[word] for word in words], bool)
    else:
        own = read_contents(contents.path, dataclasses.replace(options, value=name, modes=None, missing=None))
        mask = np.zeros(own.shape)
        mask[tuple(own.indices.T)] = np.nan_to_num(own.values)
        ours, theirs = (each.labels and each.labels.names for each in (own, contents))
        if ours and theirs and set(ours) <= set(theirs):  # dimensions go by their names
            mask = mask.transpose(np.argsort([theirs.index(each) for each in ours]))
            mask = np.expand_dims(mask, [mode for mode, each in enumerate(theirs) if each not in ours])
    return checked_mask(mask, contents.shape)[tuple(cells.T)]
