"""Messages name the command's flags. For a caller in Python, each flag becomes the argument that does the same."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import InputError

_ARGUMENTS = ("out", "stays", "splits", "methods", "seed", "preset", "policy", "method", "test-on", "hold-out")
_SECTIONS = {
    **dict.fromkeys(("early-end", "drop-incomplete"), "table"),
    **dict.fromkeys(("eligibility", "stages", "antibiotics", "action-edges", "alignment", "reward"), "cohort"),
    **dict.fromkeys(("workers", "duckdb-memory"), "resources"),
}
_VALUES = "terminal|censored|metavision|since-2014|names|gsn|trial|authors|published|auto"
_COMMANDS = {"run": "study", "fit": "fit", "extract": "extract", "evaluate": "evaluate", "recommend": "recommend"}
_TOKEN = re.compile(
    r"(?P<quoted>(?<!\w)'[^']*'(?!\w))"  # a user's own text, which stays as it is
    rf"|(?<![\w/-])--(?P<flag>{'|'.join([*_ARGUMENTS, *_SECTIONS])})(?![\w/-])(?: (?P<value>{_VALUES})\b)?"
    rf"|`polar (?P<command>{'|'.join(_COMMANDS)})`|(?P<source>\bor SOURCE\b)"
)


def for_python(message: str) -> str:
    """The message with arguments in place of flags.

    >>> for_python("Pass --early-end terminal, or choose another --out.")
    'Pass settings={"table": {"early_end": "terminal"}}, or choose another `out`.'
    """
    return _TOKEN.sub(_spelt, message)


@contextmanager
def messages_for_python() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (for_python(str(error)),)
        raise


def _spelt(token: re.Match[str]) -> str:
    if token["quoted"]:
        return token[0]
    if token["command"]:
        return f"`{_COMMANDS[token['command']]}`"
    if token["source"]:
        return "or `source`"
    name = token["flag"].replace("-", "_")
    value = "True" if name == "drop_incomplete" else token["value"] and f'"{token["value"]}"'
    if token["flag"] in _ARGUMENTS:
        return f"{name}={value}" if value else f"`{name}`"
    section = _SECTIONS[token["flag"]]
    return f'settings={{"{section}": {{"{name}": {value}}}}}' if value else f"the setting {section}.{name}"
