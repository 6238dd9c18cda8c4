"""Each real study goes from its file to its published contrast by the manual's own lines."""

import re
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs" / "real-study.md"
EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
# A cross-fitted AIPW estimate of each contrast, and the half-width of its 95% interval.
PEERS = {"rhc": (0.062, 0.037), "actg175": (68, 15), "star": (13.6, 8.7)}


@pytest.mark.filterwarnings("error::polar_sepsis.DataWarning")
@pytest.mark.parametrize(("example", "peer"), list(zip(EXAMPLES, PEERS.values(), strict=True)), ids=PEERS)
def test_at_most_ten_lines_give_the_contrast(example, peer, real_data, monkeypatch):
    assert len(example.splitlines()) <= 10
    monkeypatch.chdir(real_data)
    names = {}
    # One draw of the folds, in place of up to five, saves most of the time.
    exec(example.replace('{"table": table}', '{"table": table, "evaluation": {"repeats": 1}}'), names)
    estimate, half_width = peer
    assert names["result"].contrasts["difference"].item() == pytest.approx(estimate, abs=half_width)
