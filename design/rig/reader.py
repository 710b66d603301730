"""Reading rig files, and saying plainly what is wrong with one."""

import difflib
import json
import os
from collections.abc import Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import Any, TypeVar, get_args

import tomlkit
from pydantic import ValidationError
from pydantic_core import ErrorDetails
from tomlkit.exceptions import TOMLKitError

from coanda.contract.checked_json import looks_like_json
from coanda.contract.errors import InputError, blaming
from coanda.contract.files import as_path, read_text

from .converter_tables import FlowMeterTable
from .schema import FORMAT, Rig
from .tables import KeyFault, Table

_EXAMPLES = resources.files("coanda.design") / "examples"
_AnyTable = TypeVar("_AnyTable", bound=Table)
_WHEN_MISSING = {
    "format": f"Add `format = {FORMAT}`",
    "plant": "Add it, or find it with `coanda identify` or `coanda fit --rig`",
}
_KINDS = {
    "float_type": "a number, without quotes",
    "int_type": "a whole number, without quotes or a decimal point",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "list_type": "a list in square brackets",
    "dict_type": "a table with a [heading]",
    "model_type": "a table with a [heading]",
}


def read_rig(path: str | os.PathLike[str], settings: Mapping[str, Any] | None = None) -> Rig:
    """The checked rig in a file. Raises InputError, naming the key at fault.

    `settings` change keys without changing the file, as in {"controller.max_sensitivity": 1.4}. None removes a key.
    """
    with blaming(file := as_path(path, "path", "a rig file's path")):
        return parse_rig(with_settings(read_text(file), settings), file.parent)


def with_settings(text: str, settings: Mapping[str, Any] | None) -> str:
    """A rig file's text with these keys changed. A dict as the value of a table's name changes keys within it."""
    if settings is None:
        return text
    if not isinstance(settings, Mapping):
        raise InputError('settings: must be a dict, such as {"controller.max_sensitivity": 1.4}.')
    document = parse_document(text)

    def change(table: Any, name: str, value: Any) -> None:
        first, _, rest = name.partition(".")
        if rest or isinstance(value, dict):
            for key, each in ({rest: value} if rest else value).items():
                change(table.setdefault(first, {}), key, each)
        elif value is None:
            table.pop(first, None)
        else:
            table[first] = value

    for name, value in settings.items():
        try:
            change(document, name, json.loads(json.dumps(value, default=lambda array: array.tolist())))  # no NumPy
        except (TOMLKitError, TypeError, AttributeError):
            raise InputError(
                f"settings: {name!r} cannot be set to {value!r:.60}. Check its name and its type."
            ) from None
    return tomlkit.dumps(document)


def parse_document(text: str) -> tomlkit.TOMLDocument:
    if looks_like_json(text, ""):
        raise InputError("is JSON, such as a stored design, and a rig file is needed here. Give the .toml file.")
    try:
        return tomlkit.parse(text)
    except (TOMLKitError, RecursionError) as error:
        raise InputError(f"is not valid TOML: {error}. Compare that place with a file from `coanda init`.") from None


def parse_rig(text: str, folder: Path = Path()) -> Rig:
    """The checked rig, with absolute paths. `folder` is where the text's relative paths start from."""
    tables = parse_document(text).unwrap()
    rig = rig_from(tables)
    for table, key in path_keys(tables):
        table[key] = str((folder / table[key]).absolute())
        rig = rig_from(tables)
    return rig


def path_keys(tables: dict[str, Any]) -> list[tuple[dict[str, Any], str]]:
    """Each table that names a file, with the key that does. The tables need not have been checked."""

    def within(table: dict[str, Any], name: str) -> dict[str, Any]:
        return inner if isinstance(inner := table.get(name), dict) else {}

    plant = within(tables, "plant")
    plants = [plant, *(within(plant["cases"], name) for name in within(plant, "cases"))]
    keys = [*((table, "response") for table in plants), (within(tables, "disturbance"), "file")]
    return [(table, key) for table, key in keys if isinstance(table.get(key), str)]


