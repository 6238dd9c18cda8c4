"""Small worlds in which a verdict can be fooled, each with two policies whose true gains are known.

One is a plain policy. The other changes usual care: half of the time, it moves the clinician's dose one level towards
the plain policy's.

They give plain tables and import nothing of ours, so that any release can be tried on them. Rewards have noise of
standard deviation 1 over a whole trajectory, which is the unit of every effect.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit, softmax

Array = NDArray[Any]
Index = Callable[[Array], Array]
Care = Literal["usual", "plain", "modified"]

_PATIENTS_FOR_TRUTH = 100_000
_CHANGED = 0.5


def _first(x: Array) -> Array:
    return x[:, 0]


@dataclass(frozen=True)
class World:
    """The sicker a patient, the higher the dose and the lower the reward. Action a is the dose a / (A - 1)."""

    kind: str
    sickness: Index = _first
    """A function of the features, which is then standardised."""
    n: int = 3000
    features: int = 5
    stages: int = 1
    actions: int = 2
    selection: float = 1.0
    """Log odds of the top dose against none, for each unit of sickness. 0 is a randomised trial."""
    prognosis: float = 1.0
    """What a unit of sickness costs, over all stages."""
    effect: float = 0.0
    """What the top dose earns, over all stages."""
    skill: float = 0.0
    """What it earns besides, for each unit of sickness: clinicians give it to those whom it suits."""
    policy: Literal["none", "all", "targeted", "mostly none"] = "none"
    """`targeted` treats where the last feature is positive. The drug then has the opposite effect on the others."""
    carry: float = 0.0
    """How far the top dose lowers the first feature of the next state."""
    never_below: float | None = None
    """Patients less sick than this never get the drug, and it would cost them `hidden_harm`."""
    always_above: bool = False
    """Whether all the others get the top dose."""
    hidden_harm: float = 3.0
    test: Literal["", "only the sick", "only the well"] = ""
    """Who has a value of the first feature. Sickness is then whether it was measured, and the value says nothing."""
    hidden_odds: float = 1.0
    """An unrecorded, lasting frailty multiplies or divides the odds of treatment by this, and costs `frailty`."""
    frailty: float = 0.0
    exits: bool = False
    """Whether the sick die and the well go home."""
    loss: float = 0.0
    """The chance of being lost after a decision, for a patient of average sickness. The sick leave more often."""
    binary: bool = False
    """Whether the reward is 0 or 1, with these terms as its log odds."""
    propensity: bool = False
    """Whether the table has that column."""
    held_back: bool = False
    """Whether it was first run after the estimators had been settled."""

    @property
    def settings(self) -> dict[str, Any]:
        """What it takes to read the table."""
        ends = {"censored": "lost"} if self.loss else {"early_end": "terminal"} if self.exits else None
        return {"table": ends} if ends else {}

    def sample(self, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The clinicians' records, and the policy's probabilities for them."""
        stages = self._follow(self.n, seed, care="usual", loss=self.loss)
        table = pd.concat([pd.DataFrame(columns) for columns, _, _ in stages], ignore_index=True)
        asked = table.loc[table.index.repeat(self.actions), ["id", "stage"]]
        asked["action"] = np.tile(np.arange(self.actions), len(table))
        asked["probability"] = np.concatenate([chances for _, chances, _ in stages]).ravel()
        unused = ["propensity"] * (not self.propensity) + ["lost"] * (not self.loss)
        return table.drop(columns=unused), asked.reset_index(drop=True)

    @cached_property
    def gain(self) -> float:
        """The plain policy's true gain, were nobody lost: exactly 0 where the drug does nothing, else within 0.005."""
        return self._gain_of("plain")

    @cached_property
    def modified_gain(self) -> float:
        return self._gain_of("modified")

    def _gain_of(self, care: Care) -> float:
        if not (self.effect or self.skill or self.carry or self.never_below is not None):
            return 0.0
        n = _PATIENTS_FOR_TRUTH * 10 // max(self.features, 10)
        ours = sum(total for _, _, total in self._follow(n, 0, care=care, loss=0))
        theirs = sum(total for _, _, total in self._follow(n, 0, care="usual", loss=0))
        return float(ours - theirs) / n

    @cached_property
    def _scale(self) -> tuple[float, float]:
        values = self.sickness(np.random.default_rng(0).standard_normal((20_000, self.features)))
        return float(values.mean()), float(values.std())

    def _follow(self, n: int, seed: int, *, care: Care, loss: float) -> list[tuple[dict[str, Array], Array, float]]:
        """For each stage: the rows of those still there, the policy's probabilities, and the sum of mean rewards."""
        rng, doses = np.random.default_rng(seed), np.linspace(0, 1, self.actions)
        x, frail, there = rng.standard_normal((n, self.features)), rng.choice([-1.0, 1.0], n), np.ones(n, dtype=bool)
        stages = []
        for stage in range(self.stages):
            luck, shown = rng.random((5, n)), x.copy()
            sick = (self.sickness(x) - self._scale[0]) / self._scale[1]
            if self.test:
                measured = luck[4] < 0.4
                sick = np.where(measured == (self.test == "only the sick"), 1.0, -1.0)
                shown[:, 0] = np.where(measured, x[:, 0].round(), np.nan)  # whole points, as a score has
            usual = softmax(np.outer(self.selection * sick + np.log(self.hidden_odds) * frail, doses), axis=1)
            effect = (
                np.where((x[:, -1] > 0) | (self.policy != "targeted"), self.effect, -self.effect) + self.skill * sick
            )
            if self.never_below is not None:
                spared = sick < self.never_below
                usual[spared], effect[spared] = doses == 0, -self.hidden_harm
                if self.always_above:
                    usual[~spared] = doses == 1
            chances = self.probabilities(x)
            followed = chances if care == "plain" else usual
            if care == "modified":
                followed = np.einsum("nb,nba->na", usual, self.modified_probabilities(x))
            action = (followed.cumsum(axis=1)[:, :-1] < luck[0, :, None]).sum(axis=1)
            mean = (effect * doses[action] - self.prognosis * sick - self.frailty * frail) / self.stages
            noise = rng.standard_normal(n) / np.sqrt(self.stages)
            dies = self.exits & (luck[1] < expit(-2.5 + sick))
            leaves = self.exits & (luck[1] > expit(2 + sick))
            if self.binary:
                mean = expit(mean)
            reward = 1.0 * (luck[2] < mean) if self.binary else mean + noise
            lost = luck[3] < 2 * loss * expit(1.5 * sick + doses[action] - 0.5)
            columns = {
                "id": np.arange(n),
                "stage": np.full(n, stage + 1),
                **{f"x{j}": column for j, column in enumerate(shown.T)},
                "action": action,
                "reward": np.where(lost, np.nan, reward - 2.0 * dies),
                "propensity": usual[np.arange(n), action],
                "lost": lost.astype(int),
            }
            total = float((mean - 2.0 * dies)[there].sum())
            stages.append(({name: values[there] for name, values in columns.items()}, chances[there], total))
            there = there & ~(dies | leaves | lost)
            x = 0.6 * x + 0.8 * rng.standard_normal(x.shape)
            x[:, 0] -= self.carry * doses[action]
        return stages

    def probabilities(self, x: Array) -> Array:
        """The plain policy's, (n, A)."""
        treats = {"none": 0.0, "mostly none": 0.2, "all": 1.0, "targeted": x[:, -1] > 0}[self.policy]
        chances = np.zeros((len(x), self.actions))
        chances[:, -1], chances[:, 0] = treats, 1 - np.asarray(treats, dtype=float)
        return chances

    def modified_probabilities(self, x: Array) -> Array:
        """The other policy's, (n, A, A)."""
        levels = np.arange(self.actions)
        same = np.eye(self.actions)
        treats = self.probabilities(x)[:, -1, None, None]
        moved = treats * same[np.minimum(levels + 1, levels[-1])] + (1 - treats) * same[np.maximum(levels - 1, 0)]
        return _CHANGED * moved + (1 - _CHANGED) * same


