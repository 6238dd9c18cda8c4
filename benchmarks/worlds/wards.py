"""Verdicts on ICU-Sepsis, Oberst's simulator, trials and the hospitals. Each run gives rows of `outcomes`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.hospital import hospital_table
from benchmarks.worlds import oberst
from benchmarks.worlds.icu_sepsis import IcuSepsis, state_of
from benchmarks.worlds.simulated import draw
from benchmarks.worlds.tabular import TabularPolicy
from pipeline.settings import load_settings
from pipeline.study import prepare_study, run_split
from pipeline.study.methods import Label
from pipeline.study.results import evaluation_tables
from pipeline.study.summary import verdict_tables
from pipeline.synthetic import Hospital
from pipeline.tables import TrajectoryTable
from pipeline.tables.schema import Schema, StageSchema, Variable
from polar_core.data import Floats, Histories, Trajectories
from polar_core.protocols import AnyPolicy, ask

_ICU = IcuSepsis()


def with_contrasts(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The rows of `outcomes`, and each contrast as the method "a - b"."""
    contrasts = tables["contrasts"]
    named = contrasts.assign(method=contrasts["method"] + " - " + contrasts["reference"], is_primary=True)
    return pd.concat([tables["outcomes"], named], ignore_index=True)


def judged(data: Trajectories, policies: Mapping[str, AnyPolicy], **settings: Any) -> dict[str, pd.DataFrame]:
    """The result tables of policies for raw histories."""
    variables = tuple(Variable(name=f"x{j}") for j in range(data.states[0].shape[1]))
    coordinates = data.action_coordinates[0].tolist()
    stage = StageSchema(variables=variables, actions=tuple(range(len(coordinates))), coordinates=coordinates)
    table = TrajectoryTable(data, np.arange(len(data)), Schema(stages=(stage,) * data.n_stages))
    asked = {
        Label(name): [ask(policy, data.histories(k)) for k in range(data.n_stages)] for name, policy in policies.items()
    }
    return evaluation_tables(table, asked, load_settings(overrides=settings))


def icu_sepsis(seed: int, *, stays: int, world: IcuSepsis = _ICU, **evaluation: Any) -> pd.DataFrame:
    """The clinicians' own policy, the best one, and mixtures of the two, on stays with their real exits."""
    usual = world.clinicians.table
    best = world.optimal.table
    shares = {"clinicians' own": 0, "a quarter the best": 0.25, "half the best": 0.5, "the best": 1}
    policies = {name: TabularPolicy(state_of, (1 - share) * usual + share * best) for name, share in shares.items()}
    rows = judged(world.sample(stays, seed), policies, seed=seed, evaluation=evaluation)["outcomes"]
    gains = {name: round(world.exact_value(policy) - world.clinician_value, 9) for name, policy in policies.items()}
    return rows.assign(true_difference=rows["method"].map(gains))


@dataclass(frozen=True)
class Overruling:
    """A modified policy that takes the action of `policy` with some `chance`, and else keeps the clinician's."""

    policy: TabularPolicy
    chance: float

    def modified_probabilities(self, histories: Histories) -> Floats:
        probabilities = self.policy.probabilities(histories)[:, None]
        return self.chance * probabilities + (1 - self.chance) * np.eye(oberst.N_ACTIONS)


def oberst_sontag(seed: int, *, stays: int, n_stages: int, **evaluation: Any) -> pd.DataFrame:
    """The best policy, two changes to usual care, and the clinicians' own probabilities."""
    world = oberst.Oberst(n_stages)
    uniform = TabularPolicy(oberst.state_of, np.full_like(world.optimal.table, 1 / oberst.N_ACTIONS))
    policies: dict[str, AnyPolicy] = {
        "the best": world.optimal,
        "half changed to the best": Overruling(world.optimal, 0.5),
        "a twentieth changed at random": Overruling(uniform, 0.05),
        "clinicians' own": world.clinicians,
    }
    tables = judged(world.sample(stays, seed), policies, seed=seed, reference="the best", evaluation=evaluation)
    gains = {name: round(world.exact_value(policy) - world.clinician_value, 9) for name, policy in policies.items()}
    gains |= {f"{name} - the best": gain - gains["the best"] for name, gain in gains.items()}
    rows = with_contrasts(tables)
    return rows.assign(true_difference=rows["method"].map(gains))


@dataclass(frozen=True)
class Always:
    action: int
    n_actions: int

    def probabilities(self, histories: Histories) -> Floats:
        return np.tile(np.eye(self.n_actions)[self.action], (len(histories), 1))


def trial(seed: int, *, chances: tuple[float, ...], patients: int = 1200) -> pd.DataFrame:
    """Always the first arm, which earns 0.3. It is judged with the true propensity, and without."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((patients, 3))
    arms = draw(np.tile(chances, (patients, 1)), rng.random(patients))[:, None]
    rewards = x[:, :1] + 0.3 * (arms == 0) + rng.standard_normal((patients, 1))
    data = Trajectories((x,), arms, rewards, (np.eye(len(chances)),))
    policy = Always(0, len(chances))
    known = judged(replace(data, propensities=np.array(chances)[arms]), {"known": policy}, seed=seed)["outcomes"]
    fitted = judged(data, {"fitted": policy}, seed=seed)["outcomes"]
    widths = [(rows["difference_high"] - rows["difference_low"]).to_numpy() for rows in (known, fitted)]
    known["width_over_fitted"] = widths[0] / np.where(widths[1] > 0, widths[1], np.nan)
    return pd.concat([known, fitted]).assign(true_difference=0.3 * (1 - chances[0]))


def hospital(seed: int, *, world: Hospital, stays: int, splits: int, preset: Any = None, **more: Any) -> pd.DataFrame:
    """A whole run with these settings. Only under a preset are the outcomes beyond the reward judged."""
    settings = load_settings(preset=preset, overrides={"seed": seed, **more})
    table = hospital_table(world, stays, seed, settings)
    study = prepare_study(table if preset else replace(table, extra_rewards={}), settings, hospital=world)
    return with_contrasts(verdict_tables(study, [run_split(study, split) for split in range(splits)]))
