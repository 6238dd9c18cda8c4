"""The primary estimate of a difference between two policies, with its sampling error and the bounds on its bias.

A gain is the difference from usual care. `intervals.py` makes the interval from these three:

    s             the root of the sum of the squared influences, and never less than the weights alone imply
    B_models      |D| * max(2, 4 D / D_whole), where D is how far the gain moved between models of a quarter of the
                  patients and of all, and D_whole how far from linear models; plus |D_skill|, the same for the
                  clinicians' skill in suiting the action to the patient
    B_positivity  sum over stages of (the share of patients who get an unsupported action) * (what that action may do)

Both bounds have a value for each side of the estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from polar_core.data import Bools, Floats, Ints
from polar_core.ope.estimates import Estimates
from polar_core.ope.intervals import Margins
from polar_core.ope.overlap import Overlap
from polar_core.storage import storable

LEAST_CONFOUNDING_FACTOR = 2.0
MOST_CONFOUNDING_FACTOR = 4.0
"""The confounding that is left, at most, for each unit that the last three quarters of the data uncovered. It is most
where the first quarter uncovered nothing. Both were tuned on the development worlds of benchmarks/verdicts.py."""
SKILL_FACTOR = 1.0
"""The same for the clinicians' skill. It is less, since `skill.py` ignores what the Q models learn of it."""
OVERSHOOT_FACTOR = 0.5
"""The same for the other side, where the models would have removed more confounding than there was. A judgement."""


class Contributions(NamedTuple):
    """Each trajectory's part in C differences on one outcome. Arrays have shape (C, n) unless they say otherwise."""

    gain: Estimates
    """Of the shape (C,), with an influence for each trajectory."""
    uncorrected: Floats
    """Its further influence through the Q models, where the weights do not balance their terms."""
    noise: Floats
    """The variance that its weights would bring, if all outcomes were equally uncertain."""
    uncovered: Floats
    """Shape (C, 3, n): its means are D, D_whole and D_skill."""
    differs: Bools
    """Whether either policy changes any of its decisions."""
    unsupported_effects: Floats
    """Shape (C, 2, 2, K): how far an unsupported action may lower the difference, and how far raise it; each for an
    action of the policy, and of the reference."""

    def take(self, compared: slice) -> "Contributions":
        gain = Estimates(self.gain.value[compared], self.gain.influence[compared])
        return Contributions(gain, *(array[compared] for array in self[1:]))  # type: ignore[arg-type]


class Sets(NamedTuple):
    """S sets of patients, and the units within which their influences are summed."""

    members: Bools
    """Shape (S, n)."""
    weights: Floats
    """Shape (n,): the sampling weights."""
    clusters: Ints
    n_clusters: int
    widening: float = 1.0
    """That of `Sample`."""


