"""The package as a whole: its public names, what importing it loads, its layers, and a read-only install."""

import ast
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
# Released names. This table may grow, but never shrink.
PUBLIC = {
    "": "ConvergenceError ConvergenceWarning FunctionOp GroupL1 History L1 LinearOp NonNegativeL1 Norm "
    "ParetoCurve Progress Solution Status as_operator block_diag bp bpdn bpdn_analysis check_adjoint"
    " hstack lasso pareto_curve penalized project_l1_ball use_kernels vstack",
    ".operators": "Blur Convolution Curvelet DCT Diagonal FiniteDifference Fourier Identity Matrix Reshape "
    "Restriction Sense UndecimatedWavelet Wavelet WindowedDCT",
    ".nn": "BPDN Lasso Penalized UnrolledSPG",
    ".mri": "Reconstruction compress_coils espirit estimate_noise line_mask poisson_disc_mask reconstruct whiten",
    ".io": "FileError Scan open_kspace read_array read_image read_kspace write_array write_image",
    ".problems": "Problem SPARCO_NAMES coil_maps phantom sample_image sparco",
    ".compat": "EXIT_ACTIVE_SET EXIT_BPSOL_FOUND EXIT_ITERATIONS EXIT_LEAST_SQUARES EXIT_LINE_ERROR "
    "EXIT_MATVEC_LIMIT EXIT_OPTIMAL EXIT_ROOT_FOUND EXIT_SUBOPTIMAL_BP norm_l12nn_dual "
    "norm_l12nn_primal norm_l12nn_project norm_l1nn_dual norm_l1nn_primal norm_l1nn_project "
    "oneprojector spg_bp spg_bpdn spg_lasso spg_mmv spgl1",
    ".cli": "main",
    ".distributed": "init map_batch rank shard world_size",
}
LAYERS = [
    "kernels linop",
    "norms operators",
    "solver",
    "autograd _backward _banded _conjugate _doubt _factored _linear _local _narrowing _orthogonal _projected "
    "_sensitivity _settling _support _tightening _transforms",
    "api analysis projection",
    "nn pareto compat _compat_parts",
    "problems mri io",
    "distributed _checkpoint",
    "cli __init__ __main__",
]


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names_are_the_released_ones(module):
    found = importlib.import_module(f"torch_l1pareto{module}")
    assert sorted(found.__all__) == sorted(PUBLIC[module].split())
    assert all(hasattr(found, name) for name in found.__all__)


def test_importing_loads_only_torch_and_numpy():
    code = "import sys, numpy, torch; old = set(sys.modules); import torch_l1pareto; print(*set(sys.modules) - old)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert {name.split(".")[0] for name in loaded} - set(sys.stdlib_module_names) <= {
        "torch_l1pareto",
        "torch",
        "numpy",
    }


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                top, *rest = ".".join(filter(None, [getattr(node, "module", None), alias.name])).split(".")
                if top == "torch_l1pareto" and rest:
                    yield rest[0]


def test_imports_run_one_way():
    level = {part: height for height, layer in enumerate(LAYERS) for part in layer.split()}
    for path in [*(ROOT / "torch_l1pareto").rglob("*.py"), *(ROOT / "operators").glob("*.py")]:
        own = next(part for part in path.relative_to(ROOT).with_suffix("").parts if part != "torch_l1pareto")
        for part in imported_parts(path):
            assert level.get(part, level["api"]) <= level[own], f"{path} imports {part}"
            assert (own, part) != ("solver", "operators"), f"{path} imports a concrete operator"


def test_an_install_with_nowhere_to_cache_still_solves(tmp_path):
    package = shutil.copytree(ROOT / "torch_l1pareto", tmp_path / "torch_l1pareto", ignore=lambda *_: ["__pycache__"])
    for folder in [package, *filter(Path.is_dir, package.iterdir())]:
        (folder / "__pycache__").touch()  # unlike permissions, a file in the way stops root too
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], os.devnull)
    code = "import torch_l1pareto as l1; print(l1.__file__, l1.project_l1_ball([3, 4], 5).tolist())"
    environment = os.environ | nowhere | {"PYTHONPATH": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True)
    assert output.split(maxsplit=1) == [str(package / "__init__.py"), "[2.0, 3.0]\n"]
