"""Adam's steps, for the kernels and the networks. Import this module only to fit one."""

from collections.abc import Iterable

import torch
from torch.optim.adamw import adamw

__all__ = ["Adam"]


class Adam:
    """The state for PyTorch's `adamw` function. Without decay, that is plain Adam.

    The classes of `torch.optim` would import PyTorch's compiler: 1.4 CPU seconds in each process, where a whole split
    of the paper's size takes 15.
    """

    def __init__(
        self,
        parameters: Iterable[torch.Tensor],
        rate: float,
        *,
        momentum: tuple[float, float] = (0.9, 0.999),
        decay: float = 0.0,
        fused: bool = False,
    ) -> None:
        """A `fused` step is faster, and rounds differently."""
        self.parameters = list(parameters)
        self.rate = rate
        self.momentum = momentum
        self.decay = decay
        self.fused = fused
        self.means = [torch.zeros_like(parameter) for parameter in self.parameters]
        self.mean_squares = [torch.zeros_like(parameter) for parameter in self.parameters]
        self.steps = [torch.zeros(()) for _ in self.parameters]

    @torch.no_grad()
    def step(self, factor: float) -> None:
        """At `factor` times the rate. It uses up the gradients."""
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters]
        adamw(
            self.parameters,
            gradients,
            self.means,
            self.mean_squares,
            [],
            self.steps,
            fused=self.fused,
            lr=factor * self.rate,
            beta1=self.momentum[0],
            beta2=self.momentum[1],
            eps=1e-8,
            weight_decay=self.decay,
            amsgrad=False,
            maximize=False,
        )
        for parameter in self.parameters:
            parameter.grad = None
