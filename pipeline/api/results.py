"""What `evaluate` and `study` return."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from html import escape
from pathlib import Path

import pandas as pd

_VERDICT_COLUMNS = ["method", "c", "verdict", "reason", "difference", "difference_low", "difference_high"]


@dataclass(frozen=True, repr=False)
class Result:
    """Policies compared with the clinicians. It prints as its conclusions and a short table, in a notebook too."""

    tables: dict[str, pd.DataFrame]
    """Every result table, under the name of its parquet file. Each is also an attribute, such as `result.values`."""
    notes: list[str] = field(default_factory=list)
    """How the data were read."""
    warnings: list[str] = field(default_factory=list)
    """What may bias the result."""
    folder: Path | None = None
    """Where its files are, if it was given `out`."""

    @property
    def summary(self) -> pd.DataFrame:
        """The reward: one row per method, c and estimator, as in summary.parquet."""
        return self.tables["summary"]

    @property
    def outcomes(self) -> pd.DataFrame:
        """The same for every outcome, as in outcomes.parquet."""
        return self.tables["outcomes"]

    @property
    def contrasts(self) -> pd.DataFrame:
        """One policy minus another: a row for each outcome and pair, as in contrasts.parquet."""
        return self.tables["contrasts"]

    @property
    def verdict(self) -> pd.DataFrame:
        """One row per policy: better, worse or cannot tell, why, the gain with its interval, and the conclusion."""
        primary = self.summary[self.summary["is_primary"] & (self.summary["method"] != "clinician")]
        weighed = self.tables["conclusions"][["method", "c", "conclusion", "sentence"]]
        return primary[_VERDICT_COLUMNS].merge(weighed, on=["method", "c"])

    @property
    def conclusions(self) -> list[str]:
        """What can be concluded, of every policy, in plain words."""
        from ..study import headline

        return headline(self.tables)[1]

    def __getattr__(self, name: str) -> pd.DataFrame:
        try:
            return self.__dict__["tables"][name]
        except KeyError:
            raise AttributeError(f"the result has no attribute or table {name!r}") from None

    def __repr__(self) -> str:
        table, conclusions = self._brief()
        return "\n".join([*conclusions, "", table.to_string(index=False), *(f"Warning: {w}" for w in self.warnings)])

    def _repr_html_(self) -> str:
        table, conclusions = self._brief()
        return as_html(conclusions, table, [f"Warning: {w}" for w in self.warnings])

    def _brief(self) -> tuple[pd.DataFrame, list[str]]:
        from ..study import brief

        return brief(self.tables)


def as_html(*parts: Iterable[str] | pd.DataFrame) -> str:
    """Tables, and lists of paragraphs. Users' text stays text."""
    html = (
        part.to_html(index=False, escape=True)
        if isinstance(part, pd.DataFrame)
        else "".join(f"<p>{escape(line)}</p>" for line in part)
        for part in parts
    )
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(html)}</div>'
