"""What the name of a column suggests. These are hints in English, and decide nothing but a warning."""

import re

_DEATH = r"deaths?|dead|died|dth[a-z]*|dod|deceased|expired?|mort|mortality|death(time|date|dt|day)"
_STAY = (
    r"(icu|hosp)?los|(length|duration|days) ?(of )?(hospital |hosp |icu )?stay|stay (length|days|duration)|^stay$|"
    r"(hospital|hosp|icu) ?(days|stay$)|days in (hospital|hosp|icu)"
)
_LATER = (
    rf"{_DEATH}|{_STAY}|di?sch[a-z]*|outtime|survi[a-z]*|^surv$|surv ?(time|days|months)|alive|"
    r"lstct[a-z]*|last ?(contact|seen)|follow ?up|fu ?time|time to (event|failure|relapse|recovery)|"
    r"cens|censor(ed|ing)?|offtrt|drop ?out|withdrew|readmi[a-z]*|outcomes?|endpoint|"
    r"next|future|final|after|post(?! (op|code|menop|partum|natal))|post(test|treatment)"
)
# Words that turn an outcome into a forecast of it, or into somebody's past.
_EARLIER = (
    r"pred|predicted|prediction|expected|estimated|risk|prob|probability|index|prior|previous|prev|past|history|hx|"
    r"baseline|pre|before|lag|lagged|so far|to date|family|mother|father|parent|last (?!contact|seen|follow)[a-z]+"
)
_LOSS = rf"{_DEATH}|{_STAY}|costs?|readmi[a-z]*|relapsed?"
_NEGATED = r"no|not|neg|negative|minus|free|without|averted|saved"
_SAMPLING_WEIGHT = (
    r"(sampl(e|ing)|samp|survey|svy|design|probability|selection|inclusion|person|case|p) ?(weights?|wg?ts?)|"
    r"^weights$|perwt|finalwg?t|wtmec|wtint|ipw|ipsw"
)
_PERSON = (
    r"(subject|subj|patient|pat|person|participant|record|case|pid) ?(id|no|number|num)?|"
    r"(stay|icustay|hadm|study|pt|usubj) ?id|mrn|id|traj"
)


def sounds_later(name: str) -> bool:
    """Like something that is known only after a decision.

    >>> [sounds_later(name) for name in ("hospital_LOS", "deathDate", "predicted_mortality", "glucose")]
    [True, True, False, False]
    """
    return _has(_LATER, name) and not _has(_EARLIER, name)


def sounds_like_loss(name: str) -> bool:
    """Like an outcome of which less is better."""
    return _has(_LOSS, name) and not _has(_NEGATED, name)


def sounds_like_sampling_weight(name: str) -> bool:
    """A plain `weight` is the patient's."""
    return _has(_SAMPLING_WEIGHT, name)


def sounds_like_id(name: str) -> bool:
    return re.fullmatch(_PERSON, _words(name)) is not None


def _has(pattern: str, name: str) -> bool:
    return re.search(rf"\b(?:{pattern})\b", _words(name)) is not None


def _words(name: str) -> str:
    """In lower case, apart at each sign, capital and run of digits: "deathDate_30" is "death date 30"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced.casefold()))
