"""The same answers and gradients under everything that torch can be asked to do around a solve."""

import copy
import gc
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from torch.func import functional_call, grad, jacrev, vmap
from torch.multiprocessing.reductions import StorageWeakRef
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_l1pareto as l1
from tests.autograd.problems import FORMS, Counted, closing_over, gradients, parameter_for, sparse_problem
from torch_l1pareto import operators as ops

FINE = {"tol": 1e-8, "gap_tol": 1e-8}
NEAR = {"atol": 1e-4, "rtol": 1e-4}
WRAPS = [ops.Matrix, closing_over, Counted]


@pytest.fixture
def layer():
    return l1.nn.BPDN(torch.nn.Parameter(torch.randn(6, 10) / 6**0.5), 0.5, learnable=True)


@pytest.fixture
def b():
    return torch.randn(3, 6)


def step(model, b, layer=None):
    x = model(b)
    return x, torch.autograd.grad(x.square().sum(), list((layer or model).parameters()))


def looped(function, *stacks):
    results = [function(*arguments) for arguments in zip(*stacks, strict=True)]
    return torch.stack(results) if torch.is_tensor(results[0]) else tuple(map(torch.stack, zip(*results, strict=True)))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients(mode, layer, b):
    with mode():
        x = layer(b)
    assert not x.requires_grad and torch.equal(x, layer(b))


def test_autocast(layer, b):
    with torch.autocast("cpu", torch.bfloat16):
        x = layer(b)
    assert_close((x, torch.autograd.grad(x.square().sum(), list(layer.parameters()))), step(layer, b))
    (expected,) = gradients(lambda b: l1.lasso(Counted(layer.A.matrix.detach()), b, 1.0).x[0, 0], b)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(gradients(lambda b: l1.lasso(Counted(layer.A.matrix.detach()), b, 1.0).x[0, 0], b)[0], expected)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_gets_its_gradient(dtype):
    (found,) = gradients(lambda b: l1.lasso(torch.eye(2), b, 5.0).x[0], torch.tensor([3, 4], dtype=dtype))
    assert_close(found, torch.tensor([0.5, -0.5], dtype=dtype))


# The compiler looks at the .grad of the tensors that cross a graph break.
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")
def test_compiled_model(layer, b):
    def model(b):
        return l1.project_l1_ball(layer(b.tanh()) + l1.lasso(layer.A, b, 1.0).x, 1.0).sin()

    assert_close(step(torch.compile(model, backend="aot_eager"), b, layer), step(model, b, layer))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda layer: pickle.loads(pickle.dumps(layer))])
def test_copies(clone, layer, b):
    expected = step(layer, b)
    assert_close(step(clone(layer), b), expected)


def test_a_memory_budget_holds_backward_too(b):
    A = Counted(torch.randn(6, 10))
    expected = gradients(lambda b: l1.bpdn(A, b, 0.5).x.sum(), b)
    x = l1.bpdn(A, b.requires_grad_(), 0.5, max_memory=1).x
    A.seen.clear()
    assert_close(torch.autograd.grad(x.sum(), b), expected, atol=0.01, rtol=0)
    assert set(A.seen) == {1}


def test_the_backward_solve_runs_in_full_precision(b, request):
    M, setting, seen = torch.randn(6, 10), torch.backends.mkldnn.matmul, set()
    A = l1.FunctionOp(lambda x: seen.add(setting.fp32_precision) or x @ M.T, lambda y: y @ M, 10, 6)
    request.addfinalizer(partial(setattr, setting, "fp32_precision", setting.fp32_precision))
    setting.fp32_precision = "tf32"
    x = l1.lasso(A, b.requires_grad_(), 1.0).x
    seen.clear()
    x.sum().backward()
    assert seen == {"ieee"} and setting.fp32_precision == "tf32"


def test_checkpointing(layer, b):
    assert_close(step(lambda b: checkpoint(layer, b, use_reentrant=False), b, layer), step(layer, b))


def test_two_threads(layer, b):
    batches = [b, -b, 2 * b, b.flip(1)]
    with ThreadPoolExecutor(2) as pool:
        assert_close(list(pool.map(lambda b: step(layer, b), batches)), [step(layer, b) for b in batches])


