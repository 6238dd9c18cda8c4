"""Users' scikit-learn models as nuisance models. Every fit gets a clone, so the user's object is never changed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polar_core.data import Bools, Floats, Ints
from polar_core.errors import InputError
from polar_core.protocols import checked_probabilities, require_methods

__all__ = ["NuisanceModels"]

_COPIES = 4
"""Of a row of average weight, for a model that takes no weights. More would be more exact, and slower."""


@dataclass(frozen=True)
class NuisanceModels:
    """A classifier of the clinicians' actions and a regressor of what follows. None stands for our own."""

    behaviour: Any = None
    q: Any = None

    def __post_init__(self) -> None:
        if self.behaviour is not None:
            cure = "Give a scikit-learn classifier that gives probabilities, such as LogisticRegression()."
            require_methods(self.behaviour, "behaviour_model", "fit", "predict_proba", cure=cure)
        if self.q is not None:
            cure = "Give a scikit-learn regressor, such as Ridge()."
            require_methods(self.q, "q_model", "fit", "predict", cure=cure)
            if hasattr(self.q, "predict_proba"):
                raise InputError(f"q_model ({type(self.q).__name__}) is a classifier. {cure}")


def _fitted(model: Any, x: Floats, y: Floats | Ints, weights: Floats | None, seed: int) -> Any:
    """A clone whose unset random states follow `seed`, so that a run can be repeated."""
    from sklearn.base import clone
    from sklearn.utils.validation import has_fit_parameter

    model = clone(model, safe=False)
    if hasattr(model, "get_params"):
        unset = [name for name, value in model.get_params().items() if name.endswith("random_state") and value is None]
        model.set_params(**dict.fromkeys(unset, seed))
    if weights is None or not np.ptp(weights):
        model.fit(x, y)
    elif has_fit_parameter(model, "sample_weight"):
        model.fit(x, y, sample_weight=weights)
    else:
        # Such as a Pipeline. Each row is repeated in proportion to its weight, and at least once, so no label is lost.
        copies = np.ceil(_COPIES * weights / weights.mean()).astype(int)
        model.fit(np.repeat(x, copies, axis=0), np.repeat(y, copies))
    return model


def classify_actions(
    classifier: Any, x: Floats, actions: Ints, n_actions: int, train: Bools, seed: int, weights: Floats | None = None
) -> Floats:
    """Fit a clone to the rows `train`, and give the probability of each action for the other rows."""
    counts = np.bincount(actions[train], minlength=n_actions)
    n_scored = int(np.count_nonzero(~train))
    x = x.astype(np.float64) if x.shape[1] else np.zeros((len(x), 1))  # scikit-learn refuses a matrix without columns
    result = np.tile(1.0 * (counts > 0), (n_scored, 1))
    # Some classifiers, such as XGBoost's, refuse labels with gaps.
    seen, labels = np.unique(actions[train], return_inverse=True)
    if len(seen) > 1:
        model = _fitted(classifier, x[train], labels, None if weights is None else weights[train], seed)
        answer = model.predict_proba(x[~train])
        result[:, seen] = checked_probabilities(answer, (n_scored, len(seen)), "behaviour_model")
    # Half a row more for each action, since a probability of 0 for an action taken makes an infinite weight.
    return (counts.sum() * result + 0.5) / (counts + 0.5).sum()


def regress_actions(
    regressor: Any,
    x: Floats,
    table: Floats,
    actions: Ints,
    target: Floats,
    train: Ints,
    scored: slice,
    weights: Floats | None = None,
) -> Floats:
    """Fit a clone to the rows `train` of (history, action), and predict every action for the rows `scored`."""
    inputs = np.hstack([x[train], table[actions[train]]], dtype=np.float64)
    model = _fitted(regressor, inputs, target[train], None if weights is None else weights[train], 0)
    histories = x[scored]
    columns = []
    for action in table:
        inputs = np.hstack([histories, np.tile(action, (len(histories), 1))], dtype=np.float64)
        answer = np.asarray(model.predict(inputs), dtype=float)
        if answer.size != len(histories) or not np.isfinite(answer).all():
            raise InputError("q_model must predict one finite number for each row, and did not. Check its `predict`.")
        columns.append(answer.ravel())
    return np.column_stack(columns)
