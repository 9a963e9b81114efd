"""The built-in operators."""

from torch_l1pareto.linop.matrix import Matrix
from torch_l1pareto.operators.basic import Diagonal, Identity, Reshape, Restriction
from torch_l1pareto.operators.convolution import Blur, Convolution
from torch_l1pareto.operators.curvelet import Curvelet
from torch_l1pareto.operators.dct import DCT, WindowedDCT
from torch_l1pareto.operators.difference import FiniteDifference
from torch_l1pareto.operators.fourier import Fourier
from torch_l1pareto.operators.sense import Sense
from torch_l1pareto.operators.undecimated import UndecimatedWavelet
from torch_l1pareto.operators.wavelet import Wavelet

__all__ = [
    "DCT",
    "Blur",
    "Convolution",
    "Curvelet",
    "Diagonal",
    "FiniteDifference",
    "Fourier",
    "Identity",
    "Matrix",
    "Reshape",
    "Restriction",
    "Sense",
    "UndecimatedWavelet",
    "Wavelet",
    "WindowedDCT",
]