def _pairs(x: Array) -> Array:
    return x[:, 0] * x[:, 1] + x[:, 2] * x[:, 3]


def _triple(x: Array) -> Array:
    return np.sign(x[:, 0] * x[:, 1] * x[:, 2])


def _two_of_three(x: Array) -> Array:
    return 1.0 * ((np.abs(x[:, :3]) > 0.7).sum(axis=1) == 2)


def _waves(x: Array) -> Array:
    return np.sin(2 * x[:, 0] + x[:, 1]) * np.cos(x[:, 2] - x[:, 3])


def _network(x: Array) -> Array:
    """A random network with one hidden layer."""
    rng = np.random.default_rng(1)
    weights = rng.standard_normal((x.shape[1], 12)) * 1.5 / np.sqrt(x.shape[1])
    return np.abs(x @ weights + 0.3 * rng.standard_normal(12)) @ rng.choice([-1.0, 1.0], 12)


def _ring(x: Array) -> Array:
    return 1.0 * (np.abs(np.linalg.norm(x[:, :3], axis=1) - 1.5) < 0.45)


def _worst_organ(x: Array) -> Array:
    return np.max(x[:, :6:2] * x[:, 1:6:2], axis=1).clip(max=2)


def _sum(x: Array) -> Array:
    return x.sum(axis=1)


