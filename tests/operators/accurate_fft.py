"""torch's FFTs with SciPy's values, for references that must be right to a few units of round-off.

On Intel processors with AVX-512, torch's own lose hundreds of units at many lengths with a prime factor over 13.
"""

import scipy.fft
import torch
from torch.overrides import TorchFunctionMode

NAMES = {
    getattr(torch.fft, kind + axes): kind + axes for kind in ("fft", "ifft", "rfft", "irfft") for axes in ("", "2", "n")
}


class AccurateFFT(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        result = function(*args, **kwargs)  # for its checks, dtype and layout
        if name := NAMES.get(function):
            if "dim" in kwargs:
                kwargs["axes" if name[-1] in "2n" else "axis"] = kwargs.pop("dim")
            values = getattr(scipy.fft, name)(args[0].numpy(force=True), *args[1:], **kwargs)
            result.copy_(torch.from_numpy(values))
        return result
