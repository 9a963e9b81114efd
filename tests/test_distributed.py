"""Several gloo processes on the loopback interface. This file is also the script that they run."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.sparse.linalg import aslinearoperator

import torch_l1pareto as l1
from tests.cli.scans import l1pareto, report, simulate
from torch_l1pareto import distributed


def torchrun(processes, *arguments, folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    root = str(Path(__file__).parents[1])
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1", "PYTHONPATH": root}
    launcher = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={processes}"]
    address = ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"]
    command = [*launcher, *address, *map(str, arguments)]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600)


def problem(items):
    generator = torch.Generator().manual_seed(0)
    A = torch.randn(items, 12, 20, dtype=torch.float64, generator=generator)
    b = torch.randn(items, 12, dtype=torch.float64, generator=generator)
    return A, b, torch.linspace(0.3, 1, items, dtype=torch.float64)


def network():
    torch.manual_seed(0)
    A = l1.operators.Matrix(torch.nn.Parameter(problem(1)[0][0]))
    layers = [
        l1.nn.BPDN(A, 0.5, learnable=True, tol=1e-9),
        l1.nn.Lasso(A, 1.0, learnable=True, tol=1e-9),
        l1.nn.Penalized(A, 0.5, learnable=True, tol=1e-9),
        l1.nn.UnrolledSPG(A, 3),
    ]
    return [torch.nn.Sequential(torch.nn.Linear(12, 12), layer).double() for layer in layers]


def gradients(model, b, items):
    for _ in range(2):  # DistributedDataParallel finds an unused parameter only on the second step
        model.zero_grad()
        ((model(b) - 1).square().sum() * distributed.world_size() / items).backward()
    return [parameter.grad.clone() for parameter in model.parameters()]


def fail_on_large(values):
    if values.max() > 2:
        raise ValueError("too large")
    return values


def script():
    distributed.init("cpu")
    A, b, sigma = problem(5)
    found = {
        "uneven": vars(distributed.map_batch(l1.bpdn, l1.as_operator(A), b, sigma, chunk=2, tol=1e-8, checkpoint="c")),
        "one": distributed.map_batch(l1.bpdn, A[:1], b[:1], 0.3, tol=1e-8).x,
        "ranks": distributed.map_batch(lambda values: 0 * values + distributed.rank(), torch.zeros(5)),
    }
    try:
        distributed.map_batch(fail_on_large, torch.arange(4))
    except (ValueError, RuntimeError) as error:
        found["error"] = str(error)
    parallel = [torch.nn.parallel.DistributedDataParallel(model) for model in network()]
    found["gradients"] = [gradients(model, b[distributed.shard(5)], 5) for model in parallel]
    # With one item, the second rank's shard is empty.
    found["lone"] = [gradients(model, b[:1][distributed.shard(1)], 1) for model in parallel]
    torch.save(found, f"{distributed.rank()}.pt")


def command_whose_second_rank_is_killed():
    from torch_l1pareto.cli import main

    reconstruct, done = l1.mri.reconstruct, []

    def once(*arguments, **keywords):
        if done and distributed.rank() == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        done.append(True)
        return reconstruct(*arguments, **keywords)

    l1.mri.reconstruct = once
    sys.exit(main(sys.argv[1:]))


@pytest.fixture(scope="module")
def two_ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    run = torchrun(2, "-m", "tests.test_distributed", folder=folder)
    assert run.returncode == 0, run.stderr
    return folder, [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def test_every_rank_gets_the_single_process_s_solutions(two_ranks):
    expected = l1.bpdn(*problem(5), tol=1e-8)
    for found in two_ranks[1]:
        assert found["ranks"].tolist() == [0, 0, 0, 1, 1] and not found["uneven"]["status"].any()
        torch.testing.assert_close(found["uneven"]["x"], expected.x, atol=1e-4, rtol=0)
        torch.testing.assert_close(found["one"], expected.x[:1], atol=1e-4, rtol=0)
        assert "too large" in found["error"]


@pytest.mark.parametrize(("name", "items"), [("gradients", 5), ("lone", 1)])
def test_the_layers_get_the_single_process_s_gradients(two_ranks, name, items):
    expected = [gradients(model, problem(5)[1][:items], items) for model in network()]
    for found in two_ranks[1]:
        torch.testing.assert_close(found[name], expected, atol=1e-6, rtol=1e-4)


def test_one_process_takes_up_the_checkpoint_of_two(two_ranks):
    folder, (found, _) = two_ranks
    A, b, sigma = problem(5)
    before = set((folder / "c").iterdir())
    solution = distributed.map_batch(l1.bpdn, l1.as_operator(A), b, sigma, tol=1e-8, checkpoint=folder / "c")
    assert isinstance(solution, l1.Solution) and torch.equal(solution.x, found["uneven"]["x"])
    assert set((folder / "c").iterdir()) == before


def test_a_killed_job_finishes_on_a_rerun_with_the_single_process_s_images(tmp_path):
    (tmp_path / "in").mkdir()
    counts = {"a": 5, "b": 2, "c": 1}  # the last round has more ranks than items
    for name, slices in counts.items():
        np.save(tmp_path / "in" / name, simulate(slices)[0])
    command = ["mri", "in", "-o", "out", "--format", "npy", "--memory", "1M", "--device", "cpu"]
    assert torchrun(2, "-m", "tests.test_distributed", *command, folder=tmp_path).returncode != 0
    finished = len(list(tmp_path.glob("out/.a.npy.parts/*.npz")))
    assert finished and not list(tmp_path.glob("out/*.npy"))
    rerun = torchrun(2, "-m", "torch_l1pareto", *command, folder=tmp_path)
    assert rerun.returncode == 0, rerun.stderr
    assert f"resuming with {finished} done" in rerun.stdout and not list(tmp_path.glob("out/.*"))
    assert report(tmp_path / "out/summary.json")["converged"]
    assert l1pareto("mri", tmp_path / "in", "-o", tmp_path / "alone", "--format", "npy", "--memory", "1M") == 0
    for name in counts:
        np.testing.assert_allclose(*(np.load(tmp_path / run / f"{name}.npy") for run in ("out", "alone")), atol=1e-3)


@pytest.mark.skipif(sys.platform != "linux", reason="pins processes to a core")
def test_a_job_that_ends_on_a_backward_pass_exits_cleanly(tmp_path):
    """On one core, and with a GIL that is never handed over unasked, gloo's threads lag behind the script's end."""
    lines = [
        "import os, sys, torch, torch_l1pareto as l1",
        "os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})",
        "l1.distributed.init('cpu')",
        "sys.setswitchinterval(100)",
        "model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(3, 3))",
        "for _ in range(2): model(torch.ones(3)).sum().backward()",
    ]
    (tmp_path / "train.py").write_text("\n".join(lines))
    run = torchrun(2, "train.py", folder=tmp_path)
    assert run.returncode == 0, run.stderr


def test_a_checkpoint_serves_only_the_same_call(tmp_path):
    seen = []

    def scale(values, operator, *, factor):
        seen.extend(values.flatten().tolist())
        if seen == [0, 1, 2, 3]:
            raise KeyboardInterrupt
        return {"scaled": factor * operator(values), "pair": (values, None)}

    def run(values, gain=1.0, factor=2):
        operator = l1.operators.Diagonal(torch.tensor([gain]))
        return distributed.map_batch(scale, values, operator, chunk=2, checkpoint=tmp_path, factor=factor)

    values = torch.arange(5.0)[:, None]
    with pytest.raises(KeyboardInterrupt):
        run(values)
    assert torch.equal(run(values)["scaled"], 2 * values) and seen == [0, 1, 2, 3, 2, 3, 4]
    assert torch.equal(run(values + 1)["pair"][0], values + 1)
    assert torch.equal(run(values, factor=3)["scaled"], 3 * values)
    assert torch.equal(run(values, gain=2.0)["scaled"], 4 * values)


@pytest.mark.parametrize(
    "wrap", [lambda M: l1.FunctionOp(lambda x: x @ M.T, lambda y: y @ M, 2, 2), lambda M: aslinearoperator(M.numpy())]
)
def test_a_checkpoint_tells_operators_apart_by_their_products(tmp_path, wrap):
    b, calls = torch.tensor([[1.0, 2.0], [3.0, 4.0]]).double(), []

    def solve(A, b):
        calls.append(len(b))
        return l1.bp(A, b).x

    for gain, count in ((1, 1), (-1, 2), (1 + 1e-6, 3), (-1, 3), (1 + 1e-14, 3)):
        x = distributed.map_batch(solve, wrap(gain * torch.eye(2).double()), b, checkpoint=tmp_path)
        torch.testing.assert_close(x, b / gain, atol=0, rtol=1e-4)
        assert len(calls) == count


def test_a_checkpoint_takes_an_operator_that_refuses_its_probe(tmp_path):
    def picky(x):
        assert x.is_complex()
        return x

    b = torch.tensor([[1j, 2]])
    x = distributed.map_batch(l1.bp, l1.FunctionOp(picky, picky, 2, 2), b, checkpoint=tmp_path).x
    torch.testing.assert_close(x, b, atol=1e-4, rtol=0)


@pytest.mark.parametrize("suffix", [".pt", ".products"])
@pytest.mark.parametrize("kept", [0, 500])
def test_a_truncated_checkpoint_file_is_named(tmp_path, suffix, kept):
    A, b = l1.FunctionOp(torch.neg, torch.neg, 2, 2), torch.tensor([[1.0, 2.0]])
    distributed.map_batch(l1.bp, A, b, checkpoint=tmp_path)
    (path,) = tmp_path.glob(f"*{suffix}")
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(l1.io.FileError, match=f"{path.name}: is damaged or truncated; delete"):
        distributed.map_batch(l1.bp, A, b, checkpoint=tmp_path)


def test_a_checkpoint_tells_layers_apart(tmp_path):
    b = torch.tensor([[3.0, 4.0]])
    for gain, sigma in ((1, 1.0), (1, 2.0), (3, 2.0), (1, 1.0)):
        layer = l1.nn.BPDN(aslinearoperator(gain * torch.eye(2).numpy()), sigma)
        torch.testing.assert_close(distributed.map_batch(layer.solve, b, checkpoint=tmp_path).x, layer(b))
    assert len(list(tmp_path.glob("*.pt"))) == 3


def test_reconstructions_and_empty_batches():
    kspace = torch.from_numpy(simulate(2)[0])
    result = distributed.map_batch(l1.mri.reconstruct, kspace, chunk=1, device="cpu")
    torch.testing.assert_close(result.image, l1.mri.reconstruct(kspace).image, atol=0.02, rtol=0)
    assert result.solution.converged.tolist() == [True, True]
    assert distributed.map_batch(l1.bp, l1.as_operator(torch.eye(2)), torch.ones(0, 2)).x.shape == (0, 2)


def test_bad_calls():
    A, b, _ = problem(5)
    with pytest.raises(ValueError, match=r"first axes of \[12, 5\].*as_operator"):
        distributed.map_batch(l1.bp, A[0], b)
    with pytest.raises(ValueError, match="chunk is 0"):
        distributed.map_batch(l1.bp, A, b, chunk=0)
    with pytest.raises(ValueError, match="the batch must be first"):
        distributed.map_batch(torch.sum, b)


if __name__ == "__main__":
    command_whose_second_rank_is_killed() if sys.argv[1:] else script()
