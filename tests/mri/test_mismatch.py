"""Scans that the SENSE model does not quite describe."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_l1pareto as l1
from tests.mri.scans import error, simulate, to_images, to_kspace
from torch_l1pareto import mri
from torch_l1pareto import operators as ops
from torch_l1pareto.mri import mismatch
from torch_l1pareto.solver import analysis
from torch_l1pareto.solver.analysis_record import Analysis, PenalizedAnalysis
from torch_l1pareto.solver.options import Options

SHAPE = (48, 40)
MASK = mri.line_mask(SHAPE, 3, calibration=12, pattern="equispaced")


def bent(maps):
    """The maps with a smooth error of about 5%, which differs from coil to coil."""
    rows, columns = np.meshgrid(*(np.linspace(0, 2 * np.pi, n, endpoint=False) for n in SHAPE), indexing="ij")
    wrong = maps * np.stack([1 + 0.07 * np.exp(1j * coil) * np.sin(rows + coil * columns) for coil in range(len(maps))])
    return (wrong / np.linalg.norm(wrong, axis=0)).astype(maps.dtype)


def test_the_drift_explains_a_smooth_error_of_the_maps():
    image, maps, kspace = simulate(noise=0)
    wrong = torch.tensor(bent(maps))[None]
    x = (wrong.conj() * torch.tensor(maps * image)).sum(1).to(wrong.dtype)
    residual, drift = torch.tensor(kspace) * MASK - ops.Sense(wrong, MASK)(x), torch.zeros_like(wrong)
    left = [residual.norm()]
    for _ in range(4):
        drift, explained = mismatch.follow_drift(drift, wrong, MASK[None], x, residual)
        left.append((residual - explained).norm())
    assert left == sorted(left, reverse=True) and left[-1] < 0.3 * left[0]
    assert (wrong.conj() * drift).sum(1).abs().max() < 1e-6
    torch.testing.assert_close(explained, ops.Sense(drift, MASK)(x))


def test_noise_alone_leaves_all_points_their_weight():
    misses = torch.randn(1, 4, *SHAPE, dtype=torch.complex64).abs().square().mean(1) * MASK
    assert (mismatch.variances(misses, torch.zeros(1, *SHAPE), MASK[None]) == 1).float().mean() > 0.995
    misses[:, 20:28] *= 30
    found = mismatch.variances(misses, torch.zeros(1, *SHAPE), MASK[None])
    assert found[:, 22:26].min() > 3 and found[:, :12].median() == 1


def test_gaps_of_one_point_leave_all_points_their_weight():
    masks = [mri.line_mask(SHAPE, factor, calibration=12, pattern="equispaced") for factor in (1, 2, 3)]
    assert mismatch.most_variance(torch.stack(masks)).tolist() == [1, 1, 10]


@pytest.mark.parametrize("centre", [0, 4, 8, 12])
@pytest.mark.parametrize("factor", [2, 3])
def test_aliasing_is_not_taken_for_an_error_of_exact_maps(factor, centre):
    image, maps, kspace = simulate((48, 48), coils=8, noise=0.002)
    mask = mri.line_mask((48, 48), factor, calibration=centre, pattern="equispaced")
    # Least squares leaves noise, but no aliasing. Under a mask of columns it splits by rows of the image.
    dft, rows = to_kspace(np.eye(48), 1).T[mask[0]], to_images(kspace.swapaxes(1, 2), 1)[:, mask[0]]
    plain = [np.linalg.lstsq(np.vstack(maps[:, n, None] * dft), rows[..., n].ravel(), None)[0] for n in range(48)]
    assert error(mri.reconstruct(kspace, mask, maps).image, image) < error(np.array(plain), image) < 0.05


def test_sigma_keeps_its_meaning_under_wrong_maps():
    image, maps, kspace = simulate(noise=0.003)
    maps = bent(maps)
    auto = mri.reconstruct(kspace, MASK, maps, tol=1e-5)
    results = [mri.reconstruct(kspace, MASK, maps, factor * auto.sigma, tol=1e-5) for factor in (1, 1.05, 1.5, 10)]
    assert (results[0].image - auto.image).norm() < 1e-3 * auto.image.norm() and error(auto.image, image) < 0.03
    for result in (auto, *results):
        residual = (kspace - to_kspace(maps * result.image.numpy())) * MASK.numpy()
        assert np.linalg.norm(residual) == pytest.approx(result.sigma.item(), rel=1e-3)
    norms = [result.solution.tau for result in results]
    assert norms == sorted(norms, reverse=True)


@pytest.mark.parametrize("kernels", ["auto", "torch"])
@pytest.mark.parametrize("term", ["variances", "tilt"])
def test_the_solvers_extra_terms_against_a_cone_solver(term, kernels):
    import cvxpy as cp

    M, b, x = torch.randn(24, 16).double(), torch.randn(2, 12).double(), cp.Variable(16)
    variances, tilt = 1 + 9 * torch.rand(1, 12).double(), torch.randn(16).double()
    misfit, objective = M.numpy() @ x - b.flatten().numpy(), cp.norm1(x)
    if term == "variances":
        form, parameter, terms = PenalizedAnalysis, 0.5, {"variances": variances}
        problem = cp.Problem(cp.Minimize(objective + cp.square(misfit) @ (1 / variances[0].repeat(2).numpy())))
    else:
        form, parameter, terms = Analysis, 0.9 * b.norm().item(), {"tilt": 0.5 * tilt}
        problem = cp.Problem(cp.Minimize(objective + 0.5 * tilt.numpy() @ x), [cp.norm2(misfit) <= parameter])
    problem.solve(solver=cp.CLARABEL)
    A = ops.Reshape(24, (2, 12)) @ ops.Matrix(M)
    request = analysis.pose_analysis(form, A, b, parameter, torch.eye(16).double(), None, False, None)
    with l1.use_kernels(kernels):
        found = analysis.solve_analysis(replace(request, **terms), Options(tol=1e-8))
    assert found.converged
    np.testing.assert_allclose(found.x, x.value, atol=1e-4)
