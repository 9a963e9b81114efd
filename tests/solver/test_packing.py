"""A solve over `Sense` keeps only the measured points, and nobody can tell."""

from functools import partial

import pytest
import torch

import torch_l1pareto as l1
from tests.autograd.problems import FORMS, TIGHT, distance, gradients, outputs
from torch_l1pareto import operators as ops
from torch_l1pareto.linop.round_trip import offered
from torch_l1pareto.operators import _packed_encoding
from torch_l1pareto.solver.products import Products

SHAPE = (12, 20)


def scan(batch, mask_batch, mask_kind):
    maps = l1.problems.coil_maps(3, 20)[:, :12].to(torch.complex128)
    shares = torch.linspace(0.3, 0.5 if mask_kind == "rows" else 0.6, max((*mask_batch, 1))).reshape(*mask_batch, 1, 1)
    mask = torch.rand(*mask_batch, *{"columns": (1, 20), "rows": (12, 1)}.get(mask_kind, SHAPE)) < shares
    sense = ops.Sense(maps, mask * (0.5 + torch.rand(mask.shape)) if mask_kind == "weights" else mask, ndim=2)
    x = torch.randn(*batch, *SHAPE, dtype=maps.dtype) * (torch.rand(SHAPE) < 0.1)
    return sense, sense(x)


def hidden(A):
    return l1.FunctionOp(A, A.H, A.in_shape, A.out_shape)


def assert_same(found, expected):
    assert found.converged.all()
    for name in ("x", "residual", "dual"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), rtol=0, atol=1e-5)


@pytest.mark.parametrize("mask_kind", ["points", "columns", "rows", "weights"])
@pytest.mark.parametrize(("batch", "mask_batch"), [((), ()), ((2,), ()), ((3,), (3,)), ((2, 1), (3,))])
def test_the_answer_is_that_of_the_whole_operator(batch, mask_batch, mask_kind):
    sense, b = scan(batch, mask_batch, mask_kind)
    A = sense @ ops.DCT(SHAPE) @ ops.DCT(SHAPE).H
    packing = A._measured(b.dtype)
    assert packing.A.out_shape[1] < 200 and (packing.lines is not None) == (mask_kind == "rows")
    sigma = 0.2 * b.flatten(-3).norm(dim=-1)
    found = l1.bpdn(A, b, sigma, tol=1e-9)
    assert_same(found, l1.bpdn(hidden(A), b, sigma, tol=1e-9))
    assert (l1.bpdn(A, b, sigma, tol=1e-7, x0=found).iterations == 0).all()


@pytest.mark.parametrize("kernels", ["numba", "torch"])
@pytest.mark.parametrize("mask", [None, torch.arange(12)[:, None] % 3 * 0.5, torch.arange(20) % 2])
def test_whole_lines_of_any_share_and_weight(mask, kernels):
    maps = scan((), (), "rows")[0].maps
    sense = ops.Sense(maps, mask)
    b = sense(torch.randn(SHAPE) ** 3)
    with l1.use_kernels(kernels):
        assert_same(*(l1.penalized(A, b, 0.3, tol=1e-13) for A in (sense, hidden(sense))))


@pytest.mark.parametrize(
    ("maps_dtype", "b_dtype"),
    [(torch.complex128, torch.complex64), (torch.complex128, torch.float64), (torch.float64, torch.float64)],
)
def test_whole_lines_of_narrower_or_real_data(maps_dtype, b_dtype):
    sense, b = scan((), (), "rows")
    sense = ops.Sense(sense.maps if maps_dtype.is_complex else sense.maps.abs(), sense.mask)
    b = (b if b_dtype.is_complex else b.real).to(b_dtype)
    found = l1.penalized(sense, b, 0.02, tol=1e-12)
    assert found.converged
    torch.testing.assert_close(found.residual, b - sense(found.x), rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("share", "keywords"),
    [
        (0.05, {}),
        (0.05, {"method": "spg"}),
        (0.05, {"real": True}),
        (0.05, {"norm": l1.GroupL1(dim=0)}),
        (0.0, {"tol": 1e-7}),
    ],
)
def test_round_trips_take_the_steps_of_separate_products(monkeypatch, share, keywords):
    """Some items reject their steps, the uneven columns get scaled, and σ = 0 reaches the primal-dual finish."""
    sense, _ = scan((3,), (3,), "rows")
    columns = 1 + 30 * (torch.rand(SHAPE) < 0.02).double() * (torch.arange(20) < 9)
    A = sense @ ops.Diagonal(columns) @ ops.Identity(SHAPE)
    b = A(torch.randn(3, *SHAPE) * (torch.rand(3, *SHAPE) < 0.1))

    def run():
        sigma = share * b.flatten(1).norm(dim=1)
        return l1.bpdn(A, b, sigma, max_iter=200 if share == 0 else 45, on_failure="ignore", **keywords)

    assert offered(A._measured(b.dtype).A._plan(torch.float64, b.device)[0])
    found = run()
    monkeypatch.setattr(Products, "round_trip", None)
    expected = run()
    assert torch.equal(found.n_products, expected.n_products)
    for name in ("x", "residual", "dual"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), rtol=0, atol=1e-6)


def test_whole_lines_near_the_largest_number():
    sense = ops.Sense(torch.ones(1, *SHAPE, dtype=torch.complex64), torch.arange(12)[:, None] == 6)
    b = sense.mask * torch.ones(sense.out_shape, dtype=torch.complex64)
    small, large = (l1.penalized(sense, scale * b, scale * 0.5) for scale in (1, 2.0**124))
    assert small.x.any() and torch.equal(large.x, 2.0**124 * small.x)


