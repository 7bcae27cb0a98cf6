"""A device with CUDA's rules, whose tensors lie in the host's memory.

It is torch's spare device type, PrivateUse1. Each op unwraps its tensors and calls the CPU's
kernel. Registration lasts until the process ends, and changes what torch takes for its accelerator.
"""

from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import torch
from torch import Tensor
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "standin"
_setup_privateuseone_for_python_backend(NAME)
DEVICE, HOST = torch.device(NAME, 0), torch.device("cpu")

aten = torch.ops.aten
_CPU_KEY = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
# The host needs a value, or the size of the result.
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "histc"}
_WAITING |= {"_unique", "_unique2", "unique_dim", "unique_consecutive", "_linalg_eigh"}
_WAITING |= {"_linalg_svd", "linalg_lstsq"}
_INDEXING = {"index", "_index_put_impl_"}
_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm"}


@dataclass
class State:
    has_float64: bool = True
    ops: int = 0  # Each is a launch on a GPU, or a few.
    synchronisations: int = 0
    entries_read: int = 0  # Copied to the host.


state = State()
_shuffler = torch.Generator()


def reset():
    vars(state).update(vars(State()))
    _shuffler.manual_seed(0)


def is_on_device(value):
    return isinstance(value, Tensor) and value.device == DEVICE


def on_host(tensor):
    """The same memory as a tensor of the CPU, with no synchronisation counted."""
    view = torch.empty(0, dtype=tensor.dtype, device=HOST)
    view.set_(tensor.untyped_storage().host, tensor.storage_offset(), tensor.shape, tensor.stride())
    torch._C._set_conj(view, tensor.is_conj())
    torch._C._set_neg(view, tensor.is_neg())
    return view


def on_device(tensor):
    return _point_at(tensor, torch._C._acc.create_empty_tensor((0,), tensor.dtype))


def _point_at(source, tensor):
    if source.dtype in (torch.float64, torch.complex128) and not state.has_float64:
        raise TypeError("this device does not support float64, as MPS does not")
    layout = source.storage_offset(), source.shape, source.stride()
    storage = _device_storage(source.untyped_storage())
    return aten.set_.source_Storage_storage_offset.redispatch(_CPU_KEY, tensor, storage, *layout)


def _device_storage(host):
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), DEVICE, host.nbytes())
    storage.host = host
    return storage


def _mapped(function, value):
    if isinstance(value, list | tuple) and not isinstance(value, torch.Size):
        return type(value)([_mapped(function, item) for item in value])
    return function(value)


def _kernel(op, name, takes_tensor, *args, **kwargs):
    views, strangers = {}, []

    def unwrap(value):
        if isinstance(value, Tensor):
            if value.device != DEVICE:
                strangers.append(value)
                return value
            if id(value) not in views:
                views[id(value)] = value, on_host(value)
            return views[id(value)][1]
        return HOST if isinstance(value, torch.device) else value

    def wrap(value):
        if not isinstance(value, Tensor):
            return value
        given = [tensor for tensor, view in views.values() if view is value]
        return given[0] if given else value if name == "copy_" else on_device(value)

    with torch._C.DisableTorchFunction():
        host_args = [_mapped(unwrap, value) for value in args]
        host_kwargs = {key: _mapped(unwrap, value) for key, value in kwargs.items()}
        _check_rules(op, name, args, strangers)
        state.ops += not name.startswith(("empty", "resize"))
        state.synchronisations += _waits(name, args, kwargs, strangers)
        if name == "copy_" and not is_on_device(args[0]):
            state.entries_read += args[0].numel()
        for place, value in enumerate(host_args):
            if takes_tensor[place] and isinstance(value, int | float | complex):
                like = next(other for other in host_args if isinstance(other, Tensor))
                dtype = torch.result_type(like, value)
                host_args[place] = torch.tensor(value, dtype=dtype, device=HOST)
        result = op(*_as_a_gpu_computes(name, host_args), **host_kwargs)
        for tensor, view in views.values():  # An `out` may have been resized.
            if view.shape != tensor.shape or view.stride() != tensor.stride():
                _point_at(view, tensor)
        return _mapped(wrap, result)


