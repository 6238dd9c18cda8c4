"""A study's finished splits, in their order."""

from collections.abc import Collection
from typing import TYPE_CHECKING

from ..settings import Settings
from .checkpoints import Checkpoints

if TYPE_CHECKING:
    from ..study import SplitResult, Study


def split_name(split: int) -> str:
    return f"split-{split}"


class FinishedSplits:
    """Splits 0, 1, ... up to the first that is missing, or to where the study stops.

    The rule of `--splits auto` is put to each such prefix in turn. So where it stops depends neither on the workers
    nor on how many splits an earlier run has left.
    """

    def __init__(self, checkpoints: Checkpoints, settings: Settings) -> None:
        self.results: list[SplitResult] = []
        self.expected = settings.most_splits
        """How many there will be in the end. Under `auto`, an estimate."""
        self._checkpoints = checkpoints
        self._settings = settings

    def __len__(self) -> int:
        return len(self.results)

    @property
    def complete(self) -> bool:
        return len(self) >= self.expected

    def advance(self, study: "Study", missing: Collection[str]) -> None:
        """Take in the splits that follow, of all but the `missing`."""
        from polar_core import storage

        from ..study.stopping import splits_needed

        while not self.complete and (name := split_name(len(self))) not in missing:
            self.results.append(storage.from_arrays(self._checkpoints.load(name)))
            if self._settings.splits == "auto":
                self.expected = min(splits_needed(study, self.results), self._settings.most_splits)
