"""The trainable twin of pipelines/rhythm/network.py."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from pipelines.rhythm.network import Layer


class Twin:
    """Batch normalisation speeds up fitting, and is folded into the kernels on export."""

    def __init__(self, name: str, layers: Sequence[Layer]) -> None:
        self._name, self._layers = name, layers
        self.blocks = torch.nn.ModuleList(_block(layer) for layer in layers)

    def __call__(self, values: Any) -> Any:
        """Tensors are (example, feature, time)."""
        values = values.unsqueeze(2).contiguous(memory_format=torch.channels_last)  # faster
        for layer, block in zip(self._layers, self.blocks, strict=True):
            values = values + block(values) if layer.residual else block(values)
        return values.squeeze(2)

    def export(self) -> dict[str, Any]:
        arrays = {}
        for i, (layer, block) in enumerate(zip(self._layers, self.blocks.eval(), strict=True)):
            folded = block[0] if layer.linear else torch.nn.utils.fuse_conv_bn_eval(*block[:2])
            kernel = folded.weight.detach().numpy()[:, :, 0].T.reshape(-1, layer.outputs)
            arrays[f"{self._name}{i}_kernel"] = np.ascontiguousarray(kernel, np.float16)
            arrays[f"{self._name}{i}_bias"] = folded.bias.detach().numpy().astype(np.float16)
        return arrays


def _block(layer: Layer) -> Any:
    convolution = torch.nn.Conv2d(
        layer.inputs,
        layer.outputs,
        (1, layer.taps),
        stride=(1, layer.stride),
        padding=(0, layer.padding),
        dilation=(1, layer.dilation),
    )
    rest = [] if layer.linear else [torch.nn.BatchNorm2d(layer.outputs), torch.nn.ReLU()]
    return torch.nn.Sequential(convolution, *rest)


def start(seed: int) -> np.random.Generator:
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    return np.random.default_rng(seed)


def fit(twins: Sequence[Twin], next_loss: Callable[[], Any], steps: int) -> dict[str, Any]:
    parameters = [parameter for twin in twins for parameter in twin.blocks.parameters()]
    optimiser = torch.optim.AdamW(parameters, weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 6e-3, total_steps=steps, pct_start=0.1
    )
    losses = []
    for step in range(1, steps + 1):
        loss = next_loss()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        losses.append(loss.item())
        if step % 500 == 0:
            print(f"step {step}: loss {np.mean(losses[-500:]):.4f}", flush=True)
    return {name: array for twin in twins for name, array in twin.export().items()}


def cross_entropy(log_odds: Any, targets: Any) -> Any:
    """The mean over the targets that are known, that is, not NaN."""
    wanted = torch.from_numpy(np.nan_to_num(targets).astype(np.float32))
    known = torch.from_numpy(np.isfinite(targets).astype(np.float32))
    return torch.nn.functional.binary_cross_entropy_with_logits(log_odds, wanted, known)
