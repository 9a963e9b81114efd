"""Train an unrolled network for undersampled multi-coil MRI: projected gradient steps, with a small CNN between them.

The scans are simulated from photographs, so that nothing needs downloading.
"""

import argparse

import torch
from torch import Tensor
from torchvision.transforms import v2

import torch_l1pareto as l1
from torch_l1pareto import operators as ops

NOISE = 0.005


class Denoiser(torch.nn.Module):
    """Wavelet coefficients to wavelet coefficients, by a residual CNN on the complex image."""

    def __init__(self, wavelet: l1.LinearOp, channels: int = 16) -> None:
        super().__init__()
        convolutions = [torch.nn.Conv2d(i, o, 3, padding=1) for i, o in ((2, channels), (channels,) * 2, (channels, 2))]
        for parameter in convolutions[2].parameters():
            torch.nn.init.zeros_(parameter)  # training starts from the plain method
        self.wavelet = wavelet
        self.cnn = torch.nn.Sequential(
            convolutions[0], torch.nn.ReLU(), convolutions[1], torch.nn.ReLU(), convolutions[2]
        )

    def forward(self, x: Tensor) -> Tensor:
        change = self.cnn(torch.view_as_real(self.wavelet.H(x)).movedim(-1, 1))
        return x + self.wavelet(torch.complex(change[:, 0], change[:, 1]))


def images(names: list[str], count: int, size: int) -> Tensor:
    augment = v2.Compose([v2.RandomResizedCrop(size, scale=(0.1, 0.6)), v2.RandomHorizontalFlip()])
    sources = [l1.problems.sample_image(name, 256)[None] for name in names]
    return torch.cat([augment(sources[i % len(sources)]) for i in range(count)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=64, help="the side of an image")
    parser.add_argument("--steps", type=int, default=5, help="the depth of the network")
    parser.add_argument("--updates", type=int, default=200)
    parser.add_argument("--batch", type=int, default=2)
    arguments = parser.parse_args()
    size = arguments.size
    torch.manual_seed(0)

    mask = l1.mri.line_mask((size, size), 4, calibration=size // 8)
    sense, wavelet = ops.Sense(l1.problems.coil_maps(4, size), mask), ops.Wavelet((size, size), "haar", level=3)
    network = l1.nn.UnrolledSPG(sense @ wavelet.H, arguments.steps, between=Denoiser(wavelet))

    def scan(image: Tensor) -> Tensor:
        kspace = sense(image)
        return kspace + NOISE * torch.randn_like(kspace) * mask

    training, held_out = images(["ascent", "aero"], 256, size), images(["camera"], 16, size)
    kspace = scan(held_out)

    def error(image: Tensor, truth: Tensor) -> Tensor:
        return torch.view_as_real(image - truth).norm() / truth.norm()

    @torch.no_grad()
    def report(when: str) -> None:
        print(f"{when}: held-out error {error(wavelet.H(network(kspace)), held_out):.4f}")

    print(f"zero-filled: error {error(sense.H(kspace), held_out):.4f}")
    report("before")
    groups = [{"params": [network.log_steps, network.log_radii], "lr": 0.02}, {"params": network.between.parameters()}]
    optimiser = torch.optim.Adam(groups, lr=0.003)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, arguments.updates)
    for _ in range(arguments.updates):
        truth = training[torch.randint(len(training), (arguments.batch,))]
        optimiser.zero_grad()
        error(wavelet.H(network(scan(truth))), truth).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    report("after")


if __name__ == "__main__":
    main()
