"""The projection of long complex rows, which looks for the threshold within a band."""

import numba
import numpy as np
import pytest
import torch

import torch_l1pareto as l1
from torch_l1pareto.kernels import numba_band

N = 2**17


@numba.njit
def draw(sample, c):
    numba_band._draw(sample, c)


def hidden(seen, unseen):
    """Moduli of which the sample gives a false picture."""
    sample = np.empty(numba_band._SAMPLE)
    draw(sample, np.arange(N) + 0j)
    unseen[sample.astype(int)] = seen[: sample.size]
    return unseen


MODULI = {
    "even": lambda rng: rng.rayleigh(size=N),
    "heavy tail": lambda rng: abs(rng.standard_cauchy(N)),
    "sparse": lambda rng: rng.random(N) * (rng.random(N) < 0.01),
    "one entry": lambda rng: np.arange(N) == 5,
    "ties": lambda rng: rng.integers(0, 4, N),
    "constant": lambda rng: np.full(N, 0.1),
    "sorted": lambda rng: np.geomspace(1e-9, 1e3, N),
    "sample too small": lambda rng: hidden(rng.random(N), 5 * rng.random(N)),
    "sample too large": lambda rng: hidden(5 * rng.random(N), rng.random(N)),
    "sample empty": lambda rng: hidden(np.zeros(N), rng.random(N)),
    "sample without the largest": lambda rng: hidden(rng.random(N), np.full(N, 2.0)),
}


@pytest.fixture
def shortened(monkeypatch):
    monkeypatch.setattr(numba_band, "LONG", N // 2)


def check(c, tau):
    given, x = c.clone(), l1.project_l1_ball(c, tau)
    assert torch.equal(c, given) and x.dtype == c.dtype and x.shape == c.shape
    rows = c.numpy().reshape(-1, c.shape[-1])
    for row, found, radius in zip(rows, x.numpy().reshape(rows.shape), np.ravel(tau), strict=True):
        sums = np.cumsum(np.sort(abs(row))[::-1], dtype=np.longdouble)
        theta = max(float(((sums - radius) / np.arange(1, row.size + 1)).max()), 0)
        expected = np.maximum(abs(row) - theta, 0) * np.exp(1j * np.angle(row))
        assert (abs(found - expected) <= 1e-12 * (abs(row) + abs(row).mean())).all()
        assert abs(found).sum() <= radius * (1 + 1e-12)


@pytest.mark.parametrize("kind", MODULI)
def test_against_sorting(kind, shortened):
    rng = np.random.default_rng(0)
    moduli = MODULI[kind](rng)
    c = torch.from_numpy(moduli * rng.choice([1, 1j, -1, 0.6 - 0.8j], N))
    for share in (0, 1e-9, 0.02, 0.5, 0.99, 1.5):
        check(c, share * float(moduli.sum()))


@pytest.mark.parametrize("extra", [1, 4, 7])
def test_a_batch_of_rows_that_end_within_a_vector(extra, shortened):
    c = torch.randn(3, N // 2 + extra, dtype=torch.complex128)
    c[:, -1] = 50j
    check(c, torch.tensor([0.1, 2.0, 0.7], dtype=torch.float64) * N / 2)


@pytest.mark.parametrize("bad", [np.nan, np.inf, complex(np.inf, np.nan)])
@pytest.mark.parametrize("where", [3, -1, slice(None)])
def test_entries_that_are_not_finite(bad, where, shortened):
    c = torch.randn(N + 1, dtype=torch.complex128)
    c[where] = bad
    with pytest.raises(ValueError, match="c must be finite"):
        l1.project_l1_ball(c, 100.0)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_any_magnitude(scale, shortened):
    check(scale * torch.randn(N, dtype=torch.complex128), 0.1 * N * scale)


def test_at_its_real_length(monkeypatch):
    c, project, calls = torch.randn(2**20, dtype=torch.complex128), numba_band.project, []
    monkeypatch.setattr(numba_band, "project", lambda *arguments: calls.append(project(*arguments)))
    check(c, 1e5)
    assert len(calls) == 1
