"""Small ReLU networks in torch. They draw from a NumPy generator, so that torch's global seed stays untouched."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from polar_core.data import Floats


def tensor(values: Floats) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values, dtype=np.float32))


def new_network(sizes: Sequence[int], rng: np.random.Generator, *, members: int | None = None) -> list[Tensor]:
    """The weight and bias of each layer in turn. With `members`, that many networks along a leading axis.

    A single network starts at zero output. Members start apart, so that they disagree where no data correct them.
    """
    stack = () if members is None else (members,)
    layers = []
    for n_in, n_out in pairwise(sizes):
        layers += [rng.normal(0, n_in**-0.5, (*stack, n_in, n_out)), rng.normal(0, 0.1, (*stack, 1, n_out))]
    layers[-2] *= 0.0 if members is None else 0.1
    layers[-1] *= 0.0
    return [tensor(layer).requires_grad_() for layer in layers]


def forward(network: Sequence[Tensor], inputs: Tensor) -> Tensor:
    affine = torch.addmm if inputs.ndim == 2 else torch.baddbmm
    for weight, bias in zip(network[:-2:2], network[1:-2:2], strict=True):
        inputs = affine(bias, inputs, weight).relu_()
    return affine(network[-1], inputs, network[-2])


def train(network: list[Tensor], loss: Callable[[int], Tensor], *, steps: int, rate: float, decay: float) -> None:
    """Minimise `loss(step)` by AdamW, at a rate that falls to zero so that the last batches leave little noise."""
    optimiser = torch.optim.AdamW(network, lr=rate, weight_decay=decay, fused=True)
    with torch.enable_grad():
        for step in range(steps):
            optimiser.param_groups[0]["lr"] = rate * min(1.0, 1.5 * (1 - step / steps))
            for parameter, gradient in zip(network, torch.autograd.grad(loss(step), network), strict=True):
                parameter.grad = gradient
            optimiser.step()
    for parameter in network:
        parameter.requires_grad_(False)
