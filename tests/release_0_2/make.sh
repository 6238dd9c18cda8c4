#!/bin/sh
# How stored/ was made, in an empty folder with its TOML files and release 0.2 installed. A record: do not run it again.
set -eu

python - <<'END'
import json
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import polar_sepsis as ps
from flows.cli.app import app
from pipeline import job
from pipeline.runs.folder import RunFolder
from pipeline.runs.runner import LocalRunner
from pipeline.settings import load_settings
from polar_core import storage
from polar_core.baselines import BASELINES, fit_baseline
from polar_core.polar.tree import PolarTree

LABELS = ["wait", "low", "high"]


def ends(n, first, rng):
    """Deaths, discharges and losses. The table closes an action, and the clinicians avoid one beyond a score."""
    rows = []
    for i in range(first, first + n):
        marker, sex = rng.normal(), rng.choice(["f", "m"])
        for stage in (1, 2, 3):
            lab = rng.normal()
            is_open = np.array([True, marker > -1, True])
            odds = np.exp([-0.5 * marker, 0, 0.5 * marker]) * is_open * [1, 1, marker + lab < 0.7]
            dose = rng.choice(3, p=odds / odds.sum())
            died = rng.random() < 1 / (1 + np.exp(3 - marker + 0.5 * dose))
            left, lost = rng.random() < 0.12 * (marker < 0), not died and rng.random() < 0.03
            reward = np.nan if lost else -12 * (4 - stage) if died else marker * dose - 0.3 * dose + rng.normal(0, 0.5)
            listed = "" if is_open.all() else "wait|high"
            rows.append([f"t{i}", stage, marker, lab, sex, LABELS[dose], dose, reward, listed, int(lost), 0])
            if died or left or lost:
                for row in rows[-stage:]:
                    row[-1] = int(died)
                break
            marker = 0.7 * marker - 0.3 * dose + rng.normal(0, 0.5)
    names = ["id", "stage", "marker", "lab", "sex", "action", "action_dose", "reward", "open", "lost", "died"]
    return pd.DataFrame(rows, columns=names).round(2)


def two_stages(states, n, first, rng):
    ids = {"id": np.repeat([f"t{first + i}" for i in range(n)], 2), "stage": [1, 2] * n}
    return pd.DataFrame(ids | states | {"action": rng.choice(["wait", "treat"], 2 * n)})


def repeats(n, first, rng):
    """Few states, each with an effect that no smooth term gives."""
    levels = rng.integers(4, size=(3, 2 * n))
    table = two_stages(dict(zip("abc", levels)), n, first, rng)
    effects = np.random.default_rng(1).normal(size=(4, 4, 4, 2))[(*levels, (table["action"] == "treat").astype(int))]
    return table.assign(reward=effects + rng.normal(0, 0.3, 2 * n)).round(2)


def wave(n, first, rng):
    """A reward that is a wave in two features."""
    x, y = rng.uniform(-1, 1, (2, 2 * n))
    table = two_stages({"x": x, "y": y}, n, first, rng)
    mean = np.sin(3 * x + 2 * y) * np.cos(2 * x - 3 * y) + 0.3 * x * (table["action"] == "treat")
    return table.assign(reward=mean + rng.normal(0, 0.03, 2 * n)).round(3)


rng = np.random.default_rng(0)
for name, make, n in [("ends", ends, 600), ("plain", ends, 150), ("repeats", repeats, 500), ("theory", wave, 500)]:
    policy = ps.fit(make(n, 0, rng), c=1, settings=f"{name}.toml")
    policy.save(f"{name}/policy")
    patients = make(60 if name == "ends" else 15, 1000, rng)
    patients.iloc[0, 2] = 40  # an unfamiliar history
    patients.to_csv(f"{name}/patients.csv", index=False)
    policy.recommend(f"{name}/patients.csv").to_parquet(f"{name}/recommendations.parquet")
    policy.explain(f"{name}/patients.csv").to_parquet(f"{name}/explanations.parquet")

# Six stages, so that the learners see a window of the history.
n, n_stages = 500, 6
states = rng.random((n_stages, n, 2)).astype(np.float32)
allowed = rng.random((n_stages, n, 3)) < [0.9, 0.9, 1]
actions = np.where(states.sum(axis=2) > 1.2, rng.integers(2, size=(n_stages, n)), rng.integers(3, size=(n_stages, n))).T
rewards = actions * np.sign(states[:, :, 0].T - 0.4) + rng.normal(0, 0.3, actions.shape)
lengths = np.minimum(rng.geometric(0.05, n), n_stages)
censored = rng.random(n) < 0.05
rewards[censored, lengths[censored] - 1] = 0
doses = (np.arange(3.0)[:, None],) * n_stages
data = ps.Trajectories(
    tuple(states), actions, rewards, doses, same_features=True, lengths=lengths, censored=censored, allowed=tuple(allowed)
)
policies = {name: fit_baseline(name, data, seed=0) for name in BASELINES} | {"polar_tree": PolarTree().fit(data, seed=0)}
shown = data.take(np.flatnonzero(lengths == n_stages)[:30])
answers = {"states": np.array(shown.states), "actions": shown.actions, "allowed": np.array(shown.allowed)}
for name, policy in policies.items():
    storage.save(policy, Path("learners", name))
    answers[name] = np.array([policy.probabilities(shown.histories(k)) for k in range(n_stages)], np.float32)
np.savez_compressed("learners/answers.npz", **answers)

# What `polar serve` does at each tick: a first run, and one after the table has grown.
table = wave(80, 0, rng)
for rows in (table[:120], table):
    rows.to_csv("scheduled.csv", index=False)
    folder = RunFolder(Path("schedule"))
    with folder.locked():
        job.run_on_schedule(LocalRunner(), folder, Path("scheduled.csv"), load_settings(Path("schedule.toml")))

commands = typer.main.get_command(app).commands
flags = {name: [o for p in c.params for o in p.opts if o.startswith("--")] for name, c in commands.items()}
Path("flags.json").write_text(json.dumps(flags) + "\n")
END

polar evaluate ends/patients.csv --policy ends/policy --out ends
head -31 scheduled.csv > schedule_patients.csv
polar recommend schedule/latest/policy schedule_patients.csv --out schedule_recommendations.parquet

polar synth --deaths --stays 60 --out hospital
polar synth --deaths --stays 30 --seed 1 --population second --out elsewhere
polar run hospital --test-on elsewhere --preset trial --splits 2 --workers 1 --config run.toml --out run
python -c "
import pandas as pd
rows = pd.read_parquet('run/cohort/trajectories.parquet')
rows[rows['id'].isin(rows['id'].unique()[:8])].to_csv('sepsis_patients.csv', index=False)"
polar recommend run/policy sepsis_patients.csv --out sepsis_recommendations.parquet
rm -r hospital elsewhere
rm -r run/.polar run/figures run/report.html
rm -r schedule/.polar schedule/latest schedule/runs/*/figures schedule/runs/*/report.html
