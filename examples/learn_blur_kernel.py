"""Learn an unknown blur, and the weight of the prior, by training through a deblurring solve.

The model never sees the true kernel: only blurred patches and their sharp originals.
"""

import argparse

import torch
from torch import Tensor
from torchvision.transforms import v2

import torch_l1pareto as l1
from torch_l1pareto import operators as ops

WIDTH = 7
NOISE = 0.01


class Deblur(torch.nn.Module):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.wavelet = ops.Wavelet((size, size), "db2", level=2)
        offsets = torch.arange(WIDTH) - WIDTH // 2
        self.logits = torch.nn.Parameter(-(offsets**2 + offsets[:, None] ** 2) / 4)  # a round blur to begin with
        self.layer = l1.nn.Penalized(None, 0.02, learnable=True, tol=1e-3)

    def kernel(self) -> Tensor:
        return self.logits.flatten().softmax(0).reshape(WIDTH, WIDTH)

    def forward(self, blurred: Tensor) -> Tensor:
        A = ops.Blur(self.wavelet.in_shape, self.kernel()) @ self.wavelet.H
        return self.wavelet.H(self.layer(blurred, A))


def patches(names: list[str], count: int, size: int) -> Tensor:
    augment = v2.Compose([v2.RandomCrop(size), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])
    images = [l1.problems.sample_image(name, 256)[None] for name in names]
    return torch.cat([augment(images[i % len(images)]) for i in range(count)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=48, help="the side of a patch")
    parser.add_argument("--updates", type=int, default=80)
    parser.add_argument("--batch", type=int, default=4)
    arguments = parser.parse_args()
    size = arguments.size
    torch.manual_seed(0)

    shake = torch.eye(WIDTH) * torch.tensor([0, 1, 2, 4, 2, 1, 0]) / 10  # a diagonal streak
    camera = ops.Blur((size, size), shake)

    def photograph(sharp: Tensor) -> Tensor:
        return camera(sharp) + NOISE * torch.randn_like(sharp)

    model = Deblur(size)
    training, held_out = patches(["ascent", "aero"], 256, size), patches(["camera"], 16, size)
    blurred = photograph(held_out)

    @torch.no_grad()
    def report(when: str) -> None:
        error = (model(blurred) - held_out).norm() / held_out.norm()
        mismatch = (model.kernel() - shake).norm() / shake.norm()
        print(f"{when}: held-out error {error:.4f}, kernel error {mismatch:.3f}, lam {model.layer.lam:.4f}")

    report("before")
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(arguments.updates):
        sharp = training[torch.randint(len(training), (arguments.batch,))]
        optimiser.zero_grad()
        (model(photograph(sharp)) - sharp).square().mean().log().backward()
        optimiser.step()
    report("after")


if __name__ == "__main__":
    main()
