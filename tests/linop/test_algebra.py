import copy

import numpy as np
import pytest
import scipy.linalg
import torch

from tests.operators.catalogue import assert_close
from torch_l1pareto import operators as ops
from torch_l1pareto.linop import FunctionOp, LinearOp, block_diag, check_adjoint, hstack, vstack

CPU = torch.device("cpu")


class Gain(LinearOp):
    def __init__(self, gain):
        super().__init__(3, 3)
        self.gain = gain

    def forward(self, x):
        return self.gain * x

    def adjoint(self, y):
        return self.gain.conj() * y


def test_algebra_is_that_of_matrices():
    M, N = torch.randn(2, 3, 3, dtype=torch.complex128)
    A, B = ops.Matrix(M), ops.Matrix(N)
    for op, expected in [
        (A @ B @ A.H, M @ N @ M.mH),
        (M @ B, M @ N),
        (M.numpy() @ B, M @ N),
        (sum([A, B, A]), 2 * M + N),
        (A - B / 4, M - N / 4),
        (M - B, M - N),
        ((-A * 2j).H, 2j * M.mH),
        (np.float32(2) * A, 2 * M),
        (torch.tensor([2.0]) * A, 2 * M),
        ((1j * A @ B).gram, N.mH @ M.mH @ M @ N),
        (hstack(A, N), torch.hstack([M, N])),
        (vstack([A, B]), torch.vstack([M, N])),
        (block_diag(op for op in (A, B)), scipy.linalg.block_diag(M, N)),
    ]:
        assert_close(op.to_dense(), expected)
    assert_close(A @ N[0], M @ N[0])
    assert A.H.H is A


def test_errors_name_both_sides():
    A = ops.Blur((256, 256), torch.ones(3, 3)) @ ops.Wavelet((256, 256)).H
    with pytest.raises(ValueError) as error:
        A(torch.zeros(3, 255, 256))
    assert str(error.value) == "x has shape (3, 255, 256), but Blur((256, 256)) @ Wavelet(db4).H needs (..., 256, 256)"
    with pytest.raises(ValueError, match=r"DCT\(\(4,\)\) gives \(4,\), but DCT\(\(3,\)\) needs \(3,\)"):
        ops.DCT(3) @ ops.DCT(4)
    with pytest.raises(ValueError, match="cannot add"):
        ops.DCT(3) + ops.DCT(4)
    with pytest.raises(ValueError, match="one out_shape"):
        hstack(ops.DCT(3), ops.DCT(4))
    with pytest.raises(ValueError, match="at least one"):
        vstack([])
    with pytest.raises(ValueError, match="do not broadcast"):
        ops.Matrix(torch.ones(2, 3, 3)) @ ops.Matrix(torch.ones(4, 3, 3))
    with pytest.raises(TypeError, match="composed with @"):
        ops.DCT(3) * ops.DCT(3)
    with pytest.raises(ValueError, match="Diagonal"):
        torch.ones(3) * ops.DCT(3)
    with pytest.raises(ValueError, match=r"returned shape \(3,\), but declares a tensor \(..., 4\)"):
        FunctionOp(torch.clone, torch.clone, 3, 4)(torch.ones(3))


def test_repr_brackets_what_it_must():
    A = ops.Identity(1)
    assert repr((A + A) @ (2 * A).H).replace(repr(A), "I") == "(I + I) @ (2 * I).H"


@pytest.mark.parametrize("style", ["method", "property"])
def test_compositions_inherit_a_gram_shortcut(style):
    class Marked(Gain):  # its shortcut is wrong on purpose, so that it shows
        gram = (lambda self, x: 7 * x) if style == "method" else property(lambda self: 7 * ops.Identity(3))

    x = torch.randn(3, dtype=torch.float64)
    for A in Marked(torch.tensor(1.0)) @ (2 * ops.DCT(3)), 2 * Marked(torch.tensor(1.0)):
        assert_close(A.gram(x), 28 * x)
        assert_close(A.gram._plan(x.dtype, CPU)[0](x), 28 * x)
        assert_close(A._plan_gram(x.dtype, CPU)(x), 28 * x)


def test_wrong_adjoints_are_caught():
    M = torch.tensor([[1.0, 2.0], [0.0, 1.0]])
    assert check_adjoint(FunctionOp(lambda x: x @ M.T, lambda y: y @ M, 2, 2)) < 1e-6
    for wrong in (
        FunctionOp(lambda x: x @ M.T, lambda y: y @ M.T, 2, 2),
        FunctionOp(lambda x: 1j * x, lambda y: 1j * y, 2, 2),
        FunctionOp(lambda x: 1e-9 * x, lambda y: 1.01e-9 * y, 10**5, 10**5),
        FunctionOp(lambda x: x, lambda y: y * torch.nan, 2, 2),
    ):
        with pytest.raises(ValueError, match="adjoint of FunctionOp.* is wrong"):
            check_adjoint(wrong)


