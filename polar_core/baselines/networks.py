"""Small ReLU networks in PyTorch, and their training. Import this module only to fit one."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from polar_core.adam import Adam
from polar_core.data import Floats

BIAS_SPREAD = 0.1
"""Of the first biases, so that the units' kinks do not all pass through one point."""
MEMBER_SPREAD = 0.1
"""Scales the members' last layers. They start near zero, but apart, and so disagree where no data correct them."""


class StackedLinear(nn.Module):
    """A linear layer for each member of an ensemble, as one batched product. PyTorch has no such layer."""

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight)
        self.bias = nn.Parameter(bias)

    def forward(self, inputs: Tensor) -> Tensor:
        """From (members, n, inputs) to (members, n, outputs)."""
        return torch.baddbmm(self.bias, inputs, self.weight)


def new_network(widths: Sequence[int], rng: np.random.Generator, *, members: int | None = None) -> nn.Sequential:
    """Layers of these widths, or as many `members`. A single network starts at zero output.

    The starting values come from `rng`, so PyTorch's global generator plays no part and is left as it was.
    """
    stack = () if members is None else (members,)
    weights = []
    biases = []
    for n_inputs, n_outputs in pairwise(widths):
        weights.append(rng.normal(0, n_inputs**-0.5, (*stack, n_inputs, n_outputs)))
        biases.append(rng.normal(0, BIAS_SPREAD, (*stack, 1, n_outputs)))
    weights[-1] *= 0 if members is None else MEMBER_SPREAD
    biases[-1] *= 0

    layers: list[nn.Module] = []
    for weight, bias in zip(weights, biases, strict=True):
        layer = _linear(weight, bias) if members is None else StackedLinear(tensor(weight), tensor(bias))
        layers += [layer, nn.ReLU(inplace=True)]
    return nn.Sequential(*layers[:-1])


def train(network: nn.Module, losses: Iterator[Tensor], *, steps: int, rate: float, decay: float) -> None:
    """A step of AdamW for each of the `losses`, which are computed as they are asked for.

    Over the last two thirds of the `steps` the rate falls to zero, so that the last batches leave little noise.
    """
    optimiser = Adam(network.parameters(), rate, decay=decay, fused=True)
    with torch.enable_grad():  # the caller may have turned it off
        for step, loss in enumerate(losses):
            loss.backward()
            optimiser.step(min(1.0, 1.5 * (1 - step / steps)))


def tensor(values: Floats) -> Tensor:
    """In float32, on the CPU."""
    return torch.from_numpy(np.ascontiguousarray(values, dtype=np.float32))


def _linear(weight: Floats, bias: Floats) -> nn.Linear:
    n_inputs, n_outputs = weight.shape
    layer = nn.Linear(n_inputs, n_outputs, device="meta")  # which draws no random numbers
    layer.weight = nn.Parameter(tensor(weight.T))
    layer.bias = nn.Parameter(tensor(bias[0]))
    return layer
