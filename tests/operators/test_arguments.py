"""What the constructors accept, keep and refuse."""

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from tests.operators.catalogue import assert_close
from torch_l1pareto import operators as ops

ones = torch.ones


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: ops.Wavelet(8, "db99"), ValueError, "wavelet is 'db99'.*'haar'"),
        (lambda: ops.Wavelet(8, "morl"), ValueError, "wavelet is 'morl'"),
        (lambda: ops.Wavelet((2, 2, 2, 2)), ValueError, "1 to 3 axes"),
        (lambda: ops.Wavelet(8, level=-1), ValueError, "level must be at least 0"),
        (lambda: ops.UndecimatedWavelet(8, level=1.5), TypeError, "level must be an integer"),
        (lambda: ops.DCT((4, 0)), ValueError, "shape must have positive sizes"),
        (lambda: ops.Fourier(4.0), TypeError, "shape must be an integer"),
        (lambda: ops.Reshape((2, 3), 5), ValueError, "equally many"),
        (lambda: ops.Diagonal(2.0), ValueError, r"d has shape \(\)"),
        (lambda: ops.Matrix(ones(3)), ValueError, r"M has shape \(3,\)"),
        (lambda: ops.Restriction(4, [4]), ValueError, "index runs from 4 to 4.*4 entries"),
        (lambda: ops.Restriction(4, [1.0]), TypeError, "integers or booleans"),
        (lambda: ops.Restriction(4, [True]), ValueError, r"mask of shape \(1,\)"),
        (lambda: ops.Restriction(2, [False, False]), ValueError, "at least one"),
        (lambda: ops.Restriction(2, [[True, True], [True, False]]), ValueError, "1 to 2 entries"),
        (lambda: ops.WindowedDCT(20, 4, 5), ValueError, "hop is 5"),
        (lambda: ops.Convolution((4, 4), ones(3)), ValueError, r"kernel has shape \(3,\)"),
        (lambda: ops.Convolution(4, ones(3), "wrap"), ValueError, "boundary must be one of"),
        (lambda: ops.Convolution(4, ones(3), origin=3), ValueError, "origin is 3"),
        (lambda: ops.Blur.gaussian(4, -1), ValueError, "std is -1"),
        (lambda: ops.Curvelet((32, 32), scales=20), ValueError, "scales is 20"),
        (lambda: ops.Sense(ones(4, 4), ones(4, 4)), ValueError, r"maps has shape \(4, 4\)"),
        (lambda: ops.Sense(ones(2, 4, 4), ones(4, 5)), ValueError, r"mask has shape \(4, 5\)"),
        (lambda: ops.Sense(ones(2, 2, 4, 4), ones(2, 4, 4)), ValueError, "pass ndim=2 or ndim=3"),
        (lambda: ops.Matrix(ones(2, 3, 3))(ones(4, 3)), ValueError, r"batch \(4,\) does not broadcast"),
        (lambda: ops.Wavelet(8).adjoint(ones(4)), ValueError, r"y has shape \(4,\)"),
    ],
)
def test_bad_arguments(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_mixed_devices_are_named():
    with FakeTensorMode(), pytest.raises(ValueError, match="input is on cuda:0.*kernel is on cpu"):
        ops.Blur(4, ones(3))(ones(4, device="cuda"))


@pytest.mark.parametrize(
    ("maps", "mask", "image", "batch"),
    [
        ((3, 5, 6), (6,), (5, 6), ()),
        ((3, 5, 6), (2, 5, 6), (5, 6), (2,)),
        ((3, 5, 6), (2, 1, 5, 6), (5, 6), (2,)),
        ((2, 3, 5, 6), (5, 1), (5, 6), (2,)),
        ((2, 3, 5, 6), (2, 5, 6), (5, 6), (2,)),
        ((2, 3, 5, 6), (2, 1, 1, 6), (5, 6), (2,)),
        ((2, 3, 5, 6), (3, 5, 6), (3, 5, 6), ()),
    ],
)
def test_sense_reads_its_axes(maps, mask, image, batch):
    S = ops.Sense(ones(maps), ones(mask))
    assert (S.in_shape, S.batch_shape) == (image, batch)
    assert S(ones(image)).shape == (*batch, *S.out_shape)


def test_data_promotes_and_constants_follow():
    x = ones(2, 2)
    assert ops.Blur((2, 2), np.ones((1, 1)))(x).dtype == torch.float64
    assert ops.Blur((2, 2), [[1, 2]])(x).dtype == torch.float32
    assert ops.Sense(ones(1, 2, 2), np.ones((2, 2)))(x).dtype == torch.complex64
    assert ops.Diagonal(x.half())(x.half()).dtype == torch.float32


def test_state_dict_holds_the_data_and_nothing_derived():
    A = ops.Sense(ones(1, 4, 4), ones(4, 4)) @ ops.Blur((4, 4), torch.nn.Parameter(ones(2, 2))) @ ops.Wavelet((4, 4)).H
    assert list(A.state_dict()) == ["0.maps", "0.mask", "1.kernel"]
    assert [name for name, _ in A.named_parameters()] == ["1.kernel"]
    assert {t.device.type for t in A.to("meta").state_dict().values()} == {"meta"}


def test_an_optimiser_step_changes_the_operator():
    kernel = torch.nn.Parameter(ones(1))
    B = ops.Blur(3, kernel)
    B(ones(3)).sum().backward()
    torch.optim.SGD(B.parameters(), lr=1).step()
    with torch.no_grad():
        assert_close(B(ones(3)), [-2, -2, -2], 1e-6)


def test_a_compiled_model_gives_the_same_answer():
    A = ops.Blur((8, 8), torch.randn(3, 3)) @ ops.Wavelet((8, 8), "db2").H
    x = torch.randn(2, 8, 8)
    assert_close(torch.compile(lambda x: A.H(A(x)), backend="eager", fullgraph=True)(x), A.gram(x), 1e-5)
