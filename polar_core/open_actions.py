"""The one filter of the actions that a policy chooses from.

The table may close actions, which is binding. Then come preferences, such as that similar patients got the action.
"""

from typing import overload

import numpy as np

from polar_core.data import Bools

__all__ = ["narrowed"]


@overload
def narrowed(allowed: Bools, *preferred: Bools | None) -> Bools: ...
@overload
def narrowed(allowed: Bools | None, first: Bools, /, *preferred: Bools | None) -> Bools: ...
@overload
def narrowed(allowed: Bools | None, *preferred: Bools | None) -> Bools | None: ...
def narrowed(allowed: Bools | None, *preferred: Bools | None) -> Bools | None:
    """The `allowed` actions (n, A) that are `preferred` too. None stands for all actions.

    Preferences apply in turn. In a row where one would leave no action, it is passed over.

    >>> allowed = np.array([[True, True, False], [False, False, True]])
    >>> narrowed(allowed, np.array([True, False, False])).astype(int)
    array([[1, 0, 0],
           [0, 0, 1]])
    """
    for preference in preferred:
        if preference is None:
            continue
        before = np.True_ if allowed is None else allowed
        both = before & preference
        allowed = np.where(both.any(axis=-1, keepdims=True), both, before)
    return allowed
