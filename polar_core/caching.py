"""Fits that several learners need, and answers that several policies need, made once."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

from polar_core.data import Trajectories

F = TypeVar("F", bound=Callable[..., Any])

_answers: ContextVar[dict[Hashable, Any] | None] = ContextVar("answers", default=None)


def cached_per_data(fit: F) -> F:
    """Keep the results of `fit(data, ...)` for as long as that very `Trajectories` object lives.

    The other arguments must be hashable. A result must not refer to `data`, or neither would ever be freed.
    """
    results: WeakKeyDictionary[Trajectories, dict[Hashable, Any]] = WeakKeyDictionary()

    @wraps(fit)
    def cached(data: Trajectories, *arguments: Hashable, **options: Hashable) -> Any:
        known = results.setdefault(data, {})
        key = arguments, frozenset(options.items())
        if key not in known:
            known[key] = fit(data, *arguments, **options)
        return known[key]

    return cast(F, cached)


@contextmanager
def sharing_answers() -> Iterator[None]:
    """For asking many policies about the same histories. Nothing in the block may change an array in place."""
    token = _answers.set({})
    try:
        yield
    finally:
        _answers.reset(token)


def asked_once(method: F) -> F:
    """Within `sharing_answers`, a model works out its answer to one and the same argument once."""

    @wraps(method)
    def shared(model: object, argument: object) -> Any:
        answers = _answers.get()
        if answers is None:
            return method(model, argument)
        key = method, id(model), id(argument)
        if key not in answers:
            answers[key] = method(model, argument), model, argument  # kept alive, or their ids could be reused
        return answers[key][0]

    return cast(F, shared)
