import numpy as np
import pytest
import torch

from torch_l1pareto import problems

RECORDED = ["blurrycam", "finger", "seismic", "soccer1", "srcsep1", "srcsep2"]


def assert_equal(ours, theirs):
    assert np.linalg.norm(ours.numpy().ravel() - theirs) <= 1e-12 * np.linalg.norm(theirs)


@pytest.mark.parametrize("name", problems.SPARCO_NAMES)
def test_equals_the_reference(name, reference, data):
    ours, theirs = problems.sparco(name, 3, data), reference.build(name, 3)
    assert ours.b.dtype == torch.float64
    assert ours.stand_ins == ()
    assert_equal(ours.b, theirs.b)
    y = torch.randn_like(ours.b)
    x = torch.randn_like(ours.A.H(y))
    for forward, adjoint in (ours.A, ours.A.H), ours.A._plan(torch.float64, y.device):
        assert_equal(forward(x), theirs.forward(x.numpy().ravel()))
        assert_equal(adjoint(y[None]), theirs.adjoint(y.numpy().ravel()))


@pytest.mark.parametrize("name", RECORDED)
def test_stand_ins_are_declared(name):
    problem = problems.sparco(name)
    assert problem.stand_ins[0] in repr(problem)
    assert problem.b.shape == problem.A.out_shape
    assert problem.b.dtype == torch.float64
    assert problem.b.std() > 0.01


def test_the_seed_alone_decides_the_draws():
    first, again, other = (problems.sparco("jitter", seed).b for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_bad_arguments(tmp_path):
    with pytest.raises(ValueError, match="name must be one of 'blocksig'.*but is 'soccer'"):
        problems.sparco("soccer")
    with pytest.raises(FileNotFoundError, match="sparco.npz does not exist"):
        problems.sparco("finger", data=tmp_path)
    archive = tmp_path / "sparco.npz"
    archive.write_text("text")
    with pytest.raises(ValueError, match="not an .npz"):
        problems.sparco("finger", data=archive)
    np.savez(archive, finger=np.ones((3, 3)))
    with pytest.raises(ValueError, match=r"'finger' of shape \(128, 128\)"):
        problems.sparco("finger", data=archive)