def test_probes_leave_the_global_generator_alone():
    state = torch.get_rng_state()
    A = ops.FiniteDifference((64, 64), boundary="circular")
    assert float(A.norm()) == pytest.approx(8**0.5, rel=1e-4)
    check_adjoint(A)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("scale", [0, 1e-12, 1e13])
def test_norm_at_any_scale(scale):
    assert float(ops.Diagonal(scale * torch.tensor([1.0, 3.0])).norm()) == pytest.approx(3 * scale, rel=1e-6, abs=0)


def test_to_dense_refuses_a_huge_operator():
    with pytest.raises(ValueError, match="limit of to_dense.. is 268,435,456"):
        ops.Identity(10**6).to_dense()


def test_conversions_keep_the_imaginary_part():
    d = torch.tensor([1 + 2j])
    for A in ops.Diagonal(d), ops.Diagonal(torch.nn.Parameter(d)).H.H @ ops.Identity(1):
        for convert, dtype in (A.double, torch.complex128), (lambda A=A: A.to(torch.float32), torch.complex64):
            result = convert()(torch.ones(1))
            assert (result.item(), result.dtype) == (1 + 2j, dtype)


def test_tensors_are_listed_once_and_exchanged_in_a_copy():
    gain, matrix = torch.tensor(2.0), torch.eye(3)
    inner = Gain(gain)
    inner.spare = {"key": [gain]}
    A = inner @ ops.Matrix(matrix) @ inner.H
    assert [id(t) for t in A._tensors()] == [id(gain), id(matrix)]
    x = torch.ones(3)
    assert_close(A._with_tensors([torch.tensor(3.0), 5 * matrix])(x), 45 * x)
    assert_close(A(x), 4 * x)
    scaled = torch.func.vmap(lambda gain: A._with_tensors([gain, matrix])(x))(torch.tensor([1.0, 3.0]))
    assert_close(scaled, [[1] * 3, [9] * 3])


def test_gradients_reach_a_non_leaf_tensor():
    t = torch.tensor(0.5, requires_grad=True)
    (t * copy.deepcopy(ops.Matrix(2 * t * torch.eye(2))))(torch.tensor([3.0, 4.0])).sum().backward()
    assert t.grad == pytest.approx(14)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n", [5, 140_000])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_planned_algebra_is_the_plain_one_and_keeps_its_input(n, dtype, two_threads):
    real, phases = ops.Diagonal(torch.randn(n)), ops.Diagonal(torch.randn(2, n, dtype=torch.complex64), ndim=1)
    same = ops.Identity(n)
    for A in phases, same + real + phases, 2j * same, hstack(same, phases, real), vstack(same, phases, -real):
        for plan, plain, shape in zip(A._plan(dtype.to_real(), CPU), (A, A.H), (A.in_shape, A.out_shape), strict=True):
            x = torch.randn(3, 1, *shape, dtype=dtype)
            before = x.clone()
            assert_close(torch.from_numpy(plan.on_arrays(x.numpy())), plain(x), 10 * torch.finfo(dtype).eps)
            assert torch.equal(x, before)


def test_a_planned_diagonal_takes_bfloat16_from_a_users_operator():
    d, x = torch.randn(2, 6)
    A = ops.Diagonal(d) @ FunctionOp(torch.Tensor.bfloat16, torch.Tensor.bfloat16, 6, 6)
    assert torch.equal(A._plan(torch.float32, CPU)[0](x), d * x.bfloat16())


@pytest.mark.parametrize("join", [hstack, vstack, block_diag, lambda A, B: A + B])
def test_parts_may_share_the_memory_of_their_results(join):
    M, memory, D = torch.randn(3, 3), torch.empty(3), ops.Diagonal(torch.randn(3))
    reusing = FunctionOp(lambda x: memory.copy_(M @ x), lambda y: memory.copy_(y @ M), 3, 3)
    found, expected = (join(part, part @ D @ part.H) for part in (reusing, ops.Matrix(M)))
    x, y = torch.randn(expected.in_shape), torch.randn(expected.out_shape)
    for forward, adjoint in ((found, found.H), found._plan(torch.float32, CPU)):
        torch.testing.assert_close((forward(x), adjoint(y)), (expected(x), expected.H(y)))
