"""The L-curve of Tikhonov regularisation, traced with a norm of one's own (section 2.3 of the paper).

python examples/l_curve.py -o l_curve.png
"""

import argparse

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_l1pareto as l1
from torch_l1pareto import operators as ops


class TwoNorm(l1.Norm):
    """‖x‖₂. Each method takes a batch, `(items, *in_shape)`."""

    def value(self, x: Tensor) -> Tensor:
        return torch.linalg.vector_norm(x.flatten(1), dim=1)

    def dual(self, g: Tensor) -> Tensor:
        return self.value(g)  # the two-norm is its own dual

    def project(self, x: Tensor, tau: Tensor) -> Tensor:
        size = self.value(x)
        scale = torch.where(size > tau, tau / size, 1.0)
        return x * scale.reshape(-1, *(1,) * (x.ndim - 1))

    def shrink(self, x: Tensor, threshold: Tensor) -> Tensor:
        """Optional, and much faster than the search that it replaces."""
        return self.project(x, (self.value(x) - threshold).clamp(min=0))


def blurred_signal(size: int) -> tuple[l1.LinearOp, Tensor, Tensor]:
    """A blur, a smooth signal, and its blurred samples with 10% of noise."""
    t = torch.linspace(-1, 1, size, dtype=torch.float64)
    signal = torch.exp(-((t + 0.4) ** 2) / 0.01) + 0.6 * torch.exp(-((t - 0.2) ** 2) / 0.05)
    A = ops.Blur.gaussian((size,), size / 170)
    noise = torch.randn(size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return A, signal, A(signal) + 0.1 * A(signal).norm() * noise / noise.norm()


def corner(curve: l1.ParetoCurve) -> int:
    """The sample at which the curve bends most on logarithmic axes."""
    path = torch.complex(curve.residual_norm[1:].log(), curve.tau[1:].log()).diff()
    turn = (path[:-1] / path[1:]).angle()
    return int((turn / (path[:-1].abs() + path[1:].abs())).argmax()) + 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=256, help="samples in the signal")
    parser.add_argument("-o", "--output", default="l_curve.png", help="the picture to write")
    arguments = parser.parse_args()

    A, signal, b = blurred_signal(arguments.size)
    # Each λ of min ½‖Ax − b‖² + λ‖x‖ has a point on the curve, whereas a small σ may be out of reach.
    lams = A.H(b).norm() * torch.logspace(-0.3, -4.3, 20)
    curve = l1.pareto_curve(A, b, lams, by="lam", norm=TwoNorm())
    best = corner(curve)
    errors = (curve.x - signal).norm(dim=1) / signal.norm()
    print(f"error {errors[best]:.3f} at the corner, {errors[1]:.3f} and {errors[-1]:.3f} at the ends")

    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.loglog(curve.residual_norm[1:], curve.tau[1:], "o-")
    left.plot(curve.residual_norm[best], curve.tau[best], "r*", markersize=14)
    left.tick_params("x", which="minor", labelbottom=False)
    left.set(xlabel="‖Ax − b‖₂", ylabel="‖x‖₂", title="The L-curve and its corner")
    right.plot(curve.x[-1], color="0.8", label="smallest λ")
    right.plot(curve.x[best], "r", label="corner")
    right.plot(signal, "k--", label="signal")
    right.legend()
    figure.savefig(arguments.output)


if __name__ == "__main__":
    main()
