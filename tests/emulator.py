"""A stand-in for PyTorch's CUDA and MPS devices, which computes on the CPU.

It refuses what the real device would refuse, and counts what that would be asked to
do. It says nothing of a device's rounding, memory or speed.
"""

import re
import time
from collections import Counter
from contextlib import contextmanager
from functools import cache
from importlib.resources import files

import numpy as np
import tensorly as tl
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

# These only do bookkeeping, as views do.
_WITHOUT_KERNEL = ("_unsafe_view", "empty_like", "new_empty", "_linalg_check_errors")
# These take an index or a source from the host, and upload it.
_UPLOADING = ("__getitem__", "__setitem__", "copy_")


class EmulatedDevice:
    """A device, and the counts of what it has done.

    ``operations`` has the kernels by name. ``looped`` adds the further matrices of the
    batches that CUDA takes one by one. ``seconds`` is the time spent in PyTorch.
    """

    def __init__(self, kind):
        self.name = torch.device(kind, 0)
        self.operations, self.looped, self.seconds = Counter(), 0, 0.0
        self.uploads, self.reads, self.cells_read = 0, 0, 0

    @property
    def launches(self):
        return self.operations.total() + self.looped + self.uploads

    def tensor(self, array, dtype=None):
        return self.upload(torch.from_numpy(np.asarray(array, dtype)))

    def upload(self, values):
        self.uploads += 1
        return OnDevice(values.detach().clone(), self)

    def download(self, values):
        self.reads += 1
        self.cells_read += values.numel()
        return values.clone()

    def launch(self, operator, args, kwargs):
        """Run an operator on the values of some tensors, if this device could."""
        name = operator.overloadpacket.__name__
        if self.name.type == "mps" and not _runs_on_mps(operator):
            raise NotImplementedError(f"{operator} is not implemented for MPS.")
        if name == "linalg_lstsq" and kwargs.get("driver") not in (None, "gels"):
            raise RuntimeError("On a GPU, lstsq has no driver but gels.")
        if name == "_local_scalar_dense":
            return self.download(args[0]).item()
        if name == "linalg_qr" or (
            name == "_linalg_svd" and max(args[0].shape[-2:]) > 32
        ):
            self.looped += args[0].shape[:-2].numel() - 1
        if not operator.is_view and name not in _WITHOUT_KERNEL:
            self.operations[name] += 1
        return operator(*args, **kwargs)


@cache
def _declarations():
    """Return PyTorch's own list of its operators, which names each one's kernels."""
    path = files("torchgen") / "packaged/ATen/native/native_functions.yaml"
    blocks = re.sub(r"#.*", "", path.read_text()).split("- func: ")[1:]
    return {block.partition("(")[0]: block for block in blocks}


@cache
def _runs_on_mps(operator):
    declared = _declarations().get(operator.name().partition("::")[2], "")
    for delegate in re.findall(r"structured_delegate: (\S+)", declared):
        declared += _declarations()[delegate]
    if operator.overloadpacket.__name__ == "_linalg_svd":
        return True  # PyTorch takes it to the CPU by itself
    return "CUDA" not in declared or bool(re.search("MPS|Composite", declared))


class OnDevice(torch.Tensor):
    """A wrapper of a CPU tensor. PyTorch hands it each operator that it would run."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, contents, owner):
        if owner.name.type == "mps" and contents.dtype == torch.float64:
            raise TypeError("MPS does not support float64.")
        tensor = cls._make_wrapper_subclass(
            cls,
            contents.shape,
            contents.stride(),
            contents.storage_offset(),
            dtype=contents.dtype,
            device="cpu",
        )
        tensor.contents, tensor.owner = contents, owner
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        given = args, kwargs or {}
        owner = next(each.owner for each in tree_leaves(given) if type(each) is cls)
        args, kwargs = tree_map_only(cls, lambda each: each.contents, given)
        found = owner.launch(operator, args, kwargs)
        return tree_map_only(torch.Tensor, lambda each: cls(each, owner), found)

    @property
    def device(self):
        return self.owner.name

    @property
    def is_cuda(self):
        return self.device.type == "cuda"

    is_cpu = False

    def cpu(self):
        return self.owner.download(self.contents)

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *_, **__):
        raise TypeError(f"A tensor on {self.device} must first be copied to the host.")

    __array__ = numpy

    def __repr__(self):
        return f"{self.contents} on {self.device}"


class _Runtime(TorchFunctionMode):
    """Sees each call from Python: those that name the device, and those that mix."""

    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_function__(self, function, types, args=(), kwargs=None):
        start = time.perf_counter()
        try:
            return self._call(function, args, kwargs or {})
        finally:
            self.device.seconds += time.perf_counter() - start

    def _call(self, function, args, kwargs):
        if function is torch.Tensor.to:
            return self._moved(args[0], *torch._C._nn._parse_to(*args[1:], **kwargs))
        given = tree_leaves((args, kwargs))
        if any(type(each) is OnDevice for each in given):
            self._check_mixing(function.__name__, args, given)
        if torch.device(kwargs.get("device") or "cpu").type == "cpu":
            return function(*args, **kwargs)
        made = function(*args, **kwargs | {"device": "cpu"})
        if type(made) is OnDevice:
            return made
        if function in (torch.tensor, torch.as_tensor):
            return self.device.upload(made)
        self.device.operations[function.__name__] += 1
        return OnDevice(made, self.device)

    def _check_mixing(self, name, args, given):
        for each in given:
            if type(each) in (np.ndarray, torch.Tensor) and each.ndim:
                if name not in _UPLOADING or type(args[0]) is not OnDevice:
                    raise RuntimeError(f"{name} got arrays of the host and the device.")
                self.device.uploads += 1

    def _moved(self, tensor, target, dtype, *_):
        dtype, is_here = dtype or tensor.dtype, type(tensor) is OnDevice
        if target is None or (target.type != "cpu") == is_here:
            return tensor.to(dtype)
        if is_here:
            return tensor.cpu().to(dtype)
        return self.device.upload(tensor.to(dtype))


@contextmanager
def emulated(kind):
    """Yield an `EmulatedDevice` of the kind "cuda" or "mps", with PyTorch active."""
    device = EmulatedDevice(kind)
    with tl.backend_context("pytorch"), _Runtime(device):
        yield device