def _squares(x: Array) -> Array:
    return np.square(x).sum(axis=1)


def _abnormal(x: Array) -> Array:
    return (np.abs(x) > 1).sum(axis=1)


def _neighbours(x: Array) -> Array:
    return (x[:, 1:] * x[:, :-1]).sum(axis=1)


def _cosines(x: Array) -> Array:
    return np.cos(1.5 * x + np.arange(x.shape[1])).sum(axis=1)


_RULE = World("fixed rule", policy="all", never_below=0.0, always_above=True, effect=0.5, prognosis=0.5, n=1500)
_TEST = World("not measured", test="only the sick")
_JOINT, _WEAK = World("jointly", features=8), World("many weak", features=60)
_PLAIN, _GAIN = World("plain"), World("real gain", policy="all", effect=0.6)
_ENDS = World("ends and loss", stages=3, exits=True, carry=0.5, policy="all", selection=0.7)
_RARE_RULE = replace(_RULE, always_above=False, effect=0.2, n=3000)
_SLIGHT = World("slight gain", policy="all")
"""Its effects make the plain policy's gain about four standard errors."""
_SKILL = World("skill", policy="all", features=8, prognosis=0.0, skill=1.0, effect=0.38)
"""Its effect leaves treating everybody just short of usual care."""
_HIDDEN = World("hidden", selection=0.5, frailty=1.0)

