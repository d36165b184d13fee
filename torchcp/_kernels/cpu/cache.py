"""Numba's cache of compiled kernels, made to fail softly: what cannot be loaded or saved is compiled."""

import pickle
import zlib
from contextlib import suppress

from numba.core import caching, serialize, types
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.typing import Signature


class _Checksummed(caching.CompileResultCacheImpl):
    """Damage inside the machine code would otherwise end the process."""

    def reduce(self, cres: CompileResult) -> tuple[int, bytes]:
        payload = serialize.dumps(super().reduce(cres))
        return zlib.crc32(payload), payload

    def rebuild(self, target_context: BaseContext, payload: tuple[int, bytes]) -> CompileResult:
        checksum, pickled = payload
        if zlib.crc32(pickled) != checksum:
            raise ValueError("the cached kernel is damaged")
        return super().rebuild(target_context, pickle.loads(pickled))


class ForgivingCache(caching.FunctionCache):
    _impl_class = _Checksummed

    def load_overload(
        self, sig: Signature | tuple[types.Type, ...], target_context: BaseContext
    ) -> CompileResult | None:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()  # so that the kernel can be saved anew
            return None

    def save_overload(self, sig: Signature | tuple[types.Type, ...], data: CompileResult) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that could not be replaced
            super().save_overload(sig, data)
