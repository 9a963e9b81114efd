"""The installed spgl1 runs beside compat, as a black box."""

import inspect
import io
import warnings

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from torch_l1pareto import compat

spgl1 = pytest.importorskip("spgl1")

RNG = np.random.default_rng(0)
A = RNG.standard_normal((40, 100))
X = np.r_[RNG.standard_normal(5), np.zeros(95)]
B = A @ X
WEIGHTS = RNG.uniform(0.5, 2, 100)
SEVERAL = A[:, :5] @ RNG.standard_normal((5, 3))
TALL = RNG.standard_normal(100)


def theirs(name, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return getattr(spgl1, name)(*arguments, **options)


def callbacks(module, name):
    roles = {"project": "project", "primal_norm": "primal", "dual_norm": "dual"}
    return {role: getattr(module, f"norm_{name}_{suffix}") for role, suffix in roles.items()}


def assert_alike(ours, peer):
    for mine, other in zip(ours[:3], peer[:3], strict=True):
        assert type(mine) is np.ndarray and mine.shape == other.shape and mine.dtype == other.dtype
    assert np.linalg.norm(ours[0] - peer[0]) <= 5e-3 * np.linalg.norm(peer[0])
    assert ours[3].keys() == peer[3].keys() and ours[3]["stat"] == peer[3]["stat"]
    assert ours[3]["rnorm"] == pytest.approx(peer[3]["rnorm"], rel=1e-3, abs=1e-3)


CASES = {
    "bp": ("spg_bp", A, B, {}),
    "large bp": ("spg_bp", A, 1e4 * B, {}),
    "bpdn": ("spg_bpdn", A, B, {"sigma": 1.0}),
    "lasso": ("spg_lasso", A, B, {"tau": 1.5}),
    "tau wins": ("spgl1", A, B, {"tau": 1.5, "sigma": 1.0}),
    "warm": ("spgl1", A, B, {"tau": 1.5, "x0": X}),
    "weights": ("spg_bpdn", A, B, {"sigma": 1.0, "weights": WEIGHTS}),
    "one weight": ("spg_lasso", A, B, {"tau": 1.5, "weights": 2.0}),
    "complex": ("spg_bpdn", A + 1j * A[::-1], (A + 1j * A[::-1]) @ (X * (1 + 2j)), {"sigma": 1.0}),
    "complex operator": ("spg_bpdn", A * (1 + 1j), B, {"sigma": 1.0}),
    "single": ("spg_bpdn", A.astype("f4"), B.astype("f4"), {"sigma": 1.0}),
    "mixed": ("spg_bpdn", A, B.astype("f4"), {"sigma": 1.0}),
    "sparse": ("spg_bpdn", scipy.sparse.csr_matrix(A), B, {"sigma": 1.0}),
    "operator": ("spg_bp", LinearOperator(A.shape, lambda x: A @ x, lambda y: A.T @ y, dtype=float), B, {}),
    "least squares": ("spg_bpdn", A.T, TALL, {"sigma": 0.1}),
    "least squares bp": ("spg_bp", A.T, TALL, {}),
    "loose lasso": ("spg_lasso", A.T, TALL, {"tau": 100.0}),
    "large sigma": ("spg_bpdn", A, B, {"sigma": 1e3}),
    "zero": ("spg_bp", A, 0 * B, {}),
    "mmv": ("spg_mmv", A, SEVERAL, {"sigma": 1.0}),
    "weighted mmv": ("spg_mmv", A, SEVERAL, {"weights": WEIGHTS}),
}


@pytest.mark.parametrize("case", CASES)
def test_same_answers_as_spgl1(case):
    name, operator, b, options = CASES[case]
    assert_alike(getattr(compat, name)(operator, b, **options), theirs(name, operator, b, **options))


def test_same_signature_and_constants():
    ours, peer = (inspect.signature(module.spgl1).parameters for module in (compat, spgl1))
    assert list(ours) == list(peer)
    assert all(ours[name].default == peer[name].default for name in list(peer)[:-3])
    for name in compat.__all__:
        assert callable(getattr(spgl1, name)) or getattr(spgl1, name) == getattr(compat, name)


def test_pylops_operators():
    pylops = pytest.importorskip("pylops")
    operator = pylops.MatrixMult(A) @ pylops.signalprocessing.DCT(100).H
    assert_alike(compat.spg_bpdn(operator, operator @ X, 0.1), theirs("spg_bpdn", operator, operator @ X, 0.1))


def test_the_results_mean_what_they_say():
    calls = [0, 0]

    def counted(side, matrix):
        def product(vector):
            calls[side] += 1
            return matrix @ vector

        return product

    operator = LinearOperator(A.shape, counted(0, A), counted(1, A.T), dtype=float)
    x, r, g, info = compat.spg_bpdn(operator, B, 1.0, weights=WEIGHTS)
    np.testing.assert_allclose(r, B - A @ x, atol=1e-12)
    np.testing.assert_allclose(g, -A.T @ r, atol=1e-12)
    assert [info["nprodA"], info["nprodAt"]] == calls and 0 < info["n_newton"] <= info["niters"]
    assert 0 < info["time_matprod"] < info["time_total"]
    finals = {"tau": WEIGHTS @ abs(x), "rnorm": np.linalg.norm(r), "gnorm": abs(g / WEIGHTS).max()}
    for (name, value), history in zip(finals.items(), ("xnorm1", "rnorm2", "lambdaa"), strict=True):
        assert info[name] == pytest.approx(value) and len(info[history]) == info["niters"]
        assert info[history][-1] == pytest.approx(value, rel=0.02 if history == "lambdaa" else 1e-12)
    for _, r, _, info in (theirs("spg_bpdn", A, 9 * B, 9.0), compat.spg_bpdn(A, 9 * B, 9.0)):
        assert info["rgap"] == pytest.approx(abs(r @ (r - 9 * B) + info["tau"] * info["gnorm"]) / (r @ r / 2))


@pytest.mark.parametrize("owner", [compat, spgl1])
def test_non_negative_callbacks(owner):
    b, several = A @ abs(X), A[:, :5] @ np.arange(15.0).reshape(5, 3)
    for name, norm, data in (("spg_bpdn", "l1nn", b), ("spg_mmv", "l12nn", several)):
        with np.errstate(invalid="ignore"):
            ours = getattr(compat, name)(A, data, 0.5, weights=WEIGHTS, **callbacks(owner, norm))
        assert_alike(ours, theirs(name, A, data, 0.5, weights=WEIGHTS, **callbacks(spgl1, norm)))
        assert ours[0].min() >= 0


def test_a_users_own_norm_and_a_lone_projection():
    two_norm = {
        "project": lambda x, weights, tau: x * min(1, tau / max(np.linalg.norm(x), 1e-300)),
        "primal_norm": lambda x, weights: np.linalg.norm(x),
        "dual_norm": lambda x, weights: np.linalg.norm(x),
    }
    assert_alike(compat.spg_bpdn(A, B, 1.0, **two_norm), theirs("spg_bpdn", A, B, 1.0, **two_norm))
    b, lone = A @ abs(X), {"project": spgl1.norm_l1nn_project}
    assert_alike(compat.spg_bpdn(A, b, 1.0, **lone), theirs("spg_bpdn", A, b, 1.0, **lone))


@pytest.mark.parametrize("weights", [1, 2.0, WEIGHTS[:20]])
def test_norm_functions(weights):
    for name, leading, x in (("l1nn", (), TALL[:20]), ("l12nn", (5,), TALL)):
        for vector in (x, abs(x)):
            for suffix, rest in (("primal", ()), ("dual", ()), ("project", (3.0,))):
                function, arguments = f"norm_{name}_{suffix}", (*leading, vector.copy(), weights, *rest)
                np.testing.assert_allclose(getattr(compat, function)(*arguments), theirs(function, *arguments))


@pytest.mark.parametrize("d", [1, 2.0, 0, WEIGHTS, -WEIGHTS, WEIGHTS * (WEIGHTS > 1)])
@pytest.mark.parametrize("tau", [0.0, 4.0, 1e3])
def test_oneprojector(d, tau):
    expected = theirs("oneprojector", TALL, d, tau)
    np.testing.assert_allclose(compat.oneprojector(TALL, d, tau), expected, atol=1e-12)
    np.testing.assert_allclose(compat.oneprojector(TALL * 1j, d, tau), expected * 1j, atol=1e-12)


def test_limits():
    _, _, _, info = compat.spg_bp(A, B, iter_lim=3)
    assert (info["stat"], info["niters"]) == (compat.EXIT_ITERATIONS, 3)
    _, _, _, info = compat.spg_bp(A, B, max_matvec=10)
    assert info["stat"] == compat.EXIT_MATVEC_LIMIT and info["nprodA"] + info["nprodAt"] <= 13
    assert compat.spg_bp(A, B, opt_tol=1e-10, bp_tol=1e-12, iter_lim=np.inf)[3]["rnorm"] < 2e-12 * np.linalg.norm(B)


def test_a_lasso_that_fits_exactly_costs_no_more_than_spgl1s():
    ours, peer = compat.spg_lasso(A, B, 100.0)[3], theirs("spg_lasso", A, B, 100.0)[3]
    assert ours["stat"] == peer["stat"] and ours["rnorm"] <= 1e-4 * np.linalg.norm(B)
    assert ours["nprodA"] <= 1.5 * peer["nprodA"]


def test_the_defects_of_spgl1_are_absent():
    np.testing.assert_allclose(1e12 * compat.spg_bp(A, 1e-12 * B)[0], X, atol=1e-4)
    phases = np.outer(X, [1j, 1 + 1j])
    np.testing.assert_allclose(compat.spg_mmv(A, A @ phases)[0], phases, atol=1e-4)
    assert not compat.spg_lasso(A, B, 0)[0].any()
    np.testing.assert_allclose(compat.spg_bp(A, B, x0=np.linalg.pinv(A) @ B, n_prev_vals=20)[0], X, atol=1e-3)
    assert compat.spg_mmv(A, A @ phases, 0.1, x0=phases)[3]["stat"] == compat.EXIT_ROOT_FOUND


def test_printing(capsys):
    log = io.StringIO()
    info = compat.spg_bpdn(A, B, 1.0, verbosity=2, fid=log)[3]
    compat.spg_bpdn(A, B, 1e3)
    assert len(log.getvalue().splitlines()) == info["niters"] + 1 and capsys.readouterr() == ("", "")
    compat.spg_bpdn(A, B, 1.0, verbosity=1)
    assert capsys.readouterr().out.startswith("EXIT_ROOT_FOUND")


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: compat.spg_bp(A, B[1:]), "b has shape"),
        (lambda: compat.spg_bp(A, SEVERAL), "spg_mmv"),
        (lambda: compat.spg_bp(np.stack([A, A]), B), "one matrix"),
        (lambda: compat.spg_bp(A, B, x0=B), "x0 has shape"),
        (lambda: compat.spg_bp(A, B, weights=0 * WEIGHTS), "weights"),
        (lambda: compat.spg_lasso(A, B, -1), "tau"),
        (lambda: compat.oneprojector(X, B, 1), "d has shape"),
        (lambda: compat.oneprojector(X, 1, -1), "tau"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
