"""The compiled products of a `Matrix`, as a solve uses them, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torch_l1pareto as l1
from tests.solver.oracles import cone_solution
from torch_l1pareto.kernels import numba_gemm
from torch_l1pareto.linop.sparse_columns import by_columns
from torch_l1pareto.operators import Matrix

CPU = torch.device("cpu")
PAIRS = [("f4", "f4"), ("f8", "c16"), ("c8", "c8"), ("c16", "f8")]  # the dtypes of the matrix and the vectors

pytestmark = pytest.mark.usefixtures("two_threads")


def draw(rng, shape, dtype, density=1.0):
    values = rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if dtype[0] == "c" else 0)
    return (values * (rng.random(shape) < density)).astype(dtype)


def plan(M):
    A = Matrix(M)
    return A._plan(A.matrix.dtype.to_real(), CPU)


def check(product, x, expected):
    before = x.copy()
    found = product(torch.from_numpy(x)).numpy()
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert np.linalg.norm(found - expected) <= 30 * np.finfo(x.dtype).eps * np.linalg.norm(expected)
    assert np.array_equal(x, before)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("of_matrix", "of_vectors"), PAIRS)
def test_dense_with_full_and_sparse_vectors(of_matrix, of_vectors, order):
    rng = np.random.default_rng(0)
    for m, n in (1, 1), (5, 19), (301, 433):
        M = np.asarray(draw(rng, (m, n), of_matrix), order=order)
        forward, adjoint = plan(M)
        for batch in 2 * [(), (2,), (2, 2), (9,)]:  # often enough for columns to be copied
            for density in 1, 0.03, 0:
                x, y = draw(rng, (*batch, n), of_vectors, density), draw(rng, (*batch, m), of_vectors, density)
                check(forward, x, x @ M.T)
                check(adjoint, y, y @ M.conj())


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("of_matrix", "of_vectors"), PAIRS)
def test_a_matrix_for_each_item(of_matrix, of_vectors, transposed):
    rng = np.random.default_rng(0)
    for own, batch in ((9,), (9,)), ((2, 3), (2, 3)), ((1,), (1,)), ((1,), ()), ((3, 1), (3, 2)), ((3,), (2, 1)):
        M = draw(rng, (*own, 101, 150), of_matrix)
        M = M.swapaxes(-1, -2) if transposed else M
        forward, adjoint = plan(M)
        x, y = draw(rng, (*batch, M.shape[-1]), of_vectors, 0.5), draw(rng, (*batch, M.shape[-2]), of_vectors, 0.5)
        check(forward, x, (M @ x[..., None])[..., 0])
        check(adjoint, y, (y[..., None, :] @ M.conj())[..., 0, :])


@pytest.mark.parametrize(("of_matrix", "of_vectors"), PAIRS)
def test_sparse(of_matrix, of_vectors):
    rng = np.random.default_rng(0)
    shapes = [(1, 1, 1), (4, 7, 0), (130, 3, 0.5), (70, 1000, 0.01), (333, 517, 0.3)]
    for m, n, density in shapes + [(70_000, 5, 0.1)] * (of_matrix == "f4"):  # with rows beyond 16 bits
        M = scipy.sparse.csr_array(draw(rng, (m, n), of_matrix, density))
        forward, adjoint = plan(M)
        for batch in (), (2,), (3,), (4, 4), (37,):
            x, y = draw(rng, (*batch, n), of_vectors, 0.2), draw(rng, (*batch, m), of_vectors)
            for product, matrix, vectors in (forward, M, x), (adjoint, M.conj().T, y):
                exact = vectors @ matrix.toarray().T.astype(np.result_type(of_matrix, "f8"))
                check(product, vectors, exact.astype(np.result_type(of_matrix, of_vectors)))


@pytest.mark.parametrize(("of_matrix", "of_vectors"), PAIRS)
def test_a_sparse_matrix_for_each_item(of_matrix, of_vectors):
    rng = np.random.default_rng(0)
    for own, batch in ((3,), (3,)), ((1,), ()), ((2, 1), (2, 5)), ((2, 3), (3,)), ((3,), (4, 1)):
        M = draw(rng, (*own, 60, 190), of_matrix, 0.4)
        A = Matrix(torch.from_numpy(M).to_sparse())
        x, y = draw(rng, (*batch, 190), of_vectors), draw(rng, (*batch, 60), of_vectors)
        for forward, adjoint in plan(A.matrix), (A, A.H), A._torch_plan(A.matrix.dtype.to_real(), CPU):
            check(forward, x, (M @ x[..., None])[..., 0])
            check(adjoint, y, (y[..., None, :] @ M.conj())[..., 0, :])


@pytest.mark.parametrize("shape", [(1, 1), (1, 5000), (5000, 1)])
def test_one_sparse_row_or_column(shape):
    M = np.arange(1.0, 1 + max(shape)).reshape(shape)
    A = Matrix(scipy.sparse.csr_array(M))
    for batch in (), (1,), (2,):
        x, y = np.ones((*batch, shape[1])), np.ones((*batch, shape[0]))
        check(A, x, x @ M.T)
        check(A.H, y, y @ M)


@pytest.mark.parametrize(("of_matrix", "of_vectors"), PAIRS)
@pytest.mark.parametrize(("items", "shape"), [(7, (1, 1)), (9, (5, 33)), (21, (300, 531)), (200, (515, 13))])
def test_many_vectors_in_tiles(of_matrix, of_vectors, items, shape, monkeypatch):
    monkeypatch.setattr(numba_gemm, "pays", lambda items, entries: True)
    rng = np.random.default_rng(0)
    M = draw(rng, shape, of_matrix)
    for stored in (M, np.asfortranarray(M)):
        (forward, adjoint), x, y = plan(stored), *(draw(rng, (items, size), of_vectors) for size in shape[::-1])
        check(forward, x, x @ M.T)
        check(adjoint, y, y @ M.conj())


@pytest.mark.parametrize("transposed", [False, True])
def test_tiles_keep_a_nan_in_its_row_or_column_and_do_not_depend_on_the_threads(transposed):
    rng = np.random.default_rng(0)
    x, M = rng.standard_normal((11, 300)), rng.standard_normal((300, 301))
    x[-1, 3] = M[-1, -1] = np.nan
    stored = M.T.copy() if transposed else M
    y = numba_gemm.multiply(x, stored, transposed)
    np.testing.assert_allclose(y, x @ M, atol=1e-12)
    torch.set_num_threads(1)
    np.testing.assert_array_equal(numba_gemm.multiply(x, stored, transposed), y)


def test_a_nan_stays_in_its_item_of_a_tile():
    forward, adjoint = plan(scipy.sparse.random_array((90, 90), density=0.2, dtype="f4", rng=0))
    for product in forward, adjoint:
        x = torch.randn(10, 90)
        expected = product(x)[1::2]
        x[::2] = torch.nan
        assert torch.equal(product(x)[1::2], expected)


def test_duplicate_entries_add_up_and_the_callers_matrix_is_unchanged():
    values, index = np.float32([1, 2, 4]), np.array([[1, 0, 1], [0, 1, 0]])
    coo = scipy.sparse.coo_array((values.copy(), tuple(index.copy())), shape=(2, 2))
    for M in coo, torch.sparse_coo_tensor(index, values, (2, 2), check_invariants=True):
        assert plan(M)[0](torch.tensor([1.0, 10.0])).tolist() == [20, 5]
        assert Matrix(M).to_dense().tolist() == [[0, 2], [5, 0]]
    assert np.array_equal(coo.data, values)
    assert np.array_equal(coo.coords, index)


@pytest.mark.parametrize("order", ["rows", "columns", "none", "repeats"])
@pytest.mark.parametrize("shape", [(300, 900), (70_000, 6)])
def test_entries_in_any_order_are_sorted_as_scipy_sorts_them(order, shape, two_threads):
    rng = np.random.default_rng(0)
    dense = draw(rng, shape, "f8", 0.2) * (np.arange(shape[1]) % 5 > 0)
    index = np.argwhere(dense.T).T[::-1] if order == "columns" else np.argwhere(dense).T
    if order == "none":
        index = rng.permutation(index, 1)
    elif order == "repeats":
        index = np.insert(index, -1, index[:, -1], 1)
    entries = dense[*index]
    expected = scipy.sparse.coo_array((entries, tuple(index)), shape).tocsc()
    found = by_columns(index, entries, shape)
    assert all(map(np.array_equal, found, (expected.indptr, expected.indices, expected.data)))


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "bsr", "dia", "lil", "dok"])
def test_a_solve_takes_any_scipy_format_and_keeps_no_view_of_it(form):
    dense = np.int64([[1, 0, 2, 0], [0, 3, 0, 0], [0, 0, 4, 5]])
    M, b = scipy.sparse.coo_array(dense).asformat(form), torch.tensor([1.0, 3, 5], dtype=torch.float64).requires_grad_()
    x = l1.bpdn(M, b, 0.0, tol=1e-8).x
    assert np.array_equal(M.toarray(), dense)
    M *= 7
    expected = l1.bpdn(dense, b, 0.0, tol=1e-8).x
    torch.testing.assert_close(x, expected)
    torch.testing.assert_close(*(torch.autograd.grad(found.sum(), b) for found in (x, expected)), atol=1e-5, rtol=0)


@pytest.mark.parametrize("wrong", [[-1, 0], [2, 0], [0, -1], [0, 2]])
def test_a_sparse_index_out_of_range_is_refused_not_followed(wrong):
    M = torch.sparse_coo_tensor(np.tile(wrong, (5000, 1)).T, [1.0] * 5000, (2, 2), check_invariants=False)
    for use in plan, lambda M: Matrix(M)(torch.ones(2)):
        with pytest.raises(ValueError, match="index"):
            use(M)


def test_a_batch_over_a_sparse_matrix_reaches_a_cone_solvers_optimum():
    rng = np.random.default_rng(0)
    M, b = draw(rng, (30, 80), "f4", 0.2), draw(rng, (4, 30), "f4")
    solution = l1.bpdn(scipy.sparse.csc_array(M), b, 1.0, gap_tol=1e-3)
    for x, measured in zip(solution.x, b, strict=True):
        optimum = cone_solution("bpdn", torch.from_numpy(M).double(), torch.from_numpy(measured).double(), 1.0)
        assert x.abs().sum().item() == pytest.approx(optimum.abs().sum().item(), rel=2e-3)


def test_a_long_sum_over_rows_keeps_its_digits():
    M, y = 1 + torch.rand(400_000, 3), 1 + torch.rand(400_000)
    found = Matrix(M)._plan(torch.float32, y.device)[1](y)
    torch.testing.assert_close(found.double(), y.double() @ M.double(), rtol=1e-6, atol=0)