@storable
@dataclass(frozen=True)
class Assessment:
    """Arrays have the shape (..., comparisons, sets), and some then more axes."""

    gain: Estimates
    uncovered: Floats
    """Then (3,): D, D_whole and D_skill."""
    unsupported_bias: Floats
    """Then (2,): how far the unsupported actions could lower the gain, and how far raise it."""
    unsupported_share: Floats
    unsupported_patients: Floats
    ess: Floats
    """These three are those of `Overlap`."""

    @classmethod
    def of(cls, parts: Contributions, overlap: Overlap, sets: Sets) -> "Assessment":
        inside = sets.members.T.astype(np.float64)
        means = inside / (sets.weights @ inside).clip(1e-300)
        gain = _within(parts.gain, sets)

        # A few heavy weights may by luck all have met the expected outcome, as when deaths are rare.
        least_error = np.sqrt(parts.noise @ np.square(means))
        for_luck = _ratio(least_error, np.linalg.norm(gain.influence, axis=-1))
        with_models = np.linalg.norm(parts.gain.influence + parts.uncorrected, axis=-1)
        for_models = _ratio(with_models, np.linalg.norm(parts.gain.influence, axis=-1))
        widening = np.maximum(for_luck, for_models[:, None]).clip(1) * sets.widening

        # Where no decision is changed the gain is 0, whatever the rounding and the scaling of the weights.
        differs = parts.differs @ inside > 0
        value = np.where(differs | np.isnan(gain.value), gain.value, 0)
        influence = gain.influence * (widening * differs)[..., None]
        return cls(
            gain=Estimates(value, influence.astype(np.float32)),
            uncovered=((parts.uncovered * sets.weights) @ means).transpose(0, 2, 1),
            unsupported_bias=np.einsum("cspk,cdpk->csd", overlap.unsupported_patients, parts.unsupported_effects),
            unsupported_share=overlap.unsupported_share,
            unsupported_patients=overlap.unsupported_patients,
            ess=overlap.ess,
        )

    @classmethod
    def stack(cls, parts: Sequence["Assessment"]) -> "Assessment":
        """Along a new first axis, such as the outcomes."""
        values = np.array([part.gain.value for part in parts])
        influences = np.array([part.gain.influence for part in parts])
        return cls(Estimates(values, influences), *(np.array(arrays) for arrays in _beside_the_gain(parts)))

    @classmethod
    def average(cls, splits: Sequence["Assessment"]) -> "Assessment":
        """Over splits that reuse the same patients.

        A policy that is learned anew in each split depends on the patients whom other splits evaluate. That can double
        the variance which the influences show, but not raise it above half that of a single split.
        """
        gain = Estimates.average([split.gain for split in splits])
        variance = np.square(gain.influence).sum(axis=-1)
        single_variances = [np.square(split.gain.influence, dtype=np.float64).sum(axis=-1) for split in splits]
        count = np.isfinite(single_variances).sum(axis=0).clip(1)
        single_variance = np.nansum(single_variances, axis=0) / count
        factor = _ratio(single_variance / 2, variance).clip(1, 2)
        gain = replace(gain, influence=gain.influence * np.sqrt(factor)[..., None])
        return cls(gain, *(np.mean(arrays, axis=0) for arrays in _beside_the_gain(splits)))

    def at(self, *index: int) -> "Assessment":
        """That of one outcome, comparison or set."""
        gain = Estimates(np.asarray(self.gain.value[index]), self.gain.influence[index])
        return Assessment(gain, *(np.asarray(arrays[0][index]) for arrays in _beside_the_gain([self])))

    @property
    def models_bias(self) -> Floats:
        """Then (2,): how far the confounding that is left could put the truth below the estimate, and above it."""
        recent, whole, skill = np.moveaxis(self.uncovered, -1, 0)
        recent_share = _ratio(np.abs(recent), np.maximum(np.sign(recent) * whole, np.abs(recent)))
        factor = np.maximum(LEAST_CONFOUNDING_FACTOR, MOST_CONFOUNDING_FACTOR * recent_share)
        return _bounds(recent, factor) + _bounds(skill, np.array(SKILL_FACTOR))

    def margins(self, confidence: float) -> Margins:
        """Then (2,): those below the estimate, and those above."""
        sampling = self.gain.interval(confidence)[1] - self.gain.value
        on_both_sides = np.stack([sampling, sampling], axis=-1)
        return Margins.of(on_both_sides, self.models_bias, self.unsupported_bias, confidence)


def _bounds(uncovered: Floats, factor: Floats) -> Floats:
    """Then (2,): below the estimate, and above. The factor holds on the side that the estimate came from."""
    too_high = np.stack([uncovered, -uncovered], axis=-1)
    return np.maximum(factor[..., None] * too_high, -OVERSHOOT_FACTOR * too_high)


def _beside_the_gain(parts: Sequence[Assessment]) -> list[list[Any]]:
    return [[getattr(part, field.name) for part in parts] for field in fields(Assessment)[1:]]


def _ratio(values: Floats, to: Floats) -> Floats:
    return values / np.where(to > 0, to, np.inf)


def _within(gain: Estimates, sets: Sets) -> Estimates:
    """`Estimates.subgroup` for every set at once, with the influences summed within clusters."""
    n_sets, n = sets.members.shape
    set_places, rows = np.nonzero(sets.members)
    cell_places = set_places * sets.n_clusters + sets.clusters[rows]
    cells = csr_array((np.ones(len(rows)), (cell_places, rows)), shape=(n_sets * sets.n_clusters, n))
    cell_shares = (cells @ sets.weights).reshape(n_sets, sets.n_clusters) / n
    cell_influences = (cells @ gain.influence.T).T.reshape(len(gain.value), n_sets, sets.n_clusters)

    counts = sets.members.sum(axis=1)
    set_shares = np.where(counts > 1, cell_shares.sum(axis=1), np.nan)
    shift = cell_influences.sum(axis=-1) / set_shares
    jackknife = (1 - 1 / max(n, 2)) / (1 - 1 / counts.clip(2))
    influence = (cell_influences - shift[..., None] * cell_shares) * (jackknife / set_shares)[:, None]

    # The jackknife's influences do not add up to 0. The heavy rows cause that surplus, so their sets give it back.
    squares = np.square(gain.influence)
    blame = _ratio(squares @ sets.members.T, squares.sum(axis=-1, keepdims=True))
    surplus = gain.influence.sum(axis=-1, keepdims=True) * blame / set_shares
    # Where one unit has all the weight there is no influence, but all patients together still have their value.
    offset = np.where(counts == n, 0, (shift - surplus) * (1 - 1 / max(n, 2)))
    return Estimates(gain.value[:, None] + offset, influence)