@pytest.mark.parametrize("mask_kind", ["points", "rows"])
def test_data_off_the_mask_still_counts(mask_kind):
    sense, b = scan((), (), mask_kind)
    b = b + 0.01 * torch.randn_like(b)
    found = l1.bpdn(sense, b, 0.5, tol=1e-9)
    assert_same(found, l1.bpdn(hidden(sense), b, 0.5, tol=1e-9))
    torch.testing.assert_close(found.residual, b - sense(found.x))


@pytest.mark.parametrize("mask_kind", ["points", "rows"])
def test_one_b_serves_several_masks(mask_kind):
    sense, b = scan((), (3,), mask_kind)
    for shared in (b[0], b[0] * sense.mask.all(0)):
        assert_same(l1.penalized(sense, shared, 0.01, tol=1e-13), l1.penalized(hidden(sense), shared, 0.01, tol=1e-13))


@pytest.mark.parametrize("mask_kind", ["points", "rows"])
def test_the_analysis_form_too(mask_kind):
    sense, b = scan((2,), (2,), mask_kind)
    found, expected = (l1.bpdn_analysis(A, b, 1.0, ops.DCT(SHAPE), tol=1e-9) for A in (sense, hidden(sense)))
    assert_same(found, expected)


@pytest.mark.parametrize(("mask_batch", "plans"), [((), 1), ((3,), 3)])
def test_chunks_share_the_plan_of_an_operator_that_they_share(mask_batch, plans, monkeypatch):
    made, encoding = [], _packed_encoding.PackedEncoding
    monkeypatch.setattr(_packed_encoding, "PackedEncoding", lambda *given: made.append(1) or encoding(*given))
    sense, b = scan((3,), mask_batch, "rows")
    assert_same(*(l1.penalized(A, b, 0.01, tol=1e-13, max_memory=1) for A in (sense, hidden(sense))))
    assert len(made) == plans


def test_a_subclass_that_rewrites_its_products_is_obeyed():
    class Doubled(ops.Sense):
        def forward(self, x):
            return 2 * super().forward(x)

        def adjoint(self, y):
            return 2 * super().adjoint(y)

    sense, b = scan((), (), "points")
    found = l1.bpdn(Doubled(sense.maps, sense.mask), b, 0.5, tol=1e-9)
    torch.testing.assert_close(2 * found.x, l1.bpdn(sense, b, 0.5, tol=1e-9).x, rtol=0, atol=1e-5)


@pytest.mark.parametrize("mask_kind", ["weights", "rows"])
def test_gradients_are_those_of_the_whole_operator(mask_kind):
    sense, b = scan((3,), (3,), mask_kind)
    towards = torch.randn(3, *SHAPE, dtype=b.dtype)
    towards[1] = 0  # so that the backward solve leaves an item out

    def gradient(A):
        given = b.clone().requires_grad_()
        return torch.autograd.grad(l1.penalized(A, given, 0.05, tol=1e-13).x, given, towards)[0]

    torch.testing.assert_close(gradient(sense), gradient(hidden(sense)), rtol=0, atol=1e-5)


@pytest.mark.parametrize("mask_kind", ["weights", "rows"])
@pytest.mark.parametrize(
    ("batch", "mask_batch", "form", "stray", "max_memory"),
    [
        ((), (), "bpdn", 0, None),
        ((2, 1), (3,), "lasso", 0, None),
        ((3,), (), "penalized", 0, 1),
        ((3,), (3,), "bpdn", 0, 1),
        ((2,), (), "bpdn", 0.01, None),
    ],
)
def test_every_gradient_reaches_the_points_not_measured(batch, mask_batch, form, stray, max_memory, mask_kind):
    """The residual's goes to b and to the mask there. With `stray` data there, the backward pass needs all points."""
    sense, b = scan(batch, mask_batch, mask_kind)
    parameter = torch.tensor({"bpdn": 1.0, "lasso": 5.0, "penalized": 0.1}[form], dtype=torch.float64)
    inputs = sense.maps, sense.mask.double(), b + stray * torch.randn_like(b), parameter

    def loss(wrap, maps, mask, b, parameter):
        found = FORMS[form](wrap(ops.Sense(maps, mask, ndim=2)), b, parameter, max_memory=max_memory, **TIGHT)
        return sum((t * torch.arange(t.numel()).view(t.shape).cos()).real.sum() for t in outputs(found))

    found, expected = (gradients(partial(loss, wrap), *inputs) for wrap in (lambda A: A, hidden))
    for ours, theirs in zip(found, expected, strict=True):
        assert distance(ours, theirs) < 1e-6


@pytest.mark.parametrize("inner", [ops.Wavelet(SHAPE, "haar").H, hidden(ops.Wavelet(SHAPE, "haar").H)])
def test_the_backward_pass_packs_once_and_makes_no_product_on_all_points(inner, monkeypatch):
    """At the default gap, it also takes steps to settle the support."""
    sense, b = scan((3,), (), "rows")
    x = l1.bpdn(sense @ inner, b.requires_grad_(), 0.5, max_memory=1).x
    made, encoding, shapes, apply = [], _packed_encoding.PackedEncoding, set(), Products.apply
    monkeypatch.setattr(_packed_encoding, "PackedEncoding", lambda *given: made.append(1) or encoding(*given))
    monkeypatch.setattr(Products, "apply", lambda self, *given: shapes.add(self.A.out_shape) or apply(self, *given))
    (found,) = torch.autograd.grad(x.abs().square().sum(), b)
    assert len(made) == 1 and shapes == {sense._measured(b.dtype).A.out_shape}
    whole = gradients(lambda b: l1.bpdn(hidden(sense) @ inner, b, 0.5, max_memory=1).x.abs().square().sum(), b)[0]
    assert distance(found, whole) < 2e-3
