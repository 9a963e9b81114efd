import gc
import importlib.util
import math
import os
from pathlib import Path

import pytest
import torch
from numba.core.runtime import _nrt_python

from torch_l1pareto.kernels import team, threads
from torch_l1pareto.linop.planned import PlannedOp
from torch_l1pareto.solver import working_local, working_start

ROOT = Path(__file__).resolve().parents[1]


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the torch device for the tests that take one")


@pytest.fixture(scope="session")
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def no_kernel_keeps_an_array():
    """Helpers count no references, so one that receives a counted array would keep it for good."""

    def held():
        return _nrt_python.memsys_get_stats_mi_alloc() - _nrt_python.memsys_get_stats_mi_free()

    _nrt_python.memsys_enable_stats()
    before = held()
    yield
    if held() > before:
        gc.collect()
    assert held() <= before, "compiled code has not released an array"


@pytest.fixture(scope="session")
def data():
    """The folder of third-party scans, signals and published curves."""
    folder = Path(os.environ.get("L1PARETO_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the third-party test data is absent; set L1PARETO_DATA to its folder")
    return folder


@pytest.fixture(scope="session")
def reference(data):
    """The paper's problems as NumPy operators that share no code with the package."""
    path = data.parent / "reference" / "sparco.py"
    if not path.is_file():
        pytest.skip("reference/sparco.py is not beside the data folder")
    spec = importlib.util.spec_from_file_location("reference_sparco", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def two_threads(monkeypatch):
    """Reach the threaded kernels, however few threads the run was given and however busy the machine is."""
    shared = threads._team()
    tireless = team.new_ledger(shared.function.address, threads._MOST)
    tireless[team.READ_CLOCK] = 0
    monkeypatch.setattr(shared, "ledger", tireless)
    monkeypatch.setattr(shared, "address", tireless.ctypes.data)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def no_factors(monkeypatch):
    """Make the backward pass of a dense matrix iterate, as that of any other operator does."""
    for limit in ("_factored.SMALL", "_orthogonal._MOST"):
        monkeypatch.setattr(f"torch_l1pareto.{limit}", 0)


@pytest.fixture
def iterative(monkeypatch, gradient_first, no_factors):
    """Make small dense matrices take gradient steps to the end, as on a device, and iterate in the backward pass."""
    for limit in ("active_set_choice._LARGE", "block_finish._MOST"):
        monkeypatch.setattr(f"torch_l1pareto.solver.{limit}", 0)


@pytest.fixture
def no_working_set(monkeypatch):
    """For tests of the gradient steps that this finish would cut short."""
    monkeypatch.setattr("torch_l1pareto.solver.working_set_budget._MOST", 0)


@pytest.fixture
def begun(monkeypatch):
    """The methods of the attempts at that finish that were local."""
    methods, make = [], working_local.LocalSteps
    monkeypatch.setattr(working_start, "LocalSteps", lambda *a: methods.append(make(*a)) or methods[-1])
    return methods


@pytest.fixture
def no_local_finish(monkeypatch):
    """Have that finish gather the columns of a blur, as it does those of an operator that is not local."""
    monkeypatch.setattr("torch_l1pareto.solver.working_set_budget._FULLEST", 0)


@pytest.fixture
def last_resort_only(monkeypatch):
    """BPDN at its default gap gets that finish only when its iterations run out."""
    monkeypatch.setattr("torch_l1pareto.solver.working_set._PATIENCE", float("inf"))


@pytest.fixture
def gradient_first(monkeypatch, no_working_set):
    """Start a matrix with gradient steps, as a large batch would, and leave it the finishes that need a matrix."""
    for choice in ("active_set_choice.can_start", "stages.can_descend"):
        monkeypatch.setattr(f"torch_l1pareto.solver.{choice}", lambda problem: False)


@pytest.fixture(params=["active set", "iterative", "spg"])
def method(request):
    """Each way to solve a small dense problem, as the value of `method=`."""
    if request.param == "iterative":
        request.getfixturevalue("iterative")
    return "spg" if request.param == "spg" else "auto"


@pytest.fixture(params=["factored", "iterated"])
def either_backward(request):
    """Each way to solve the backward system of a small real matrix."""
    if request.param == "iterated":
        request.getfixturevalue("no_factors")


@pytest.fixture(params=["QR", "no QR"])
def with_or_without_qr(request, monkeypatch):
    """For a gradient on a dense matrix's similar columns that must be right even if their support is not confirmed."""
    if request.param == "no QR":
        monkeypatch.setattr("torch_l1pareto._orthogonal._MOST", 0)


@pytest.fixture
def record_products(monkeypatch):
    """Call it with "host" or "torch" to choose where products that record a gradient run, whatever their size."""

    def choose(path):
        for cls in PlannedOp, *PlannedOp.__subclasses__():
            monkeypatch.setattr(cls, "_recorded_from", {"host": 0, "torch": math.inf}[path])

    return choose


@pytest.fixture
def fake_cuda():
    if not torch.backends.cuda.is_built():
        pytest.skip("a CPU-only build of torch cannot index fake cuda tensors")
