"""Edits of a TOML document that leave its comments in place.

tomlkit counts the comments above a heading as the end of the table before it. So by itself it puts a new key below
them, and removes them with that table.
"""

import re
import secrets
from typing import Any

import tomlkit
from tomlkit.items import AoT, Table

from .reader import parse_document

_MARK = secrets.token_hex()  # stands for a value while its line is found in the text


def inline(value: Any) -> Any:
    """The value, with any tables in it written on the key's own line."""
    if isinstance(value, dict):
        (table := tomlkit.inline_table()).update(value)
        return table
    if isinstance(value, list):
        (array := tomlkit.array()).extend(map(inline, value))
        return array
    return value


def with_new_key(document: Any, table: Any, key: str) -> Any:
    """A new document, in which `table` has the key straight after its others. Its value is still to be set."""
    table[key] = _MARK
    lines = tomlkit.dumps(document).split("\n")
    place = next(number for number, line in enumerate(lines) if _MARK in line)
    while place and "{" not in lines[place] and lines[place - 1].strip()[:1] in ("", "#"):
        lines[place - 1], lines[place], place = lines[place], lines[place - 1], place - 1
    return parse_document("\n".join(lines))


def with_key_commented_out(document: Any, table: Any, key: str) -> Any:
    value, table[key] = " ".join(table[key].as_string().split()), _MARK
    text = re.sub(rf'^(.*)"{_MARK}"', lambda line: f"# {line[1]}{value}", tomlkit.dumps(document), flags=re.MULTILINE)
    return parse_document(text)


def remove_table(parent: Any, name: str) -> None:
    _put_last(parent, _taken_from_the_end(parent.pop(name, None)))


def edit_list(table: Any, key: str, new: list[dict[str, Any]]) -> None:
    """Make a list of tables equal to `new` in place, so that the entries which stay keep their comments."""
    old = table[key]
    following = _taken_from_the_end(old[-1] if old else None)
    for place in reversed(
        [place for place, entry in enumerate(old) if entry not in new][: max(len(old) - len(new), 0)]
    ):
        del old[place]
    del old[len(new) :]
    for place, entry in enumerate(new):
        if place == len(old):
            old.append(entry if isinstance(old, AoT) else inline(entry))
        for name in set(old[place]) - set(entry):
            del old[place][name]
        old[place].update({name: value for name, value in entry.items() if old[place].get(name) != value})
    _put_last(old[-1] if old else table, following)


def _taken_from_the_end(table: Any) -> list[Any]:
    """The comments and blank lines after its last key."""
    body, taken = table.value.body if isinstance(table, Table) else [], list[Any]()
    while body and body[-1][0] is None:
        taken.insert(0, body.pop()[1])
    return taken


def _put_last(table: Any, items: list[Any]) -> None:
    if isinstance(table, Table | tomlkit.TOMLDocument):
        for item in items:
            table.add(item)
