"""Which policies are compared with each other."""

import difflib
from collections.abc import Iterable, Sequence
from itertools import combinations

from ..domain import Trial
from ..errors import InputError
from .methods import Label

_DEFAULT_REFERENCE = Label("polar_cv")


def compared_pairs(
    labels: Sequence[Label], reference: Sequence[str], trial: Trial | None = None
) -> list[tuple[Label, Label]]:
    """Each policy with each of its references. Without any, that is `polar_cv`, or else each later policy.

    The two rules that stand for the arms of a `trial` are always compared.

    >>> [(a.method, b.method) for a, b in compared_pairs([Label("a"), Label("b"), Label("c")], ())]
    [('a', 'b'), ('a', 'c'), ('b', 'c')]
    """
    if not reference and _DEFAULT_REFERENCE not in labels:
        pairs = list(combinations(labels, 2))
    else:
        references = [label for label in labels if label.method in (reference or [_DEFAULT_REFERENCE.method])]
        pairs = [(label, other) for other in references for label in labels if label != other]
    if trial and {Label(trial.policy), Label(trial.reference)} <= set(labels):
        pairs.append((Label(trial.policy), Label(trial.reference)))
    return list(dict.fromkeys(pairs))


def check_reference(labels: Iterable[Label], reference: Sequence[str]) -> None:
    """Refuse a reference that is none of the policies, before any work is done."""
    names = [*dict.fromkeys(label.method for label in labels), "clinician"]
    for name in reference:
        if name not in names:
            close = difflib.get_close_matches(name, names, n=1)
            cure = f"Did you mean {close[0]!r}?" if close else f"Give one of {', '.join(map(repr, names))}."
            raise InputError(f"the setting `reference` names {name!r}, which is none of the policies judged. {cure}")