def rig_from(tables: dict[str, Any]) -> Rig:
    if type(tables.get("format")) is int and tables["format"] != FORMAT:
        raise InputError(f"format: is {tables['format']}, and this coanda reads format {FORMAT}. Upgrade coanda.")
    if isinstance(flow := tables.get("flow"), dict) and list(flow) == ["meter"] and "meter" not in tables:
        # Until the plant is known at several flows, a flow meter is like any other.
        meter = _checked(FlowMeterTable, flow["meter"], ("flow", "meter")).as_any_meter()
        tables = {name: table for name, table in tables.items() if name != "flow"}
        tables["meter"] = meter.model_dump(exclude_unset=True)
    return _checked(Rig, tables)


def _checked(kind: type[_AnyTable], keys: Any, within: tuple[str, ...] = ()) -> _AnyTable:
    try:
        return kind.model_validate(keys)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, so unknown keys come first.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError("\n".join(_explain(fault, within) for fault in faults[:5])) from None


def changed(rig: Rig, **tables: Any) -> Rig:
    """A checked copy of `rig`. A dict updates the keys of a table, and None removes a key or table."""
    contents = rig.model_dump(exclude_unset=True)
    for name, change in tables.items():
        if isinstance(change, dict):
            change = {key: value for key, value in (contents.get(name, {}) | change).items() if value is not None}
        contents[name] = change
    return rig_from({name: table for name, table in contents.items() if table is not None})


def example_names() -> list[str]:
    return sorted(entry.name.removesuffix(".toml") for entry in _EXAMPLES.iterdir() if entry.name.endswith(".toml"))


def example_text(name: str) -> str:
    if name not in example_names():
        raise InputError(f"--example: there is no example {name!r}. Choose from: {', '.join(example_names())}.")
    return (_EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")


def _explain(fault: ErrorDetails, within: tuple[str, ...]) -> str:
    path = [part for part in (*within, *fault["loc"]) if isinstance(part, str)]
    item = "".join(f" (item {part + 1})" for part in fault["loc"] if isinstance(part, int))
    kind, found, cause = fault["type"], repr(fault["input"])[:60], fault.get("ctx", {}).get("error")
    if isinstance(cause, KeyFault):
        path.append(cause.key)
    if cause is not None:
        message = str(cause)
    elif kind == "extra_forbidden":
        message = f"is not a known key. {_suggest(path)}"
    elif kind == "missing":
        message = f"is missing. {_WHEN_MISSING.get('.'.join(path), 'Add it')}"
    elif kind == "finite_number":
        message = f"is {found}, which is not a finite number. Write the real value"
    elif kind in _KINDS:
        message = f"has the wrong type: found {found}. Write {_KINDS[kind]}"
    else:
        message = f"cannot be {found}. {fault['msg'].replace('Input', 'It').replace(' after validation', '')}"
    return f"{'.'.join(path)}{item}: {message}."


def _tables_in(annotation: Any) -> Iterator[type[Table]]:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        yield annotation
    for inner in get_args(annotation):
        yield from _tables_in(inner)


def keys_by_table(table: type[Table] = Rig, path: tuple[str, ...] = ()) -> dict[tuple[str, ...], list[str]]:
    keys = {path: list(table.model_fields)}
    for name, field in table.model_fields.items():
        for kind in _tables_in(field.annotation):
            keys |= keys_by_table(kind, (*path, name))
    return keys


def _suggest(path: list[str]) -> str:
    tables = keys_by_table()
    here = tuple(path[:2] + path[3:-1] if path[:2] == ["plant", "cases"] else path[:-1])  # without a case's name
    known = tables[here]
    if longer := [key for key in known if key.startswith(f"{path[-1]}_")]:
        return f"If you meant {' or '.join(longer)}, correct it"
    # A key comes before a table of the same name.
    for home, keys in sorted(tables.items(), key=lambda table: (*table[0], path[-1]) in tables):
        if path[-1] in keys and path[-1] != "cases":
            if here[1:2] == ("cases",) and home[:1] == ("plant",):
                home = (*path[:3], *home[1:])
            return f"Move it to [{'.'.join(home)}]" if home else "Move it above the first table"
    if close := difflib.get_close_matches(path[-1].lower(), known, n=1):
        return f"If you meant {close[0]}, correct it"
    return f"Remove it, or use one of: {', '.join(known)}"
