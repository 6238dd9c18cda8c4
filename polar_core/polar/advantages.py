"""What the critic knows of each action, in a form that can be stored and asked about any history."""

from dataclasses import dataclass

from polar_core.data import Floats, Histories
from polar_core.polar.policy import SoftmaxPolicy
from polar_core.storage import storable

__all__ = ["Advantages"]


@storable
@dataclass(frozen=True)
class Advantages:
    """A_k(h, a) = Q_k(h, a) - sum over a' of pi(a' | h) Q_k(h, a'), with the penalised Q of the last iteration."""

    policy: SoftmaxPolicy
    """pi. Q is projected on its basis."""
    coefficients: tuple[Floats, ...]
    """Per stage, shape (A, L)."""

    def __call__(self, histories: Histories) -> Floats:
        """Shape (n, A), in the reward's unit, for scaled histories. It covers the actions that are not open too."""
        q = self.policy.basis(histories) @ self.coefficients[histories.stage].T
        return q - (q * self.policy.probabilities(histories)).sum(axis=1, keepdims=True)
