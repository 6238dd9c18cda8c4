"""How far the random splits still sway each gain, and when `--splits auto` has had enough of them."""

import math
from collections.abc import Sequence

import numpy as np

from .findings import Pooled
from .prepared import Study
from .split import SplitResult
from .summary import labels_of

TOLERANCE = 0.1
"""Of an interval's half-width. An independent error of that size widens the interval by 2%."""
FEWEST_SPLITS = 10
"""With fewer, a standard deviation is too often half of what it should be."""


def splits_needed(study: Study, splits: Sequence[SplitResult]) -> int:
    """How many splits would bring every gain's `split_error` within the tolerance, as far as these can tell.

    With S splits, sd / sqrt(S) <= TOLERANCE * half-width, so S >= (sd / (TOLERANCE * half-width))^2. The rule looks at
    spreads and widths alone, and never at the size or the sign of a gain, so it cannot stop on a lucky verdict.
    """
    if len(splits) < FEWEST_SPLITS:
        return FEWEST_SPLITS
    pooled = Pooled(study, [split.evaluation for split in splits], labels_of(splits[0]))
    needed = FEWEST_SPLITS
    for r, p in np.ndindex(len(study.outcomes), len(pooled.labels)):
        gain = pooled.gain_findings(r, p).difference
        half_width = (gain.high - gain.low) / 2
        spread = pooled.split_spread(r, p)
        if half_width > 0 and math.isfinite(spread):
            needed = max(needed, math.ceil((spread / (TOLERANCE * half_width)) ** 2))
    return needed
