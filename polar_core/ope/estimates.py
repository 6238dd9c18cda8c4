"""Estimates that carry their influences, so that differences, averages, subgroups and intervals follow from them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import stdtrit

from polar_core.data import Bools, Floats, Ints
from polar_core.storage import storable

__all__ = ["Estimates"]


@storable
@dataclass(frozen=True)
class Estimates:
    """Values with the influence of each independent unit, such as a patient, on each of them.

    >>> arms = Estimates.mean(np.array([[1.0, 2.0, 6.0], [0.0, 2.0, 4.0]])).labelled(arm=("drug", "placebo"))
    >>> float((arms.sel(arm="drug") - arms.sel(arm="placebo")).value)
    1.0
    """

    value: Floats
    """NaN marks an estimate that is undefined."""
    influence: Floats
    """The shape of `value`, then units: how far each unit moves the value. The squares add up to its variance."""
    axes: dict[str, tuple[Hashable, ...]] = field(default_factory=dict)
    """The name of each axis of `value`, in order, with its labels. Empty until `labelled`."""

    @classmethod
    def mean(cls, values: Floats) -> "Estimates":
        """The mean over the last axis."""
        centre = values.mean(axis=-1, keepdims=True)
        return cls(centre[..., 0], (values - centre) / max(values.shape[-1] - 1, 1))

    @classmethod
    def stack(cls, axis: str, parts: Mapping[str, "Estimates"]) -> "Estimates":
        """Estimates with the same axes, side by side along a new last one."""
        axes = next(iter(parts.values())).axes
        aligned = [part._lined_up(axes) for part in parts.values()]
        value = np.stack([part.value for part in aligned], axis=-1)
        influence = np.stack([part.influence for part in aligned], axis=-2)
        return cls(value, influence, {**axes, axis: tuple(parts)})

    @classmethod
    def average(cls, splits: Sequence["Estimates"]) -> "Estimates":
        """The mean over the splits in which each value is defined.

        Influences are averaged unit by unit, so splits that reuse the same people do not count as new evidence. If a
        split has a value but no finite influence, the mean has no interval either.
        """
        axes = splits[0].axes
        splits = [split._lined_up(axes) for split in splits]
        count = sum(np.isfinite(split.value).astype(int) for split in splits)
        value = sum(np.nan_to_num(split.value) for split in splits) / np.where(count, count, np.nan)
        total = sum(np.where(np.isfinite(s.value)[..., None], s.influence.astype(np.float64), 0) for s in splits)
        return cls(value, total / np.maximum(count, 1)[..., None], axes)

    def labelled(self, **axes: Sequence[Hashable]) -> "Estimates":
        """Name every axis, in order."""
        if tuple(map(len, axes.values())) != self.value.shape:
            raise ValueError(f"expected labels for the shape {self.value.shape}, got {tuple(map(len, axes.values()))}")
        return replace(self, axes={name: tuple(labels) for name, labels in axes.items()})

    def sel(self, **labels: Hashable) -> "Estimates":
        """The estimates at these labels, without their axes."""
        if unknown := labels.keys() - self.axes.keys():
            raise KeyError(f"expected some of the axes {list(self.axes)}, got {sorted(unknown)}")
        index = tuple(axis.index(labels[name]) if name in labels else slice(None) for name, axis in self.axes.items())
        axes = {name: axis for name, axis in self.axes.items() if name not in labels}
        return Estimates(np.asarray(self.value[index]), self.influence[index], axes)

    def __add__(self, other: "Estimates") -> "Estimates":
        """On the same units. Axes and labels are lined up by name, and one side may lack some of the other's axes."""
        if self.influence.shape[-1] != other.influence.shape[-1]:
            counts = f"{self.influence.shape[-1]} and {other.influence.shape[-1]}"
            raise ValueError(f"expected estimates on the same units, got {counts} units")
        if self.axes.keys() < other.axes.keys():
            return other + self
        other = other._lined_up(self.axes)
        return Estimates(self.value + other.value, self.influence + other.influence, self.axes)

    def _lined_up(self, axes: Mapping[str, tuple[Hashable, ...]]) -> "Estimates":
        """In the order of these axes and of their labels, ready to broadcast. Unlabelled ones go by position."""
        if not self.axes:
            return self
        if unknown := self.axes.keys() - axes.keys():
            raise ValueError(f"expected some of the axes {list(axes)}, got {sorted(unknown)}")
        value = self.value
        influence = self.influence
        for place, (name, labels) in enumerate(self.axes.items()):
            if labels == axes[name]:
                continue
            if len(labels) != len(axes[name]) or set(labels) != set(axes[name]) or len(set(labels)) < len(labels):
                raise ValueError(f"expected the labels {list(axes[name])} on the axis {name!r}, got {list(labels)}")
            positions = [labels.index(label) for label in axes[name]]
            value = value.take(positions, axis=place)
            influence = influence.take(positions, axis=place)
        order = [list(self.axes).index(name) for name in axes if name in self.axes]
        index = tuple(slice(None) if name in self.axes else None for name in axes)
        return Estimates(value.transpose(order)[index], influence.transpose(*order, -1)[index])

    def __neg__(self) -> "Estimates":
        return Estimates(-self.value, -self.influence, self.axes)

    def __sub__(self, other: "Estimates") -> "Estimates":
        """Paired, so that who happens to be in the data cancels."""
        return self + -other

    def clustered(self, clusters: Ints, n_clusters: int) -> "Estimates":
        """With the influences summed within clusters, which are then the independent units."""
        n = len(clusters)
        members = csr_array((np.ones(n), (clusters, np.arange(n))), shape=(n_clusters, n))
        summed = (members @ self.influence.reshape(-1, n).T).T.reshape(*self.value.shape, n_clusters)
        return replace(self, influence=summed)

    def subgroup(self, members: Bools) -> "Estimates":
        """For estimates that are means over the units: the same means over `members` alone."""
        within = Estimates.mean(self.value[..., None] + max(len(members) - 1, 1) * self.influence[..., members])
        influence = np.zeros_like(self.influence)
        influence[..., members] = within.influence
        return Estimates(within.value, influence, self.axes)

    def interval(self, confidence: float = 0.95) -> tuple[Floats, Floats]:
        """Student's interval, as its lower and upper limits.

        The degrees of freedom are Satterthwaite's, with one for each squared influence: a variance that rests on three
        patients gets about three.
        """
        size = np.abs(self.influence).max(axis=-1, keepdims=True)
        squares = np.square(self.influence / np.where(size > 0, size, 1))
        total = squares.sum(axis=-1)
        freedom = np.maximum(total**2 / np.maximum(np.square(squares).sum(axis=-1), 1), 1)
        half_width = stdtrit(freedom, (1 + confidence) / 2) * size[..., 0] * np.sqrt(total)
        return self.value - half_width, self.value + half_width
