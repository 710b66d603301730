"""Writing measured values into a copy of a rig file, keeping the user's other lines and comments."""

from typing import Any

import tomlkit

from .fitting import Fit
from .rig import Rig
from .rig_file import parse_document, rig_from

_PLACEHOLDER = {"numerator": [0.0, 1.0], "denominator": [1.0]}


class RigDraft:
    """The file's own [plant] is to be replaced, so it may be anything, or absent."""

    def __init__(self, text: str) -> None:
        self._document: Any = parse_document(text)
        self.settings: Rig = rig_from(self._document.unwrap() | {"plant": _PLACEHOLDER})

    def set_table(self, path: str, values: dict[str, Any] | None, comment: str) -> None:
        """Replace a table's contents, or remove it given None. Floats keep all their digits."""
        *parents, name = path.split(".")
        parent = self._document
        for key in parents:
            parent = parent[key]
        if values is None:
            parent.pop(name, None)
            return
        new = name not in parent
        parent.setdefault(name, {})
        table = parent[name]
        for key in set(table) - set(values):
            del table[key]
        for key, value in values.items():
            self.set(path, key, value)
        if isinstance(table, tomlkit.items.Table):
            table.comment(comment)
            if new:
                table.add(tomlkit.nl())

    def set(self, path: str, key: str, value: Any, comment: str = "") -> None:
        table = self._document
        for name in filter(None, path.split(".")):
            table = table.setdefault(name, {})
        if value is None:
            table.pop(key, None)
            return
        table[key] = value
        item = table[key]
        if isinstance(item, tomlkit.items.Item) and not isinstance(table, tomlkit.items.InlineTable):
            item.trivia.comment_ws, item.trivia.comment = ("  ", f"# {comment}") if comment else ("", "")

    def set_plant(self, fit: Fit, unstable: bool = False) -> None:
        plant = {"numerator": fit.numerator, "denominator": fit.denominator, "delay_samples": fit.delay_samples}
        judged = "held-out" if fit.held_out else "its own"
        self.set_table(
            "plant",
            plant | ({"unstable": True} if unstable else {}),
            f"fitted: {fit.fit_percent:.1f} % on {judged} data",
        )

    def drop_stale_comments(self, *tables: str) -> None:
        """Comments above a table describe values that are now gone."""
        lines, kept = tomlkit.dumps(self._document).split("\n"), list[str]()
        for line in lines:
            if line.split("#")[0].strip() in [f"[{table}]" for table in tables]:
                while kept and kept[-1].lstrip().startswith("#"):
                    kept.pop()
            kept.append(line)
        self._document = parse_document("\n".join(kept))

    def text(self) -> str:
        rig_from(self._document.unwrap())  # never write a file that cannot be read back
        return str(tomlkit.dumps(self._document))
