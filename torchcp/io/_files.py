"""Bytes in and out: unpacking within limits, atomic writes, and optional libraries."""

import bz2
import gzip
import importlib
import io
import lzma
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

from .._base.memory import shortage
from ._contents import MAX_TEXT_RATIO, RATIO_FREE_BYTES, OversizeReadError, PathLike, ReadError

_EXTRAS = {"openpyxl": "excel", "matplotlib": "plot", "scikit-learn": "sklearn"}
_EXTRAS |= dict.fromkeys(("xarray", "netCDF4", "h5py"), "netcdf")
MATRICES = (".csv", ".tsv", ".txt", ".dat", ".asc", ".npy")  # the files of a folder that are read
_BLOCK = 2**22  # bytes
_TEXT_COPIES = 3  # while text is decoded
_PACKERS: dict[str, tuple[bytes, Any]] = {
    ".gz": (rb"\x1f\x8b", gzip.open),
    ".bz2": (rb"BZh\d1AY&SY", bz2.open),
    ".xz": (rb"\xfd7zXZ\0", lzma.open),
}


def optional(module: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import a library that torchcp does not install, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = package or module.partition(".")[0]
        extra = f", which is in the extra {_EXTRAS[library]!r}" if library in _EXTRAS else ""
        raise ImportError(f"{purpose} needs {library}{extra}: pip install {library}", name=library) from error


def suffix_of(path: PathLike) -> str:
    """The suffix that tells the format: `.tns` for `x.TNS.gz`."""
    path = Path(os.fspath(path).lower())
    return (path.with_suffix("") if path.suffix in _PACKERS else path).suffix


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn the many errors that a library raises on a damaged file into a ReadError."""
    try:
        yield
    except (ReadError, ImportError, FileNotFoundError, IsADirectoryError, PermissionError):
        raise
    except MemoryError:
        raise OversizeReadError(f"{path}: reading it ran out of memory; split it") from None
    except Exception as error:
        raise ReadError(f"{path}: damaged, cut short or not {kind} ({error})") from error


def weigh(path: Path, cost: float) -> None:
    """Refuse a file whose reading takes so many bytes of memory, if that is too many."""
    if lack := shortage(cost):
        raise OversizeReadError(f"{path}: reading it {lack}; split it, or raise the limit on memory")


def check_ratio(path: Path, size: int, remedy: str = "unpack or split it") -> None:
    """Refuse text or cells out of all proportion to their file, which would take long to find unusable."""
    if size > RATIO_FREE_BYTES and size > (limit := MAX_TEXT_RATIO * path.stat().st_size):
        raise OversizeReadError(
            f"{path}: it unpacks to more than the limit of {max(limit, RATIO_FREE_BYTES):,} bytes; {remedy}"
        )


def read_bytes(path: Path) -> bytes:
    """The bytes of a text file, unpacked if its first bytes say that it is compressed."""
    weigh(path, _TEXT_COPIES * path.stat().st_size)
    data = path.read_bytes()
    if data.startswith(b"PK\x03\x04"):
        raise ReadError(f"{path}: a zip archive; unpack it, or end its name in .xlsx or .npz if it is one")
    for magic, unpack in _PACKERS.values():
        if re.match(magic, data):
            unpacked = io.BytesIO()
            with reading(path, "a compressed file"), unpack(io.BytesIO(data)) as stream:
                while block := stream.read(_BLOCK):
                    check_ratio(path, unpacked.tell() + len(block))
                    weigh(path, _TEXT_COPIES * (unpacked.tell() + len(block)))
                    unpacked.write(block)
            return unpacked.getvalue()
    return data


def check_target(path: PathLike) -> Path:
    """The regular file that writing to this path creates or replaces."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write to {path}: it is not a regular file; give the name of a file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise PermissionError(f"cannot write {path}: permission denied")
    return target


def check_not_an_input(output: PathLike, inputs: Iterable[PathLike | None]) -> None:
    """Refuse an output that is one of the inputs, or a matrix in a folder of inputs, by any path or link."""
    target = Path(output).expanduser().resolve()  # as `atomic` finds it
    for source in (Path(path).expanduser() for path in inputs if path is not None):
        files = [f for f in source.iterdir() if suffix_of(f) in MATRICES] if source.is_dir() else [source]
        for file in files:
            if target.exists() and file.exists() and target.samefile(file):
                raise ValueError(
                    f"{file} is an input and will not be overwritten; choose another name for the output"
                )


@contextmanager
def atomic(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole and on disk."""
    target = check_target(path)
    partial = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex[:12]}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(partial)):
            raise
        raise OSError(error.errno, f"not written: {os.strerror(error.errno)}", os.fspath(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def check_room(file: BinaryIO, size: int) -> None:
    """Fail now if the file cannot grow by so many bytes. HDF5 and NetCDF crash when a write fails."""
    end = file.tell()
    for start in range(0, size, _BLOCK):
        file.write(bytes(min(_BLOCK, size - start)))
    file.flush()
    os.fsync(file.fileno())  # a network drive tells only then
    file.truncate(file.seek(end))


@contextmanager
def atomic_text(path: PathLike) -> Iterator[BinaryIO]:
    """As `atomic`, and compressed if the name ends in .gz, .bz2 or .xz."""
    with atomic(path) as file:
        if packer := _PACKERS.get(Path(path).suffix.lower()):
            with packer[1](file, "wb") as packed:
                yield packed
        else:
            yield file