THREADS_AND_FORK = """
import os, torch, torch_l1pareto as l1
import numba, scipy.linalg  # their BLAS starts threads of its own on import
from torch.utils.data import DataLoader
from torch_l1pareto import operators as ops

def step(b):
    b = b.clone().requires_grad_()
    x = l1.bpdn(ops.Identity(2**16), b, 100.0).x
    return torch.stack([x.detach(), torch.autograd.grad(x.square().sum(), b)[0]])

b = torch.randn(2**16, dtype=torch.float64)
for threads in (1, 2):
    torch.set_num_threads(threads)
    before = len(os.listdir("/proc/self/task"))
    expected = step(b)
    assert torch.get_num_threads() == threads
    assert threads > 1 or len(os.listdir("/proc/self/task")) == before
loader = DataLoader([b], None, collate_fn=step, num_workers=1, multiprocessing_context="fork", timeout=60)
torch.testing.assert_close(next(iter(loader)), expected, atol=1e-2, rtol=0)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks, and counts threads in /proc")
def test_thread_counts_and_a_forked_worker():
    run = subprocess.run([sys.executable, "-c", THREADS_AND_FORK], capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("build", [ops.Matrix, lambda k: ops.Blur((6, 6), k), closing_over])
def test_an_optimiser_step_gives_the_new_operators_answer(build):
    tensor = torch.nn.Parameter(torch.rand(3, 3, dtype=torch.float64))
    layer = l1.nn.Penalized(build(tensor), 0.2)
    b = torch.randn(layer.A.out_shape, dtype=torch.float64)
    before = layer(b)
    before.square().sum().backward()
    torch.optim.Adam([tensor], lr=0.1).step()
    assert_close(layer(b), l1.penalized(build(tensor.detach().clone()), b, 0.2).x)
    assert not torch.allclose(layer(b), before)


@pytest.mark.parametrize("wrap", WRAPS)
def test_grad_and_jacrev(wrap):
    inputs = (*sparse_problem()[:2], parameter_for("bpdn"))

    def solve(M, b, sigma):
        return l1.bpdn(wrap(M), b, sigma, **FINE).x

    expected = torch.autograd.functional.jacobian(solve, inputs)
    assert_close(jacrev(solve, (0, 1, 2))(*inputs), expected, **NEAR)
    assert_close(grad(lambda *a: solve(*a).sum(), (0, 1, 2))(*inputs), tuple(J.sum(0) for J in expected), **NEAR)


@pytest.mark.parametrize("mapped", ["A", "b", "parameter", "weights", "x0", "A b parameter weights"])
@pytest.mark.parametrize("form", ["bpdn", "lasso"])
def test_vmap_of_grad(form, mapped):
    A, b, x0 = sparse_problem(batch=(3,))
    given = {"A": A, "b": b, "parameter": parameter_for(form), "weights": torch.rand(10).double() + 0.5, "x0": x0[0]}
    stacks = [torch.stack([t, t * 0.9 if name in mapped.split() else t], -1) for name, t in given.items()]
    dims = tuple(-1 if name in mapped.split() else None for name in given)

    @lambda function: grad(function, (0, 1, 2, 3))
    def derivatives(A, b, parameter, w, x0):
        return FORMS[form](A, b, parameter, norm=l1.L1(w), x0=x0, **FINE).x.square().sum()

    found = vmap(derivatives, dims)(*(t if dim else t[..., 0] for t, dim in zip(stacks, dims, strict=True)))
    assert_close(found, looped(derivatives, *(t.movedim(-1, 0) for t in stacks)), **NEAR)


def test_vmap_returns_a_solution_and_backward_passes_through_it():
    A, b, _ = sparse_problem(batch=(2, 3), dtype=torch.complex128)
    A, sigma = A.requires_grad_(), torch.tensor([0.3, 0.5])
    mapped = vmap(vmap(lambda b, sigma: l1.bpdn(A, b, sigma, **FINE), (0, None)))(b, sigma)
    batched = l1.bpdn(A, b, sigma[:, None], **FINE)
    assert mapped.converged.all()
    assert_close(vars(mapped), vars(batched))
    assert_close(*(torch.autograd.grad(solution.x.real.sum(), A) for solution in (mapped, batched)))


@pytest.mark.parametrize("build", [lambda M: Counted(M[0]), lambda M: M[0, 0, 0] * ops.Matrix(M), Counted])
def test_grad_of_vmap_over_any_tensor_of_an_operator(build):
    M, b = torch.randn(2, 2, 6, 10, dtype=torch.float64), torch.randn(6, dtype=torch.float64)

    def loss(M):
        return l1.penalized(build(M), b, 0.5, **FINE).x.square().sum()

    assert_close(grad(lambda M: vmap(loss)(M).sum())(M), gradients(lambda M: looped(loss, M).sum(), M)[0], **NEAR)


def test_vmap_over_b_with_a_batch_that_the_operator_hides():
    A, b = Counted(torch.randn(2, 6, 10, dtype=torch.float64)), torch.randn(2, 6, dtype=torch.float64)
    assert_close(vmap(lambda b: l1.lasso(A, b, 1.0).x)(b), l1.lasso(A, b[:, None], 1.0).x)


def test_vmap_over_coil_maps():
    maps, b = torch.randn(2, 2, 4, 4, dtype=torch.complex128), torch.randn(2, 4, 4, dtype=torch.complex128)
    derivative = grad(
        lambda maps: l1.lasso(ops.Sense(maps) @ ops.Wavelet((4, 4), "haar").H, b, 1.0, **FINE).x.real.sum()
    )
    assert_close(vmap(derivative)(maps), looped(derivative, maps), **NEAR)


def test_gradients_for_each_sample(layer, b):
    layer.double().warm_start = True
    derivative = grad(lambda state, b: functional_call(layer, state, b).square().sum())
    found = vmap(derivative, (None, 0))(dict(layer.named_parameters()), b)
    assert_close(tuple(gradient.sum(0) for gradient in found.values()), step(layer, b)[1], **NEAR)


def test_what_vmap_cannot_do_is_a_clear_error():
    M, b = torch.randn(2, 6, 10), torch.randn(2, 6)
    with pytest.raises(ValueError, match="closes over a tensor that vmap maps"):
        vmap(lambda M, b: l1.lasso(closing_over(M), b, 1.0).x)(M, b)
    with pytest.raises(ValueError, match="closes over a tensor that vmap maps"):
        vmap(lambda M: l1.lasso(closing_over(M), b, 1.0).x)(M)
    with pytest.raises(ValueError, match="history=True cannot be used under vmap"):
        vmap(lambda b: l1.lasso(M[0], b, 1.0, history=True).x)(b)


def test_failures_are_reported_under_vmap():
    A, b, _ = sparse_problem(batch=(2,))
    with pytest.warns(l1.ConvergenceWarning, match="MAX_ITER in 2 of 2 items"):
        vmap(lambda b: l1.bpdn(A, b, 0.01, max_iter=1).x)(b)


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("checkpointed", [False, True])
def test_a_kept_loss_does_not_keep_the_operator(checkpointed, cyclic):
    D, b, storages = torch.randn(6, 10, requires_grad=True), torch.randn(6), []

    def block(D):
        A = ops.Matrix(D / D.norm(dim=0))
        A.owners = ({"first": [A]},) if cyclic else ()
        storages.append(StorageWeakRef(A.matrix.untyped_storage()))
        return l1.penalized(A, b, 0.1).x.square().sum()

    loss = checkpoint(block, D, use_reentrant=False) if checkpointed else block(D)
    gc.collect()
    assert storages[0].expired() == checkpointed
    loss.backward()
    gc.collect()
    assert all(storage.expired() for storage in storages) and D.grad.any()


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_an_unfinished_warm_start_gives_a_warning(reentrant):
    A, b = 1.0 * ops.Matrix(torch.randn(20, 50)), torch.randn(20, requires_grad=True)
    checkpoint(l1.nn.Penalized(A, 1.0, warm_start=True), b, use_reentrant=reentrant).sum().backward()
    hurried = l1.nn.Penalized(A, 1.0, warm_start=True, max_iter=3, on_failure="ignore")
    with pytest.warns(RuntimeWarning, match="checkpointing repeats a warm-started solve"):
        checkpoint(hurried, b, use_reentrant=reentrant).sum().backward()


@pytest.mark.parametrize(
    "solve", [l1.nn.Penalized(torch.eye(2), 1.0), lambda b: l1.bpdn_analysis(torch.eye(2), b, 0.5, torch.eye(2)).x]
)
def test_tracing_gives_a_warning(solve):
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch.jit.trace(solve, torch.tensor([3.0, 4.0]), check_trace=False)
    assert any("records a solve as a constant" in str(warning.message) for warning in caught)


def test_a_default_of_half_precision_changes_no_gradient():
    A, b = 1.0 * ops.Matrix(torch.randn(20, 50)), torch.randn(3, 20, requires_grad=True)
    expected = torch.autograd.grad(l1.bpdn(A, b, 0.5).x.sum(), b)
    torch.set_default_dtype(torch.bfloat16)
    try:
        found = torch.autograd.grad(l1.bpdn(A, b, 0.5).x.sum(), b)
    finally:
        torch.set_default_dtype(torch.float32)
    assert_close(found, expected)


def test_layers_can_be_built_on_the_meta_device():
    with torch.device("meta"):
        A = torch.empty(6, 10)
        layers = l1.nn.BPDN(A, 0.5, learnable=True), l1.nn.UnrolledSPG(A, 3)
    assert all(tensor.is_meta for layer in layers for tensor in layer.state_dict().values())


FORK_WHILE_COMPILING = """
import os, signal, threading, time, torch, torch_l1pareto as l1
from numba.core.compiler_lock import global_compiler_lock
import torch_l1pareto.kernels.threads

held = threading.Event()
def compile_slowly():
    with global_compiler_lock:
        held.set()
        time.sleep(0.5)
threading.Thread(target=compile_slowly).start()
held.wait()
if not os.fork():
    signal.alarm(120)
    os._exit(int(l1.bp(torch.eye(2), torch.ones(2)).status))
assert os.wait()[1] == 0
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_fork_while_another_thread_compiles():
    run = subprocess.run([sys.executable, "-c", FORK_WHILE_COMPILING], capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr


def test_an_operator_that_refers_to_its_owner():
    A, b = ops.Matrix(torch.randn(6, 10)), torch.randn(6, requires_grad=True)
    expected = torch.autograd.grad(l1.penalized(A, b, 0.1).x.sum(), b)
    A.owners = [torch.nn.ModuleList([A])]
    assert_close(torch.autograd.grad(l1.penalized(A, b, 0.1).x.sum(), b), expected)
