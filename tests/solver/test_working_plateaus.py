"""The local finish at the default gaps, which takes fields of spikes and leaves any x with a smooth patch alone."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
import torch

import torch_l1pareto as l1
from tests.solver.oracles import FORMS
from tests.solver.test_working_local import every_dtype, pulse
from torch_l1pareto import operators as ops
from torch_l1pareto.solver import working_combs, working_intake, working_set, working_set_budget


def blob(shape, std):
    squares = [((torch.arange(size) - size // 2) / std) ** 2 for size in shape]
    return torch.exp(-sum(torch.meshgrid(*squares, indexing="ij")).double() / 2)


def sky(form, shape=0.0, dtype=torch.float64, noise=1e-3):
    """A solve at the defaults, and its truth: stars on a jittered grid around the `shape`."""
    A, x = ops.Convolution((200, 200), torch.outer(pulse(2, dtype), pulse(2, dtype)), "zero"), torch.zeros(200, 200)
    places = torch.cartesian_prod(*[torch.arange(6, 190, 13)] * 2) + torch.randint(6, (225, 2))
    x[tuple(places.T)] = 0.5 + torch.rand(225)
    x[80:120, 80:120] = 0
    x, e = (x + shape).to(dtype), noise * torch.randn(200, 200, dtype=dtype)
    parameter = {"bpdn": e.norm(), "lasso": 0.999 * x.sum(), "penalized": 12 * noise}[form]
    return partial(FORMS[form], A, A(x) + e, parameter, on_failure="ignore"), x


@every_dtype
@pytest.mark.parametrize("form", FORMS)
def test_a_field_of_stars_is_finished(form, dtype, begun):
    solve, x = sky(form, dtype=dtype, noise=3e-3)
    sol = solve(max_iter=300)
    assert begun[-1].finished and sol.converged and (sol.x - x).norm() < 0.02 * x.norm()


@pytest.mark.parametrize("form", ["lasso", "penalized"])
def test_one_small_galaxy_is_left_to_gradient_steps(form, begun, monkeypatch):
    galaxy = blob((200, 200), 3) / 36  # as bright as a star
    solve, is_near = sky(form, galaxy)[0], galaxy > galaxy.max() / 10
    assert (solve(max_iter=300).x - galaxy)[is_near].norm() < 0.4 * galaxy.norm() and not begun
    monkeypatch.setattr(working_intake, "has_plateau", lambda *_: False)
    assert (solve(max_iter=300).x - galaxy)[is_near].norm() > 0.8 * galaxy.norm()


def test_bpdn_sees_a_shape_that_is_narrower_than_the_blur(begun):
    assert not sky("bpdn", blob((200, 200), 1.2) / 6, noise=3e-3)[0](max_iter=300).converged and not begun


def test_bpdn_does_not_split_lines_that_are_too_narrow_for_a_plateau(begun, request):
    A, x = ops.Blur.gaussian((4000,), 8.0), 1.0 * (torch.arange(4000) % 400 == 100).double()
    x += sum(blob((4000,), 3).roll(shift) for shift in (-700, 700)) / 7.5
    e = 1e-4 * torch.randn_like(x)
    solve = partial(l1.bpdn, A, A(x) + e, e.norm(), max_iter=310, on_failure="ignore")
    tried = solve()
    request.getfixturevalue("no_working_set")
    assert begun[-1].finished and tried.x.equal(solve().x)


def test_a_galaxy_is_seen_in_one_of_three_channels_with_crosstalk(begun):
    kernel = torch.tensor([0.02, 1, 0.02]).double()[:, None, None] * torch.outer(pulse(2), pulse(2))
    A, x = ops.Convolution((3, 100, 100), kernel, "zero"), 1.0 * (torch.rand(3, 100, 100) < 0.003).double()
    solve = partial(l1.penalized, A, lam=0.01, max_iter=300, on_failure="ignore")
    x[1] += (galaxy := blob((100, 100), 4) / 36)
    assert not solve(A(x)).converged and not begun
    x[1] -= galaxy
    assert solve(A(x)).converged and begun


@pytest.mark.parametrize(
    ("form", "width", "level", "refused"),
    [("bpdn", 9, 0.1, False), ("bpdn", 10, 0.1, True), ("bpdn", 40, 1e-6, False)]
    + [("lasso", 18, 0.1, False), ("lasso", 19, 0.1, True), ("lasso", 40, 1e-6, True)],
)
def test_the_least_plateau(form, width, level, refused, monkeypatch):
    A, x, verdicts = ops.Convolution((3000,), pulse(6), "zero"), np.zeros(3000), []
    x[1000 : 1000 + width] = level
    x[1000 + width] = level / 30

    def planting(problem, _, probes, cells):
        verdicts.append(working_combs.has_plateau(problem, x / problem.unit, probes, cells))
        return True

    monkeypatch.setattr(working_intake, "has_plateau", planting)
    b = A((torch.rand(3000) < 0.02).double()) + 1e-4 * torch.randn(3000)
    FORMS[form](A, b, {"bpdn": 1e-4 * 3000**0.5, "lasso": 50.0}[form], max_iter=300, on_failure="ignore")
    assert set(verdicts) == {refused}


@pytest.mark.parametrize("form", FORMS)
def test_a_bright_shape_is_a_comb_even_without_a_plateau(form, begun, monkeypatch, request):
    monkeypatch.setattr(working_intake, "has_plateau", lambda *_: False)
    monkeypatch.setattr(working_set_budget, "_CREDIT", 10_000)
    solve, _ = sky(form, blob((200, 200), 3))
    tried = solve(max_iter=310)
    request.getfixturevalue("no_working_set")
    assert begun and tried.x.equal(solve(max_iter=310).x)


@pytest.mark.parametrize(("shape", "stds", "cell"), [((3000,), [6], [19]), ((3, 90, 90), [1e-3, 3, 1], [1, 9, 3])])
def test_a_resolution_cell_is_where_columns_overlap_by_half(shape, stds, cell, monkeypatch):
    cells = []
    monkeypatch.setattr(working_intake, "has_plateau", lambda *a: cells.append(a[2].lobe.tolist()) or True)
    A, x = ops.Blur.gaussian(shape, stds), 1.0 * (torch.rand(shape) < 0.005)
    l1.penalized(A, A(x.double()), 1e-6, max_iter=100, on_failure="ignore")
    assert cells == [cell]


def test_crowding_is_that_of_the_columns_within_max_memory(monkeypatch):
    (solve, _), crowding, found = sky("bpdn"), working_combs._crowding, []

    def noting(gram, x, faintest):
        tracemalloc.start()
        value, peak = crowding(gram, x, faintest), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        found.append((gram.index[x != 0], abs(x[x != 0]), value, peak + 12 * gram.matrix.nnz))
        return value

    monkeypatch.setattr(working_combs, "_crowding", noting)
    monkeypatch.setattr(working_set, "_PATIENCE", 100)
    solve(max_iter=100)
    index, moduli, value, held = found[0]
    offsets = np.stack(np.unravel_index(index, (200, 200)), 1)
    cosines = np.exp(-np.square(offsets[:, None] - offsets).sum(2) / 16)  # of Gaussians with a std of 2
    assert value == pytest.approx((moduli @ cosines @ moduli) / (moduli @ cosines**4 @ moduli), rel=1e-3)
    found.clear()
    solve(max_iter=100, max_memory=held)
    assert not found
