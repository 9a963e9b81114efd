"""A simulated accelerator: tensors that say they are on it, compute on the CPU, and obey a device's rules."""

import collections
import traceback
import weakref

import torch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
DEVICE = torch.device("meta")  # the one device besides the CPU for which every build of torch makes tensors
COPIES = {aten._to_copy.default, aten.copy_.default}
INDEXING = {aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default}
DATA_DEPENDENT = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


def over(function, value):
    """`function` on the tensors in nested sequences. Torch's pytrees are too slow for every operation of a solve."""
    if isinstance(value, torch.Tensor):
        return function(value)
    return type(value)([over(function, item) for item in value]) if isinstance(value, list | tuple) else value


class Remote(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        remote = cls._make_wrapper_subclass(cls, values.shape, values.stride(), dtype=values.dtype, device=DEVICE)
        remote.values_ = values
        return remote

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("the simulated device is used outside its `with` block")

    def tolist(self):
        return self.cpu().tolist()


class SimulatedDevice(TorchDispatchMode):
    """Refuses mixed devices and, unless `double`, float64. Counts the host's waits, and the memory of vectors."""

    def __init__(self, double=True):
        super().__init__()
        self.refused = () if double else (torch.float64, torch.complex128)
        self.waits = collections.Counter()  # by the line of the package that caused them
        self.memory = self.peak = 0
        self._held = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = []

        def unwrap(tensor):
            tensors.append(tensor)
            return tensor.values_ if type(tensor) is Remote else tensor

        plain, options = over(unwrap, args), {name: over(unwrap, value) for name, value in (kwargs or {}).items()}
        remote = Remote in map(type, tensors)
        stays = remote if options.get("device") is None else options["device"] == DEVICE
        if not (remote or stays):
            return func(*plain, **options)
        if self._waits(func, tensors, stays, options.get("non_blocking")):
            frames = [frame for frame in traceback.extract_stack() if "torch_l1pareto" in frame.filename]
            self.waits[" < ".join(f"{frame.name}:{frame.lineno}" for frame in frames[:-3:-1])] += 1
        if "device" in options:
            options["device"] = torch.device("cpu")
        result = func(*plain, **options)
        if result is plain[0] and func._schema.is_mutable:
            return args[0]
        return over(self._wrap, result) if stays else result

    def _waits(self, func, tensors, stays, non_blocking):
        local = [t for t in tensors if type(t) is not Remote]
        if func in COPIES:
            return not stays or (local and not non_blocking)
        if func in INDEXING:
            if type(tensors[0]) is not Remote:
                raise RuntimeError(f"{func} indexes a CPU tensor with one on the device")
            return any(t.ndim for t in local) or any(t.dtype == torch.bool for t in tensors[1:])
        if any(t.ndim for t in local):
            raise RuntimeError(f"{func} mixes tensors on the device and on the CPU")
        return not DATA_DEPENDENT.isdisjoint(func.tags)

    def _wrap(self, values):
        if values.dtype in self.refused:
            raise TypeError(f"the device has no {values.dtype}")
        values = values.resolve_conj().resolve_neg()
        if values.ndim > 1 and id(storage := values.untyped_storage()) not in self._held:
            self._held.add(id(storage))
            self.memory += storage.nbytes()
            self.peak = max(self.peak, self.memory)
            weakref.finalize(storage, self._free, id(storage), storage.nbytes())
        return Remote(values)

    def _free(self, key, size):
        self._held.remove(key)
        self.memory -= size