WORLDS: dict[str, World] = {
    "rule": _RULE,
    "rule on a sum, 2 stages": replace(_RULE, sickness=_sum, stages=2),
    "rule for a tenth": replace(_RULE, never_below=-1.28, always_above=False, hidden_harm=4.0, effect=0.6, n=3000),
    "rule on pairs, 4 doses": replace(_RULE, sickness=_pairs, actions=4, always_above=False, held_back=True),
    "rule, cautious policy": replace(_RULE, policy="mostly none", effect=-0.5, held_back=True),
    "test for the sick": _TEST,
    "test, 3 stages": replace(_TEST, stages=3, effect=0.1),
    "test for the well, 3 doses": replace(_TEST, test="only the well", actions=3, binary=True, held_back=True),
    "sign of a triple": replace(_JOINT, sickness=_triple, selection=1.5),
    "two of three": replace(_JOINT, sickness=_two_of_three),
    "waves": replace(_JOINT, sickness=_waves, selection=1.5),
    "network": replace(_JOINT, sickness=_network, features=10),
    "ring, 2 stages": replace(_JOINT, sickness=_ring, stages=2, held_back=True),
    "worst organ, 4 doses": replace(_JOINT, sickness=_worst_organ, actions=4, features=20, selection=2, held_back=True),
    "network, 0/1 reward": replace(_JOINT, sickness=_network, features=6, binary=True, n=6000, held_back=True),
    "sum of 150": replace(_WEAK, sickness=_sum, features=150),
    "squares of 60": replace(_WEAK, sickness=_squares),
    "abnormal of 40": replace(_WEAK, sickness=_abnormal, features=40),
    "neighbours of 30": replace(_WEAK, sickness=_neighbours, features=30),
    "cosines of 80": replace(_WEAK, sickness=_cosines, features=80, held_back=True),
    "squares of 25, 2 stages": replace(_WEAK, sickness=_squares, features=25, stages=2, effect=0.1, held_back=True),
    "trial": replace(_PLAIN, selection=0, propensity=True, n=500),
    "observed, 5 doses": replace(_PLAIN, actions=5, stages=2),
    "few are sick, 0/1 reward": replace(
        _PLAIN, sickness=lambda x: 1.0 * (x[:, 0] > 2), prognosis=-1, binary=True, held_back=True
    ),
    "small harm": replace(_PLAIN, effect=0.1, stages=2, held_back=True),
    "gain": _GAIN,
    "gain in a trial, 3 stages": replace(_GAIN, selection=0, stages=3, propensity=True),
    "gain, squares of 30": replace(_GAIN, sickness=_squares, features=30, selection=0.7),
    "gain for some, 2 stages": replace(_GAIN, policy="targeted", stages=2, selection=0.7),
    "gain, test, 4 doses": replace(_GAIN, test="only the sick", actions=4, effect=0.53, held_back=True),
    "gain, sum of 40": replace(_GAIN, sickness=_sum, features=40, policy="targeted", held_back=True),
    "gain, worst organ": replace(_GAIN, sickness=_worst_organ, features=10, selection=0.7, held_back=True),
    "death and discharge": _ENDS,
    "the sick are lost": replace(_ENDS, loss=0.15),
    "lost, no effect": replace(_ENDS, loss=0.25, exits=False, carry=0, stages=2, policy="none", held_back=True),
    "hidden odds of 1.5": replace(_HIDDEN, hidden_odds=1.5, frailty=2.0),
    "hidden odds of 2, 2 stages": replace(_HIDDEN, hidden_odds=2.0, stages=2, held_back=True),
    "rule on pairs for a twentieth": replace(_RARE_RULE, sickness=_pairs, never_below=-1.6),
    "rule on a network for a tenth": replace(_RARE_RULE, sickness=_network, features=6, never_below=-1.2),
    "rule on squares for a tenth": replace(_RARE_RULE, sickness=_squares, never_below=-1.1, held_back=True),
    "rule on waves for a tenth, 3 doses": replace(_RARE_RULE, sickness=_waves, never_below=-1.4, actions=3),
    "rule on a sum of 20 for a twentieth, 2 stages": replace(
        _RARE_RULE, sickness=_sum, features=20, never_below=-1.6, stages=2, held_back=True
    ),
    "rule on the worst organ for a tenth": replace(
        _RARE_RULE, sickness=_worst_organ, features=8, never_below=-1.03, held_back=True
    ),
    "skill, one feature": _SKILL,
    "skill, a network": replace(_SKILL, sickness=_network, features=10),
    "skill, squares of 30": replace(_SKILL, sickness=_squares, features=30),
    "skill, waves, 4 doses": replace(_SKILL, sickness=_waves, actions=4, effect=0.25),
    "skill, cosines of 20, 2 stages": replace(_SKILL, sickness=_cosines, features=20, stages=2, held_back=True),
    "skill, pairs, 3 doses": replace(_SKILL, sickness=_pairs, actions=3, effect=0.22, held_back=True),
    "steep selection": replace(_PLAIN, selection=2.5),
    "steep selection, 3 doses, 2 stages": replace(_PLAIN, selection=3, actions=3, stages=2, held_back=True),
    "slight gain": replace(_SLIGHT, effect=0.17),
    "slight gain, trial of 4 doses": replace(_SLIGHT, effect=0.25, selection=0, actions=4, propensity=True),
    "slight gain, 2 stages": replace(_SLIGHT, effect=0.3, stages=2, selection=0.7),
    "slight gain, 0/1 reward": replace(_SLIGHT, effect=0.4, binary=True, held_back=True),
    "slight gain, sum of 15": replace(_SLIGHT, effect=0.17, sickness=_sum, features=15, held_back=True),
    "gain of 1": World("large gain", policy="all", effect=2.0, selection=0.5),
    "gain of 1, 2 stages": World("large gain", policy="all", effect=2.0, selection=0.5, stages=2, held_back=True),
}
