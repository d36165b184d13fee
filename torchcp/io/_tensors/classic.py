"""NetCDF's classic formats, CDF-1, 2 and 5, read and copied one variable at a time.

SciPy reads only the first two, and writes a file from a copy of all its variables in memory.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

_TYPES = [np.dtype(f">{code}") for code in ("i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8")]
_VARIABLES, _ATTRIBUTES = 11, 12  # the tags of their lists
_BLOCK = 2**22


def is_classic(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"CDF\1", b"CDF\2", b"CDF\5")


@dataclass(frozen=True)
class Variable:
    """One that runs along the unlimited dimension has a slab in each record. Any other is a single slab."""

    source: "ClassicFile"
    description: bytes  # its entry in the header, without its size and its place
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: dict[str, Any]
    recorded: bool
    begin: int

    @property
    def slab(self) -> int:
        return math.prod(self.shape[self.recorded :]) * self.dtype.itemsize

    def __getitem__(self, _: Any) -> NDArray[Any]:
        slabs = np.empty((self.shape[0] if self.recorded else 1, self.slab), np.uint8)
        with self.source.path.open("rb") as file:
            for record, slab in enumerate(slabs):
                file.seek(self.begin + record * self.source.stride)
                file.readinto(slab.data)
        return slabs.view(self.dtype).reshape(self.shape)


class ClassicFile:
    def __init__(self, path: Path) -> None:
        self.path, self._size = path, path.stat().st_size
        with path.open("rb") as self._file:
            self._version = self._take(4)[3]
            self._width = 8 if self._version == 5 else 4  # of a count
            self._records = self._count()
            self._dimensions = [(self._name(), self._count()) for _ in self._list()]
            self._attributes()
            self._head = self._since(4)
            self.variables = dict(self._variable() for _ in self._list())
        self.stride = sum(_rooms([v for v in self.variables.values() if v.recorded]))
        for variable in self.variables.values():
            last = variable.begin + (self._records - 1) * self.stride * variable.recorded
            if last + variable.slab > self._size:
                raise ValueError("it ends within its data")

    def copy(self, target: BinaryIO, arrays: Mapping[str, NDArray[Any]], like: Mapping[str, str]) -> None:
        """Write the file with these arrays. A new one has the dimensions of the one that it is `like`."""
        variables = self.variables | {name: self._new(name, arrays[name], old) for name, old in like.items()}
        groups = [[name for name, v in variables.items() if v.recorded == each] for each in (False, True)]
        rooms = {n: room for names in groups for n, room in zip(names, _rooms([variables[n] for n in names]))}
        small = sum(rooms.values()) + self._size < 2**31
        version = self._version if small else max(self._version, 2)
        place = 4 if version == 1 else 8
        entries = sum(len(v.description) + self._width + place for v in variables.values())
        begin = len(self._head) + 8 + self._width + entries
        begins = dict(zip(rooms, np.cumsum([begin, *rooms.values()]).tolist()))
        target.write(
            b"CDF" + bytes([version]) + self._head + _VARIABLES.to_bytes(4) + self._counted(len(variables))
        )
        for name, variable in variables.items():
            size = self._counted(min(variable.slab + -variable.slab % 4, 256**self._width - 1))
            target.write(variable.description + size + begins[name].to_bytes(place))
        with self.path.open("rb") as source:
            for record in range(-1, self._records):
                for name in groups[record >= 0]:
                    variable = variables[name]
                    if name in arrays:
                        slab = arrays[name][record : record + 1] if variable.recorded else arrays[name]
                        target.write(slab.astype(variable.dtype).tobytes())
                    else:
                        source.seek(variable.begin + max(record, 0) * self.stride)
                        for start in range(0, variable.slab, _BLOCK):
                            target.write(source.read(min(_BLOCK, variable.slab - start)))
                    target.write(bytes(rooms[name] - variable.slab))

    def _new(self, name: str, array: NDArray[Any], like: str) -> Variable:
        """Truth values are bytes with the attribute by which xarray knows them."""
        old, flags, names = self.variables[like], array.dtype == bool, [name for name, _ in self._dimensions]
        dtype = _TYPES[0] if flags else array.dtype.newbyteorder(">")
        ids = b"".join(map(self._counted, [len(old.dimensions), *map(names.index, old.dimensions)]))
        attribute = self._counted(1) + self._text("dtype") + (2).to_bytes(4) + self._text("bool")
        attributes = _ATTRIBUTES.to_bytes(4) + attribute if flags else bytes(4 + self._width)
        description = self._text(name) + ids + attributes + (_TYPES.index(dtype) + 1).to_bytes(4)
        return replace(old, description=description, dtype=dtype)

    def _counted(self, count: int) -> bytes:
        return count.to_bytes(self._width)

    def _text(self, text: str) -> bytes:
        return self._counted(len(data := text.encode())) + data + bytes(-len(data) % 4)

    def _take(self, size: int) -> bytes:
        if self._file.tell() + size > self._size:
            raise ValueError("it ends within its header")
        return self._file.read(size + -size % 4)[:size]

    def _since(self, start: int) -> bytes:
        end = self._file.tell()
        return self._file.read(end - self._file.seek(start))

    def _count(self, width: int = 0) -> int:
        return int.from_bytes(self._take(width or self._width))

    def _name(self) -> str:
        return self._take(self._count()).decode(errors="replace")

    def _list(self) -> range:
        self._take(4)
        return range(self._count())

    def _attributes(self) -> dict[str, Any]:
        found = {}
        for _ in self._list():
            name, dtype = self._name(), _TYPES[self._count(4) - 1]
            data = self._take(self._count() * dtype.itemsize)
            found[name] = data.rstrip(b"\0") if dtype.kind == "S" else np.frombuffer(data, dtype)
        return found

    def _variable(self) -> tuple[str, Variable]:
        start, name = self._file.tell(), self._name()
        dimensions = [self._dimensions[self._count()] for _ in range(self._count())]
        attrs, dtype, description = self._attributes(), _TYPES[self._count(4) - 1], self._since(start)
        _, begin = self._count(), self._count(4 if self._version == 1 else 8)
        names = tuple(name for name, _ in dimensions)
        shape = tuple(size or self._records for _, size in dimensions)
        recorded = bool(dimensions) and not dimensions[0][1]
        return name, Variable(self, description, names, shape, dtype, attrs, recorded, begin)


def _rooms(variables: list[Variable]) -> list[int]:
    """Slabs are padded to four bytes, but not those of a lone variable in the records."""
    lone = len(variables) == 1 and variables[0].recorded
    return [variable.slab + (0 if lone else -variable.slab % 4) for variable in variables]