def _check_rules(op, name, args, strangers):
    if name in _INDEXING:  # The indices may be on the host.
        strangers = [t for t in (args[0], *args[2:3]) if any(t is other for other in strangers)]
    is_written = name.endswith("_") and any(args[0] is tensor for tensor in strangers)
    if name != "copy_" and (is_written or any(tensor.ndim for tensor in strangers)):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {op}")
    if name in _PRODUCTS | {"dot", "addmv"} and args[1].dtype in (torch.int32, torch.int64):
        raise RuntimeError(f"{name} is not implemented for integers on a GPU")
    if name == "_linalg_eigh" and not state.has_float64:
        raise NotImplementedError("this device has no eigh, as MPS has none")
    if name == "_linalg_eigh" and args[0].shape[:-2].numel() > 32_000:
        raise RuntimeError("cuSOLVER refuses so large a batch")


def _waits(name, args, kwargs, strangers):
    if name in _INDEXING:
        has_mask = any(index is not None and index.dtype == torch.bool for index in args[1])
        return has_mask or any(tensor.ndim for tensor in strangers)
    if name == "repeat_interleave":
        return kwargs.get("output_size") is None
    return name in _WAITING or (name == "copy_" and bool(strangers))


def _as_a_gpu_computes(name, args):
    if name in _PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        return [*args[:-2], *map(_as_tf32, args[-2:])]
    is_atomic = name.rstrip("_") in ("index_add", "scatter_add")
    if is_atomic and args[2].ndim == 1 and not torch.are_deterministic_algorithms_enabled():
        target, dim, index, source = args
        order = torch.randperm(len(index), generator=_shuffler, device=HOST)
        return [target, dim, index[order], source.index_select(dim, order)]
    return args


def _as_tf32(tensor):
    """Rounded to ten bits of mantissa."""
    if tensor.dtype != torch.float32:
        return tensor
    return ((tensor.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _convolution_operand(tensor):
    is_short = torch.backends.cudnn.conv.fp32_precision == "tf32"
    return _as_tf32(on_host(tensor)) if is_short else on_host(tensor)


def _convolution(x, weight, bias, *rest):
    state.ops += 1
    operands = map(_convolution_operand, (x, weight))
    return on_device(aten.convolution(*operands, None if bias is None else on_host(bias), *rest))


def _convolution_backward(gradient, x, weight, *rest):
    state.ops += 1
    operands = map(_convolution_operand, (gradient, x, weight))
    found = aten.convolution_backward(*operands, [gradient.shape[1]], *rest)
    return tuple(None if part is None else on_device(part) for part in found)


def _register_kernels():
    library = torch.library.Library("aten", "IMPL")
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for qualified in torch._C._dispatch_get_all_op_names():
        space, _, full = qualified.partition("::")
        if space != "aten" or has_kernel(qualified, "CompositeImplicitAutograd"):
            continue
        if not (has_kernel(qualified, "CPU") or full == "copy_"):
            continue
        name, _, overload = full.partition(".")
        op = getattr(getattr(aten, name), overload or "default")
        if name == "_efficientzerotensor":
            op = aten.zeros.default
        if op.is_view or name == "set_":
            kernel = partial(op.redispatch, _CPU_KEY)
        else:
            takes_tensor = [str(argument.type) == "Tensor" for argument in op._schema.arguments]
            kernel = partial(_kernel, op, name, takes_tensor)
        library.impl(full, kernel, "PrivateUse1")
    library.impl("convolution_overrideable", _convolution, "PrivateUse1")
    library.impl("convolution_backward_overrideable", _convolution_backward, "PrivateUse1")
    return library


def _clone_storage(storage, clone=torch.UntypedStorage.clone):
    """For deepcopy. The device has no allocator."""
    return _device_storage(storage.host.clone()) if storage.device == DEVICE else clone(storage)


def sparse_csr_tensor(crow_indices, col_indices, values, size, **_):
    """The device has no sparse layout. This holds a matrix for cuDSS, and can do nothing else."""
    parts = {"crow_indices": crow_indices, "col_indices": col_indices, "values": values}
    getters = {name: partial(Tensor.detach, part) for name, part in parts.items()}
    return SimpleNamespace(layout=torch.sparse_csr, shape=torch.Size(size), **getters)


_library = _register_kernels()  # The kernels last as long as this object.
torch.UntypedStorage.clone = _clone_storage
