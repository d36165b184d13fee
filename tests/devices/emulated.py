"""A strict device on host memory: it computes real numbers, refuses CPU tensors, and counts what it is asked.

Importing this module registers the device "emulated" for the whole process, so the tests that use it run in
a process of their own. Every operator runs its CPU kernel on aliases of the same memory.
"""

import collections
import contextlib
import functools
import types
import weakref

import torch
from torch.utils import backend_registration

aten, DEVICE = torch.ops.aten, "emulated"
counts = collections.Counter()  # "operations" that would be launches, and "waits" of the host for a result
settings = types.SimpleNamespace(float64=True)

_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_places = {}  # by address, the device that each generator was made for
_memory = {}  # by address, the CPU storage behind each of the device's
# Their results or the shapes of these depend on the values, or they check for failure.
_WAITING = {
    "_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique2", "unique_dim",
    "unique_consecutive", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd",
}  # fmt: skip
_VIEWS = (
    "as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex",
    "set_.source_Storage_storage_offset",
)  # fmt: skip


class _Module(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.bfloat16]


backend_registration._setup_privateuseone_for_python_backend(DEVICE, _Module())
_FIRST = torch.device(DEVICE, 0)


class _Generator(torch.Generator):
    """Python cannot give a device a generator, so one of the CPU stands in."""

    def __new__(cls, device="cpu"):
        generator = super().__new__(cls, "cpu")
        _places[generator._cdata] = torch.device(device).type
        return generator


torch.Generator = _Generator


def on_device(tensor):
    """A tensor of the device on the memory of a CPU tensor."""
    if tensor.dtype in (torch.float64, torch.complex128) and not settings.float64:
        raise TypeError("this device has no float64")
    host = tensor.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), _FIRST, host.nbytes())
    _memory[storage._cdata] = host
    weakref.finalize(storage, _memory.pop, storage._cdata, None).atexit = False
    result = torch._C._acc.create_empty_tensor((0,), tensor.dtype)
    return _point(result, storage, tensor)


def _point(target, storage, like):
    place = storage, like.storage_offset(), like.shape, like.stride()
    return aten.set_.source_Storage_storage_offset.redispatch(_CPU, target, *place)


def on_host(tensor):
    """A CPU tensor on the memory of one of the device."""
    host = _memory.get(tensor.untyped_storage()._cdata)
    alias = torch.empty(0 if host else tensor.shape, dtype=tensor.dtype, device="cpu")
    return alias.set_(host, tensor.storage_offset(), tensor.shape, tensor.stride()) if host else alias


@functools.cache
def _described(operator):
    """Its name, whether it indexes as `x[i]` does, and the places of its tensors among the arguments."""
    name = operator._schema.name.removeprefix("aten::")
    places = [place for place, each in enumerate(operator._schema.arguments) if str(each.type) == "Tensor"]
    return name, name == "index" or "index_put" in name, places


def _run(operator, *arguments, **options):
    (name, indexing, places), aliases = _described(operator), {}

    def lowered(item):
        if isinstance(item, torch.device):
            return torch.device("cpu")
        if isinstance(item, torch._C.Generator) and _places.get(item._cdata) != DEVICE:
            raise RuntimeError(f"{name} got a generator of the CPU")
        if not isinstance(item, torch.Tensor):
            return item
        if not item.is_cpu:
            alias = on_host(item)
            aliases[id(alias)] = item, alias
            counts["waits"] += indexing and item.dtype == torch.bool and item is not arguments[0]
            return alias
        if item.ndim and not (indexing and not item.is_floating_point()):  # CUDA, too, takes these
            raise RuntimeError(f"{name} got tensors on both the CPU and the device")
        return item

    def raised(item):
        if not isinstance(item, torch.Tensor):
            return item
        if id(item) not in aliases:
            return on_device(item)
        original = aliases[id(item)][0]
        if (original.shape, original.data_ptr()) != (item.shape, item.data_ptr()):  # resized as an output
            _point(original, on_device(item).untyped_storage(), item)
        return original

    if any(isinstance(each, int | float) for place in places for each in arguments[place : place + 1]):
        operator = operator.overloadpacket  # a number that the caller passed for a tensor
    counts["operations"] += not name.startswith("empty")
    counts["waits"] += name in _WAITING
    return _mapped(
        raised, operator(*_mapped(lowered, arguments), **{k: _mapped(lowered, v) for k, v in options.items()})
    )


def _mapped(function, item):
    return (
        type(item)([_mapped(function, each) for each in item])
        if isinstance(item, list | tuple)
        else function(item)
    )


def _copy(source, target, non_blocking=False):
    counts["operations"] += 1
    counts["waits"] += target.is_cpu
    (target if target.is_cpu else on_host(target)).copy_(source if source.is_cpu else on_host(source))
    return target


_everything, _aten = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
_everything.fallback(_run, "PrivateUse1")
_aten.impl("_copy_from", _copy, "PrivateUse1")
for _name in _VIEWS:
    _packet, _, _overload = _name.partition(".")
    _operator = getattr(getattr(aten, _packet), _overload or "default")
    _aten.impl(_name, lambda *a, _operator=_operator, **k: _operator.redispatch(_CPU, *a, **k), "PrivateUse1")
# Without kernels of their own, these would be split into an allocation and an `out=` call.
for _name in torch._C._dispatch_get_registrations_for_dispatch_key("CompositeExplicitAutogradNonFunctional"):
    _packet, _, _overload = _name.removeprefix("aten::").partition(".")
    if torch._C._dispatch_has_kernel_for_dispatch_key(_name, "CPU") and _name.startswith("aten::"):
        _operator = getattr(getattr(aten, _packet), _overload or "default")
        _aten.impl(_operator, lambda *a, _operator=_operator, **k: _run(_operator, *a, **k), "PrivateUse1")


# Nor can Python give it an allocator, which copying and saving a storage would use.
_clone, _cpu = torch.UntypedStorage.clone, torch.UntypedStorage.cpu


def _cloned(storage):
    if storage.device.type != DEVICE:
        return _clone(storage)
    return on_device(
        torch.empty(0, dtype=torch.uint8).set_(_clone(_memory[storage._cdata]))
    ).untyped_storage()


torch.UntypedStorage.clone = _cloned
torch.UntypedStorage.cpu = lambda storage: _memory.get(storage._cdata) or _cpu(storage)


@contextlib.contextmanager
def counting():
    """The counts of what runs within."""
    counts.clear()
    yield (final := collections.Counter())
    final.update(counts)
