import pytest
import torch

import torch_l1pareto as l1

X = torch.tensor([[[3.0, -4.0], [0.0, 1.0]]], dtype=torch.float64)


@pytest.mark.parametrize(
    ("norm", "value", "dual"),
    [
        (l1.L1(), 8, 4),
        (l1.L1([1, 2]), 13, 3),
        (l1.NonNegativeL1(), torch.inf, 3),
        (l1.GroupL1(dim=1), 6, 5),
        (l1.GroupL1(dim=0, weights=[2, 1]), 6 + 17**0.5, 17**0.5),
        (l1.GroupL1(groups=[[7, 7], [7, -1]], weights=[3, 1]), 8, 5),
    ],
)
def test_value_dual_and_projection(norm, value, dual):
    assert norm.value(X).item() == pytest.approx(value) and norm.dual(X).item() == pytest.approx(dual)
    tau = torch.tensor([2.0], dtype=torch.float64)
    u = norm.project(X, tau)
    # u is the projection exactly when it maximises <x - u, .> over the ball.
    assert norm.value(u).item() == pytest.approx(2)
    assert ((X - u) * u).sum().item() == pytest.approx(2 * norm.dual(X - u).item())
    torch.testing.assert_close(l1.Norm.shrink(norm, X, tau / 2), norm.shrink(X, tau / 2))


def test_groups_and_weights_load_from_a_state_dict():
    norm = l1.GroupL1(groups=[[0, 0], [0, 0]], weights=1.0)
    norm.load_state_dict({"weights": torch.tensor(2.0), "groups": torch.tensor([[0, 0], [1, 1]])})
    assert norm.value(X).item() == pytest.approx(12)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (l1.GroupL1, ValueError, "exactly one of dim and groups"),
        (lambda: l1.GroupL1(groups=[0.5]), TypeError, "integer labels"),
        (lambda: l1.L1([1j]), TypeError, "weights must be real"),
        (lambda: l1.bpdn([[1.0]], [1.0], 0.1, norm=l1.Norm()), NotImplementedError, "Norm must define"),
    ],
)
def test_bad_norms(make, error, message):
    with pytest.raises(error, match=message):
        make()
