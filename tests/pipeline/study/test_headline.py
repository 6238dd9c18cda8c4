from pipeline.study import headline
from pipeline.study.summary import COLUMNS, typed
from polar_core.ope.verdict import Difference, verdict

ABOVE, BELOW, ACROSS = Difference(2, 1, 3), Difference(-2, -3, -1), Difference(0.5, -1, 2)


def rows_of(method, c=None, *, fqe=ABOVE, wis=ABOVE, capped_ess=100):
    judged = verdict({"fqe": fqe, "wdr": fqe, "wis": wis}, capped_ess=capped_ess, n_patients=2000, needed=1350)
    shared = {"method": method, "c": c, "ess": 50, "confidence": 0.95, **judged._asdict()}
    shared |= {"splits": 1, "test_patients": 2000, "patients_needed": 1350}
    shared |= dict(zip(("difference", "difference_low", "difference_high"), fqe, strict=True))
    return [shared | {"estimator": name, "is_primary": name == "fqe"} for name in ("fqe", "wis")]


def test_every_verdict_of_cannot_tell_comes_with_its_cause():
    rows = [
        *rows_of("polar_cv"),
        *rows_of("polar", 20, capped_ess=29),
        *rows_of("mopo", capped_ess=5),
        *rows_of("imitation", fqe=ACROSS),
        *rows_of("ddqn", wis=BELOW),
        *rows_of("uniform", fqe=BELOW, wis=BELOW),
    ]
    assert [line for line in headline(typed(rows, COLUMNS))[1] if line.startswith("Cannot tell")] == [
        "Cannot tell for polar c=20, mopo: thin support, as too few patients were treated as the policy would treat "
        "them.",
        "Cannot tell for imitation: the interval includes 0.",
        "Cannot tell for ddqn: estimators disagree.",
    ]


def test_a_single_policy_gets_its_reason_once():
    conclusions = headline(typed(rows_of("policy", capped_ess=5), COLUMNS))[1]
    assert sum("thin support" in line for line in conclusions) == 1


def test_the_second_verdict_says_why_it_cannot_tell():
    names = ("difference", "difference_low", "difference_high", "verdict", "reason")
    second = {f"{name}_no_pressor": rows_of("polar_cv", fqe=BELOW)[0][name] for name in names}
    rows = [row | second | {"value": -15, "value_no_pressor": -14} for row in rows_of("polar_cv")]
    conclusions = headline(typed(rows, COLUMNS))[1]
    assert conclusions[1].endswith("-2.00 (-3.00 to -1.00), and the verdict is: cannot tell (estimators disagree).")
