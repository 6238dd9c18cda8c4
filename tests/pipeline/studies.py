"""Made-up confounded studies whose best policy is known.

A study is a function of a decision rule, so the same patients can be treated by the clinicians, by the best policy or
by a fitted one. A rule gets the table so far, whose newest rows lack their action, and gives each patient's
probabilities. Each study returns its table and its patients' mean return.
"""

import numpy as np
import pandas as pd
from scipy.special import softmax

from pipeline import api


def clinicians(table, labels, habit, merit):
    return softmax(habit, axis=1)


def optimum(table, labels, habit, merit):
    return np.eye(len(labels))[merit.argmax(axis=1)]


def following(policy):
    def rule(table, labels, habit, merit):
        advice = api.recommend(policy, table)
        latest = advice[advice["stage"] == table["stage"].max()]
        return latest.pivot(index="id", columns="action", values="probability")[list(labels)].to_numpy()

    return rule


def _decide(rule, rows, labels, habit, merit, rng):
    probabilities = rule(pd.concat(rows), labels, np.column_stack(habit), np.column_stack(merit))
    chosen = (probabilities.cumsum(axis=1)[:, :-1] < rng.random((len(probabilities), 1))).sum(axis=1)
    rows[-1]["action"] = np.array(labels)[chosen]
    return chosen


def two_stage(rule, n, seed):
    """The outcome comes at the end: a prognosis that no treatment alters, less each decision's regret.

    So the best policy has no regret (Murphy 2003). At stage 2 it depends on the marker and on the first treatment.
    Clinicians give the harsher treatments to sicker patients, who do worse whatever they get.
    """
    rng = np.random.default_rng(seed)
    severity, flare, luck = rng.normal(size=(3, n))
    female, zero = rng.random(n) < 0.5, np.zeros(n)
    baseline = {"severity": severity, "sex": np.where(female, "female", "male"), "age": rng.normal(60, 12, n).round()}
    rows = [pd.DataFrame({"id": range(n), "stage": 1} | baseline)]
    merit_1 = [zero, 0.8 * severity - 0.2, 0.7 * female - 0.6 * severity - 0.3]
    first = _decide(rule, rows, ("drug", "surgery", "therapy"), [0.5 * severity, 0.8 * severity, zero], merit_1, rng)

    marker = 0.6 * severity - 0.5 * (first == 1) + 0.8 * flare
    rows.append(pd.DataFrame({"id": range(n), "stage": 2, "marker": marker}))
    merit_2 = [zero, 0.8 * marker + np.where(first == 0, 0.9, -0.6)]
    second = _decide(rule, rows, ("continue", "intensify"), [zero, 0.7 * marker], merit_2, rng)

    regret = sum(np.max(m, axis=0) - np.choose(chosen, m) for m, chosen in ((merit_1, first), (merit_2, second)))
    rows[-1]["reward"] = 10 - 1.5 * severity - flare - regret + 0.5 * luck
    return pd.concat(rows, ignore_index=True), rows[-1]["reward"].mean()


def five_stage(rule, n, seed):
    """A dose lowers the burden for the rest of the course, at a cost that depends on tolerance.

    All is linear, so dosing at stage k is best just when its effect, summed over the stages left, exceeds the cost.
    Early doses are worth more than they earn at once. Clinicians dose by burden, which does not bear on the choice.
    """
    rng = np.random.default_rng(seed)
    burden, tolerance = rng.normal(size=(2, n))
    rows, zero = [], np.zeros(n)
    for stage in range(1, 6):
        rows.append(pd.DataFrame({"id": range(n), "stage": stage, "burden": burden, "tolerance": tolerance}))
        cost = 1.0 - 0.8 * tolerance
        relief = 0.5 * sum(0.7**later for later in range(6 - stage))
        dosed = _decide(rule, rows, ("wait", "dose"), [zero, burden], [zero, relief - cost], rng)
        burden = 0.7 * burden - 0.5 * dosed + rng.normal(0, 0.6, n)
        tolerance = 0.6 * tolerance + rng.normal(0, 0.8, n)
        rows[-1]["reward"] = -burden - cost * dosed + rng.normal(0, 0.3, n)
    table = pd.concat(rows, ignore_index=True)
    return table, table["reward"].sum() / n
