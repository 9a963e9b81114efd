import copy
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

from tests.operators.catalogue import assert_close
from torch_l1pareto.linop import FunctionOp, as_operator, as_tensor, check_adjoint

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (CS. tensor support|invariant checks)")

FORMS = {
    "array": lambda M: M,
    "list": lambda M: M.tolist(),
    "strided": lambda M: torch.tensor(M.repeat(2, 1))[:, ::2],
    "conjugated": lambda M: torch.tensor(M.conj()).conj(),
    "coo": lambda M: torch.tensor(M).to_sparse(),
    "csr": lambda M: torch.tensor(M).to_sparse_csr(),
    "scipy-array": scipy.sparse.csc_array,
    "scipy-matrix": scipy.sparse.lil_matrix,
    "scipy-operator": scipy.sparse.linalg.aslinearoperator,
    "pylops": lambda M: pytest.importorskip("pylops").MatrixMult(M, dtype=M.dtype),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_every_form_of_a_matrix(form, unit):
    M = unit * np.triu(np.random.default_rng(0).standard_normal((3, 4)))
    A = as_operator(FORMS[form](M))
    forward, adjoint = A._plan(torch.float64, torch.device("cpu"))
    for dtype in torch.float64, torch.complex128:
        for batch in (), (2, 3):
            x, y = torch.randn(*batch, 4, dtype=dtype), torch.randn(*batch, 3, dtype=dtype)
            for result in A(x), forward(x):
                assert_close(result, x.numpy() @ M.T)
            for result in A.H(y), adjoint(y):
                assert_close(result, y.numpy() @ M.conj())
        assert torch.autograd.gradcheck(A, x.requires_grad_(), fast_mode=True)
    assert check_adjoint(A) < 1e-14


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("density", [0, 0.03, 1])
@pytest.mark.parametrize("batch", [(), (3,), (40,)])
def test_dense_products_with_sparse_vectors(batch, density, dtype):
    M = torch.randn(203, 301, dtype=dtype)
    for matrix in M, M.T:
        forward, adjoint = as_operator(matrix)._plan(dtype, M.device)
        for product, dense in (forward, matrix.T), (adjoint, matrix):
            for _ in range(30):  # a plan may change its method as it is used
                x = torch.randn(*batch, len(dense), dtype=dtype) * (torch.rand(*batch, len(dense)) < density)
                assert_close(product(x), x @ dense, 100 * torch.finfo(dtype).eps)


def test_gradient_of_sparse_values():
    values = torch.tensor([1.0, 2.0], requires_grad=True)
    A = as_operator(torch.sparse_coo_tensor([[0, 1], [1, 0]], values, (2, 2)))
    (A(torch.tensor([3.0, 4.0])).sum() + A.H(torch.tensor([10.0, 20.0])).sum()).backward()
    assert values.grad.tolist() == [14, 23]


def test_a_foreign_operator_cannot_change_the_input():
    def double_in_place(x):
        x *= 2
        return x

    A = as_operator(scipy.sparse.linalg.LinearOperator((2, 2), double_in_place, double_in_place, dtype=float))
    x = torch.ones(3, 2)
    assert_close(torch.func.vmap(A)(x), np.full((3, 2), 2))
    assert x.eq(1).all()


@pytest.mark.parametrize("returned", [np.int8, np.float16, ">f4", np.float64, np.longdouble, np.complex128])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, torch.float64])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_foreign_result_is_copied_at_the_input_s_precision(returned, dtype, batch):
    buffer = np.empty(3, returned)

    def reverse(x):
        buffer[:] = x
        return buffer[::-1]

    A = as_operator(SimpleNamespace(shape=(3, 3), dtype=buffer.dtype, matvec=reverse, rmatvec=reverse))
    x = torch.randint(-9, 9, (*batch, 3)).to(dtype)
    expected = x.flip(-1) * (1 + 0j if buffer.dtype.kind == "c" else 1)
    for product in A, A.H, *A._plan(x.real.dtype, x.device):
        result, _ = product(x), product(x + 1)
        assert result.dtype == expected.dtype and torch.equal(result, expected)


def test_a_foreign_operator_that_returns_nothing():
    A = as_operator(SimpleNamespace(shape=(3, 3), matvec=lambda x: None, rmatvec=lambda y: None))
    with pytest.raises(TypeError, match=r"SimpleNamespace\(3 x 3\) must return an array of numbers, but returned None"):
        A(torch.ones(3))


def test_modules_inside_a_function_operator_are_registered():
    layer = torch.nn.Linear(3, 3, bias=False)
    assert list(FunctionOp(layer, lambda y: y @ layer.weight, 3, 3).parameters()) == [layer.weight]


