"""What every operator must do."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from tests.operators.catalogue import CATALOGUE, assert_close, build
from torch_l1pareto import operators as ops
from torch_l1pareto.linop import check_adjoint


@pytest.fixture(params=CATALOGUE)
def name(request):
    return request.param


@pytest.fixture
def A(name, device):
    return build(name, device=device)


@pytest.fixture
def draw(device):
    return lambda *shape, dtype=torch.complex128: torch.randn(shape, dtype=dtype, device=device)


def test_the_catalogue_is_complete():
    built = {type(module).__name__ for name in CATALOGUE for module in build(name).modules()}
    assert built >= set(ops.__all__)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_adjoint(A, draw, dtype):
    x, y = draw(2, *A.in_shape, dtype=dtype), draw(2, *A.out_shape, dtype=dtype)
    Ax = A(x)
    assert abs((Ax.conj() * y).sum().real - (x.conj() * A.H(y)).sum().real) < 1e-13 * Ax.norm() * y.norm()
    assert check_adjoint(A, device=x.device) < 1e-13


def test_linearity(A, name, draw):
    c = -1.5 if name == "curvelet-real" else 0.5 - 2j
    for op in A, A.H:
        x, z = draw(*op.in_shape), draw(*op.in_shape, dtype=torch.float64)
        assert_close(op(c * x + z), c * op(x) + op(z))


def test_batches(A, draw):
    for op in A, A.H:
        x = draw(3, 2, *op.in_shape)
        y = op(x)
        for item in range(6):
            alone = op._select((3, 2), torch.tensor([item]))
            assert_close(alone(x.flatten(0, 1)[item : item + 1])[0], y.flatten(0, 1)[item])
        assert op(x[0, 0]).shape == (*op.batch_shape, *op.out_shape)
        assert_close(op(x[:, :1]).expand_as(y), op(x[:, :1].expand_as(x)))
        assert op(x[:0]).shape == (0, 2, *op.out_shape)
        assert op._select((3, 2), torch.arange(0))(x[0, :0]).shape == (0, *op.out_shape)


def test_precision(name, draw, device):
    single = build(name, torch.float32, device)
    double = copy.deepcopy(single).double()
    for low, high in (single, double), (single.H, double.H):
        for dtype, wide in (torch.float32, torch.float64), (torch.complex64, torch.complex128):
            x = draw(*low.in_shape, dtype=dtype)
            exact = high(x.to(wide))
            assert exact.real.dtype == torch.float64
            assert low(x).dtype == (torch.complex64 if exact.is_complex() else torch.float32)
            assert_close(low(x), exact, 5e-6)
            assert_close(low(x.to(wide)), exact)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_plans_and_both_paths_agree(A, draw, dtype, device, record_products):
    record_products("torch")
    forward, adjoint = A._plan(torch.float64, device)
    for op, planned in (A, forward), (A.H, adjoint), (A.gram, A._plan_gram(torch.float64, device)):
        for batch in (), (1,), (3, 2):
            x = draw(*batch, *op.in_shape, 2, dtype=dtype)[..., 0].conj()
            kept = x.clone()
            first = planned(x)
            planned(2 * x)  # must not overwrite `first`
            expected = op(kept.clone().requires_grad_())
            assert first.dtype == op(x).dtype == expected.dtype
            assert_close(first, expected)
            assert_close(op(x), expected)
            assert torch.equal(x, kept)


def test_gram_norm_and_matrix(A, name, draw):
    x = draw(*A.in_shape)
    assert_close(A.gram(x), A.H(A(x)))
    if name != "curvelet-real" and x.is_cpu:
        dense = A.to_dense(dtype=torch.float64)
        assert_close(dense.to(x.dtype) @ x.flatten(), A(x).flatten(-len(A.out_shape)))
        assert_close(A.norm(), torch.linalg.matrix_norm(dense, 2), 1e-5)


def test_gradients(A, draw):
    def both(x, y, *data):
        data = iter(data)
        op = A._with_tensors([next(data) if is_float(t) else t for t in A._tensors()])
        return op(x), op.H(y)

    def is_float(tensor):
        return tensor.is_floating_point() or tensor.is_complex()

    inputs = [draw(*A.in_shape), draw(*A.out_shape, dtype=torch.float64), *filter(is_float, A._tensors())]
    assert torch.autograd.gradcheck(both, [t.clone().requires_grad_() for t in inputs], fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_recorded_products_agree_with_plain_torch(A, name, draw, dtype, device, record_products):
    def derivatives(op, given, path):
        record_products(path)
        x = given.clone().requires_grad_()
        y = op(x)
        (first,) = torch.autograd.grad((y * y.conj()).real.square().sum(), x, create_graph=True)
        directions = torch.stack([given, given.flip(-1)])
        mapped = torch.vmap(lambda v: torch.autograd.grad(first, x, v, retain_graph=True)[0])(directions)
        return y, first, mapped, *torch.autograd.grad(first, x, directions, is_grads_batched=True)

    for op in A, A.H:
        x = draw(3, 1, *op.in_shape, dtype=dtype)
        for found, expected in zip(derivatives(op, x, "host"), derivatives(op, x, "torch"), strict=True):
            assert found.dtype == expected.dtype
            assert_close(found, expected, 1e-12 if dtype.is_complex else 2e-5)


def test_function_transforms(A, draw):
    for op in A, A.H:
        x = draw(3, 2, *op.in_shape)
        assert_close(torch.func.vmap(op)(x), op(x))
        gradient = torch.func.grad(lambda x, op=op: (op(x) * op(x).conj()).real.sum() / 2)(x)
        assert_close(gradient, op.H(op(x)))


def test_vmap_over_the_tensors_inside(A, name, draw, device):
    others = [A, build(name, device=device)]
    stacked = [torch.stack(tensors) for tensors in zip(*(op._tensors() for op in others), strict=True)]
    x = draw(2, *A.in_shape)
    results = torch.func.vmap(lambda x, *tensors: A._with_tensors(tensors).gram(x))(x, *stacked)
    assert_close(results, torch.stack([op.gram(item) for op, item in zip(others, x, strict=True)]))


def test_updates_in_place_take_effect(A, name, draw, device):
    x = draw(*A.in_shape)
    A(x), A._plan(torch.float64, device)[0](x)
    other = build(name, device=device)
    A.load_state_dict(other.state_dict())
    assert_close(A(x), other(x))
    assert_close(A._plan(torch.float64, device)[0](x), other(x))


def test_copies_threads_and_modes(A, draw, device):
    x = draw(4, 2, *A.in_shape, dtype=torch.float32)
    with torch.inference_mode():
        expected = A(x)
    assert_close(A(x.clone().requires_grad_()), expected, 5e-6)
    assert torch.equal(pickle.loads(pickle.dumps(A))(x), expected)
    assert torch.equal(copy.deepcopy(A)(x), expected)
    with torch.autocast(device.type):
        assert torch.equal(A(x), expected)
    with ThreadPoolExecutor(2) as pool:
        assert_close(torch.stack(list(pool.map(A, x))), expected, 5e-6)


def test_stays_on_the_device_and_never_reads_it(name, fake_cuda):
    # A fake tensor has no values, so a read by the host raises, as does any mixing of devices.
    with FakeTensorMode():
        A = build(name, torch.float32, "cuda")
        x = torch.empty(2, *A.in_shape, device="cuda")
        forward, adjoint = A._plan(torch.float32, x.device)
        for result in A.H(A(x)), adjoint(forward(x)), A._plan_gram(torch.float32, x.device)(x):
            assert (result.device, result.shape) == (x.device, x.shape)


def test_a_subclass_is_never_bypassed(A, draw, device):
    class Doubled(type(A)):
        def forward(self, x):
            return 2 * super().forward(x)

        def adjoint(self, y):
            return 2 * super().adjoint(y)

    B = copy.deepcopy(A)
    B.__class__ = Doubled
    x, y = draw(*A.in_shape), draw(*A.out_shape)
    assert_close(B._plan(torch.float64, device)[0](x), B(x))
    assert_close(B._plan(torch.float64, device)[1](y), B.H(y))
    assert_close(B(x), 2 * A(x))
    assert_close(B.H(y), 2 * A.H(y))
    assert_close(B.gram(x), 4 * A.gram(x))
    assert_close(B._plan_gram(torch.float64, device)(x), 4 * A.gram(x))
    assert B._select((2,), torch.tensor([0])) is None


def test_a_wrong_shape_is_named(A):
    with pytest.raises(ValueError, match=r"x has shape \(11, 11\), but .* needs \(\.\.\., "):
        A(torch.zeros(11, 11))
