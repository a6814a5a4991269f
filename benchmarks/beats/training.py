"""The network of pipelines/ecg/network.py in PyTorch, and the loop that fits it."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from benchmarks.beats.corpus import UNLABELLED
from benchmarks.beats.examples import Examples
from pipelines.ecg import network
from pipelines.ecg.network import ENCODER, ENCODER_DELAY, TRUNK, TRUNK_DELAY, WEIGHT_STEPS, Shape

Tensor = Any  # PyTorch is installed only for fitting

SINGLES, PAIRS = 10, 4  # examples in a step, with one lead and with two
REPORT_EVERY = 2000  # steps


class Model:
    """Tensors are (example, channel, 1, time): that layout has the quickest convolutions."""

    def __init__(self) -> None:
        self.layers: list[Tensor] = []
        width = 2
        for part in (ENCODER, TRUNK):
            for shape in part:
                self.layers.append(torch.nn.Conv2d(width, shape.width, (1, shape.taps)))
                width = shape.width
            self.layers.append(torch.nn.Conv2d(width, 3, 1))
        for layer in self.layers:
            layer.to(memory_format=torch.channels_last)
        with torch.no_grad():
            self.layers[len(ENCODER)].bias[network.LEAD_BEAT] = -3
            self.layers[-1].bias[:] = -3

    @staticmethod
    def _convolve(shape: Shape, layer: Tensor, inputs: Tensor) -> Tensor:
        held = functional.pad(inputs, (shape.history, 0))
        result = functional.conv2d(
            held, layer.weight, layer.bias, (1, shape.stride), 0, (1, shape.dilation)
        ).relu_()
        if shape.stride > 1:
            return result
        own = shape.history // 2
        return result + (held[..., own:-own] if shape.centred else inputs)

    def __call__(self, inputs: Tensor, singles: int) -> tuple[Tensor, Tensor]:
        """`inputs` is (lead, sample, 2): first the lone leads, then the pairs."""
        features = inputs[:, None].permute(0, 3, 1, 2)
        for shape, layer in zip(ENCODER, self.layers, strict=False):
            features = self._convolve(shape, layer, features)
        by_lead = self.layers[len(ENCODER)](features)
        trust = by_lead[singles:, network.TRUST, None]
        share = torch.sigmoid(trust[::2] - trust[1::2])
        fused = torch.lerp(features[singles + 1 :: 2], features[singles::2], share)
        features = torch.cat([features[:singles], fused])
        features = features.contiguous(memory_format=torch.channels_last)
        for shape, layer in zip(TRUNK, self.layers[len(ENCODER) + 1 :], strict=False):
            features = self._convolve(shape, layer, features)
        return by_lead[:, :, 0], self.layers[-1](features)[:, :, 0]

    def arrays(self) -> dict[str, Any]:
        """The weights as the detector stores them."""
        arrays = {}
        for n, layer in enumerate(self.layers):
            matrix = layer.weight[:, :, 0].permute(2, 1, 0).flatten(0, 1)
            for name, values in ((f"matrix_{n}", matrix), (f"bias_{n}", layer.bias)):
                arrays[name] = np.rint(values.detach().numpy() * WEIGHT_STEPS).astype(np.int16)
        return arrays


def _mean(losses: Tensor, counted: Tensor) -> Tensor:
    return (losses * counted).sum() / counted.sum().clamp(min=1)


def _losses(model: Model, examples: Examples) -> Tensor:
    """For the beats, their kinds, the beats in each lead alone, and the noise."""
    drawn = [examples.draw(1) for _ in range(SINGLES)] + [examples.draw(2) for _ in range(PAIRS)]
    by_lead, fused = model(torch.from_numpy(np.concatenate([e.inputs for e in drawn])), SINGLES)
    beat = torch.tensor(np.stack([e.beat for e in drawn]), dtype=torch.float32)
    sure = torch.tensor(np.stack([e.sure for e in drawn]))
    kind = torch.tensor(np.stack([e.kind for e in drawn]))
    noise = torch.tensor(np.concatenate([e.noise for e in drawn]), dtype=torch.float32)

    def beat_loss(logits: Tensor, delay: int) -> Tensor:
        wanted, counted = beat[: len(logits), :-delay], sure[: len(logits), :-delay]
        losses = functional.binary_cross_entropy_with_logits(
            logits[:, delay:], wanted, reduction="none"
        )
        return _mean(losses, counted)

    delay = ENCODER_DELAY + TRUNK_DELAY
    kinds = functional.pad(fused[:, network.SUPRAVENTRICULAR :, delay:], (0, 0, 1, 0))
    kind_losses = functional.cross_entropy(
        kinds, kind[:, :-delay], ignore_index=UNLABELLED, reduction="none"
    )
    noise = noise[:, :-ENCODER_DELAY]
    noise_losses = functional.smooth_l1_loss(
        by_lead[:, network.NOISE, ENCODER_DELAY:], noise.nan_to_num() + 3, reduction="none"
    )
    return torch.stack(
        [
            beat_loss(fused[:, network.BEAT], delay),
            _mean(kind_losses, (kind != UNLABELLED)[:, :-delay] & sure[:, :-delay]),
            beat_loss(by_lead[:SINGLES, network.LEAD_BEAT], ENCODER_DELAY),
            _mean(noise_losses, ~noise.isnan()),
        ]
    )


def _orthogonal(matrix: Tensor) -> Tensor:
    """Newton-Schulz steps of the Muon optimiser. PyTorch's own uses bfloat16, slow on a CPU."""
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        step = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        matrix = torch.addmm(matrix, step, matrix, beta=3.4445)
    return matrix


def train(
    model: Model, examples: Examples, steps: int, rate: float, report: Callable[[str], None]
) -> None:
    matrices = [layer.weight for layer in model.layers if layer.kernel_size != (1, 1)]
    heads = [layer.weight for layer in model.layers if layer.kernel_size == (1, 1)]
    adam = torch.optim.Adam(heads + [layer.bias for layer in model.layers], fused=False)
    momenta = [torch.zeros_like(matrix) for matrix in matrices]
    importance, recent = torch.tensor([1, 0.05, 0.1, 0.01]), torch.zeros(4)
    for step in range(1, steps + 1):
        now = rate * min(step / 50, 1, 0.01 + (1 - step / steps) / 0.85)
        adam.param_groups[0]["lr"] = now / 4
        losses = _losses(model, examples)
        (losses @ importance).backward()
        adam.step()
        adam.zero_grad()
        with torch.no_grad():
            for matrix, momentum in zip(matrices, momenta, strict=True):
                momentum.lerp_(matrix.grad, 0.07)
                update = _orthogonal(matrix.grad.lerp(momentum, 0.93).flatten(1))
                matrix.mul_(1 - 0.03 * now).sub_(update.view(matrix.shape), alpha=now)
                matrix.grad = None
        recent += losses.detach()
        if step % REPORT_EVERY == 0:
            mean = recent.numpy() / REPORT_EVERY
            report(f"step {step}, {time.process_time():.0f} s: losses {mean}")
            recent.zero_()