def test_what_is_no_operator():
    with pytest.raises(TypeError, match="FunctionOp"):
        as_operator(np.fft.fft)
    with pytest.raises(TypeError, match="not str"):
        as_operator("A.npy")
    with pytest.raises(TypeError, match="adjoint must be callable"):
        FunctionOp(abs, None, 1, 1)


@pytest.mark.parametrize(
    ("value", "expected", "dtype"),
    [
        ([0.1, 2], [0.1, 2], torch.float64),
        (0.1 + 1j, 0.1 + 1j, torch.complex128),
        ([torch.tensor(0.5), 0.1], [0.5, 0.1], torch.float64),
        (torch.tensor([2**40 + 1]), [2**40 + 1], torch.float64),
        (np.array([255], np.uint8), [255], torch.float32),
        (torch.tensor([1.5], dtype=torch.bfloat16), [1.5], torch.float32),
        (np.array([1, 2], ">f4"), [1, 2], torch.float32),
        (np.array([1, 2], np.longdouble), [1, 2], torch.float64),
        (np.array([1.0, 2.0])[::-1], [2, 1], torch.float64),
        (np.broadcast_to(1.0, 2), [1, 1], torch.float64),
        (torch.tensor([1j]).conj(), [-1j], torch.complex64),
    ],
)
def test_as_tensor(value, expected, dtype):
    tensor = as_tensor(value, "b")
    assert (tensor.numpy().tolist(), tensor.dtype) == (expected, dtype)


def test_as_tensor_shares_memory_and_names_its_argument():
    array, tensor = np.ones((2, 3)), torch.ones(2, requires_grad=True)
    assert np.shares_memory(as_tensor(array.T, "b").numpy(), array)
    assert as_tensor(tensor, "b") is tensor
    with pytest.raises(TypeError, match="sigma must be a tensor.*NoneType"):
        as_tensor(None, "sigma")
    with pytest.raises(ValueError, match="b must be a rectangular"):
        as_tensor([[1], [1, 2]], "b")


@pytest.mark.parametrize("own", [(2,), (2, 1), (1,), (2, 3)])
def test_a_sparse_matrix_for_each_item(own):
    M = torch.randn(*own, 3, 4, dtype=torch.float64).triu()
    dense, sparse = as_operator(M), as_operator(M.to_sparse())
    for batch in (), (5, *own), (5, 2, 3 if len(own) == 2 else 2):
        x = torch.randn(*batch, 4, dtype=torch.complex128)
        assert_close(sparse(x), dense(x))
        assert_close(sparse.gram(x), dense.gram(x))
    assert sparse._select(own, torch.tensor([0])) is None


@pytest.mark.parametrize("form", ["coo", "csr", "scipy-array", "scipy-operator"])
def test_sparse_and_foreign_operators_are_copied(form):
    A = as_operator(FORMS[form](np.triu(np.ones((2, 2)))))
    for clone in copy.deepcopy(A), pickle.loads(pickle.dumps(A)), A.float():
        assert clone([1.0, 2.0]).tolist() == [3, 2]


@pytest.mark.parametrize("exact", [True, False])
def test_a_matrix_is_narrowed_only_without_loss(exact):
    M = torch.randint(-1, 2, (401, 403)).double()
    M[-1, -1] += 0 if exact else 1e-9
    forward, adjoint = as_operator(M)._plan(M.dtype, M.device)
    for _ in range(8):
        x, y = torch.randn(403, dtype=M.dtype), torch.randn(401, dtype=M.dtype)
        assert_close(forward(x), M @ x)
        assert_close(adjoint(y), y @ M)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc])
@pytest.mark.parametrize("share", [0.1, 0.9])
def test_a_sparse_matrix_loads_one_with_other_nonzeros(layout, share):
    dense = [torch.randn(5, 7) * (torch.rand(5, 7) < density) for density in (share, 0.5)]
    saved, loaded = (as_operator(matrix.to_sparse(layout=layout)) for matrix in dense)
    loaded.load_state_dict(saved.state_dict())
    assert torch.equal(loaded.matrix.to_dense(), dense[0]) and torch.equal(saved.matrix.to_dense(), dense[0])


def test_a_mask_that_is_ignored_gives_a_warning():
    assert as_tensor(np.ma.masked_greater([1.0, 2.0], 5), "b").tolist() == [1, 2]
    with pytest.warns(UserWarning, match="b is a masked array"):
        assert as_tensor(np.ma.masked_greater([1.0, 9.0], 5), "b").tolist() == [1, 9]
