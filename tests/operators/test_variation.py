"""The exact proximal map of total variation on a line, against a cone solver and its optimality conditions."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_l1pareto import operators as ops


def step(z, p, v, s, relaxation, weights):
    forward, _ = ops.FiniteDifference(z.shape[1])._plan(torch.float32, torch.device("cpu"))
    return forward.on_arrays.proximal((z, p, v), s, relaxation, weights)


def prox(c, s, weights=None):
    """p, Dᵀp and x."""
    return step(c, 0 * c, 0 * c, s, 1.0, weights)


def test_agrees_with_a_cone_solver():
    rng = np.random.default_rng(0)
    c, w, s = rng.normal(size=(3, 60)).cumsum(1), rng.normal(1, 1, (3, 60)).clip(0), np.array([0.05, 1, 20])
    for item, found in enumerate(prox(c, s, w)[2]):
        x = cp.Variable(60)
        objective = s[item] * w[item, :-1] @ cp.abs(cp.diff(x)) + cp.sum_squares(x - c[item]) / 2
        cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        np.testing.assert_allclose(found, x.value, atol=1e-5)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("n", [1, 2, 3, 17, 3000])
def test_meets_the_optimality_conditions(n, weighted, two_threads):
    rng, ramp = np.random.default_rng(n), np.linspace(0, 1, n)
    noise, ties = rng.normal(size=n), rng.integers(3, size=n)
    c = np.stack([noise, noise.cumsum(), 1e3 + noise, ties, ramp, ramp**2, 0 * ramp + 0.1])
    w = rng.choice([0, 1e-20, 0.5, 1, 1, 3, 1e30], (1, n)) if weighted else np.ones((1, n))
    for s in (1e-3, 1.0, 1e3, 1e20):
        p, v, x = prox(c, s, w if weighted else None)
        error = 1e-12 * abs(c).sum(1, keepdims=True)
        jumps = np.diff(x, append=x[:, -1:])
        assert (abs(p) <= w).all() and not p[:, -1].any()
        assert (abs(c - s * v - x) <= error).all() and (s * abs(v + np.diff(p, prepend=0)) <= error).all()
        assert ((abs(jumps) <= error) | (p == w * np.sign(jumps))).all()


def test_relaxes_from_the_old_state_and_leaves_it_alone():
    for dtype, relaxation in itertools.product([np.float32, np.float64], [1.0, 1.7]):
        state = np.random.default_rng(0).normal(size=(3, 2, 50)).astype(dtype)
        z, p, v = given = state.copy()
        best_p, best_v, x = prox(z + 0.5 * v.astype(np.float64), 0.5)
        found = step(z, p, v, 0.5, relaxation, None)
        expected = p + relaxation * (best_p - p), v + relaxation * (best_v - v), x
        np.testing.assert_allclose(found, expected, rtol=0, atol=50 * np.finfo(dtype).eps)
        assert found[0].dtype == dtype and np.array_equal(given, state)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("place", [0, 7, 19])
def test_what_is_not_finite_shows_in_its_own_item(place, bad):
    c = np.random.default_rng(0).normal(size=(2, 20))
    c[0, place] = bad
    with np.errstate(invalid="ignore"):
        assert np.isfinite(prox(c, 1.0)[2]).all(1).tolist() == [False, True]
