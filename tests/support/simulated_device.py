"""An accelerator named "sim", made of CPU memory, which is as strict as CUDA and MPS are.

It refuses to mix its tensors with the CPU's, to take a CPU generator, and to hold float64, and it
records each operation that it runs. A backend cannot be unregistered, so `install` needs a process
of its own.
"""

import collections
import functools
import types
from pathlib import Path

import torch
import torchgen
import yaml
from torch.utils import _device, _python_dispatch, _pytree, backend_registration

NAME = "sim"
ATEN = torch.ops.aten
TRANSFERS = (ATEN._to_copy, ATEN.copy_, ATEN._has_compatible_shallow_copy_type)
TAKE_CPU_INDICES = (ATEN.index, ATEN.index_put, ATEN.index_put_, ATEN._index_put_impl_)

AUTOCAST = (
    "linear",
    "matmul",
    "bmm",
    "conv1d",
    "conv2d",
    "conv_transpose1d",
    "einsum",
    "scaled_dot_product_attention",
)

operations = collections.Counter()
like_cuda = False  # allows float64, which loss scaling uses
_libraries = []


class DeviceError(RuntimeError):
    pass


class OnDevice(torch.Tensor):
    """Looks like a tensor of the device, and keeps its values in `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        if host.dtype in (torch.float64, torch.complex128) and not like_cuda:
            raise DeviceError("MPS has no float64")
        with torch.inference_mode(host.is_inference()):
            tensor = torch.Tensor._make_wrapper_subclass(
                cls,
                host.size(),
                host.stride(),
                host.storage_offset(),
                dtype=host.dtype,
                device=torch.device(NAME, 0),
            )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, classes, args=(), kwargs=None):
        return run(operation, args, kwargs or {})

    def __tensor_flatten__(self):  # lets `Module.to` swap parameters in place
        return ["host"], None

    @staticmethod
    def __tensor_unflatten__(parts, context, size, stride):
        return OnDevice(parts["host"])

    def __repr__(self):
        return f"OnDevice({self.host!r})"

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)


# torch refuses these for any subclass, though a real device has them.
for _method in ("data_ptr", "untyped_storage"):
    setattr(OnDevice, _method, lambda self, name=_method: getattr(self.host, name)())
OnDevice.tolist = lambda self: self.host.tolist()


def _mapped(function, value):
    """Faster than torch's own `tree_map`. An operation's arguments nest only in lists."""
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, item) for item in value])
    return function(value)


def _to_device(value):
    return OnDevice(value.resolve_conj()) if isinstance(value, torch.Tensor) else value


def run(operation, args, kwargs):
    values = []

    def to_host(value):
        values.append(value)
        return value.host if isinstance(value, OnDevice) else value

    host_args = _mapped(to_host, args)
    host_kwargs = {name: _mapped(to_host, value) for name, value in kwargs.items()}
    reads_device = any(isinstance(value, OnDevice) for value in values)
    writes_device = reads_device
    if kwargs.get("device") is not None:
        writes_device, host_kwargs["device"] = kwargs["device"].type == NAME, torch.device("cpu")
    operations[operation] += 1
    _check(operation, args, values, reads_device)

    result = operation(*host_args, **host_kwargs)
    if operation.overloadpacket is ATEN.copy_:
        return args[0]
    if not writes_device:
        return result
    result = _mapped(_to_device, result)
    if operation._schema.is_mutable:
        return _python_dispatch.return_and_correct_aliasing(operation, args, kwargs, result)
    return result


def _check(operation, args, values, reads_device):
    if any(isinstance(value, torch.Generator) for value in values):
        raise DeviceError(f"{operation} got a CPU generator")
    if operation.overloadpacket in TRANSFERS or not reads_device:
        return
    if operation.overloadpacket in TAKE_CPU_INDICES and isinstance(args[0], OnDevice):
        values = args[2:]
    for value in values:
        if isinstance(value, torch.Tensor) and not isinstance(value, OnDevice) and value.ndim:
            raise DeviceError(f"{operation} got tensors on both {NAME} and cpu")


class _Factories(_python_dispatch.TorchDispatchMode):
    """Catches `torch.zeros(device="sim")` and the like, which have no tensor to dispatch on."""

    def __torch_dispatch__(self, operation, classes, args=(), kwargs=None):
        kwargs = kwargs or {}
        if classes or getattr(kwargs.get("device"), "type", None) == NAME:
            return run(operation, args, kwargs)
        return operation(*args, **kwargs)


def install():
    """From here on, this thread has the device."""
    backend = types.ModuleType(NAME)
    answers = {
        **dict.fromkeys(("is_available", "is_initialized"), True),
        **dict.fromkeys(("set_device", "empty_cache", "synchronize", "set_rng_state")),
        **dict.fromkeys(("manual_seed", "manual_seed_all")),
        "_is_in_bad_fork": False,
        "current_device": 0,
        "device_count": 1,
        "get_amp_supported_dtype": [torch.float16, torch.bfloat16],
        "get_rng_state": torch.zeros(1, dtype=torch.uint8),
    }
    for name, answer in answers.items():
        setattr(backend, name, lambda *args, answer=answer, **kwargs: answer)
    backend_registration._setup_privateuseone_for_python_backend(NAME, backend)

    _device._device_constructors()  # it caches the functions that are replaced below
    for name in ("tensor", "as_tensor"):  # these copy their data without the dispatcher
        setattr(torch, name, functools.partial(_by_way_of_cpu, getattr(torch, name)))
    OnDevice.new_tensor = lambda self, data, dtype=None: torch.tensor(
        data, dtype=dtype or self.dtype, device=self.device
    )
    _install_autocast()
    torch.accelerator.empty_cache = backend.empty_cache
    torch.autograd.set_multithreading_enabled(False)
    _Factories().__enter__()


def _install_autocast():
    """Matrix products and convolutions run in half precision, and all else as it is given."""
    key = torch._C.DispatchKey.AutocastPrivateUse1

    def in_half(name, *args, **kwargs):
        def cast(tensor):
            return (
                tensor.to(torch.get_autocast_dtype(NAME)) if tensor.is_floating_point() else tensor
            )

        with torch._C._ExcludeDispatchKeyGuard(torch._C.DispatchKeySet(key)):
            args, kwargs = _pytree.tree_map_only(torch.Tensor, cast, (args, kwargs))
            return getattr(ATEN, name).default(*args, **kwargs)

    everything, aten = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    everything.fallback(torch.library.fallthrough_kernel, key.name)
    for name in AUTOCAST:
        aten.impl(name, functools.partial(in_half, name), key.name)
    _libraries.extend([everything, aten])


def _by_way_of_cpu(make, *args, device=None, **kwargs):
    tensor = make(*args, **kwargs)
    return tensor if device is None else tensor.to(device)


@functools.cache
def _kernel_table():
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].partition("(")[0]: entry for entry in entries}


def has_mps_kernel(name):
    """By torch's own table. An operation with no kernels of its own is built from others."""
    if name == "native_group_norm_backward":  # older versions register it from Python
        return True
    entry = _kernel_table().get(name, {})
    backends = " ".join(entry.get("dispatch", ()))
    if "MPS" in backends or "Composite" in backends:
        return True
    if "structured_delegate" in entry:
        return has_mps_kernel(entry["structured_delegate"])
    return not backends


def lacking_on_mps():
    """The operations since the last call that MPS cannot run."""
    names = {operation.name().removeprefix("aten::") for operation in operations}
    operations.clear()
    # On MPS, attention goes to a kernel of its own, where this device borrows the CPU's.
    return sorted(name for name in names if not has_mps_kernel(name) and "_for_cpu" not in name)
