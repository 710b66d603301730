"""Raw measurements on disk, one folder for each flow or case, written as they arrive."""

import json
import re
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path

import numpy as np

from coanda.contract.errors import InputError
from coanda.contract.files import read_text, write_atomically
from coanda.contract.origin import Origin, read_origin
from coanda.design.identification.run import RunConditions
from coanda.signals.capture import NamedColumns
from coanda.signals.capture_files import write_table

FORMAT = 1


def _folder_for(out: Path, case: str | None) -> Path:
    """The folder of a case. Its name may be any text, so a checksum keeps apart names that a file system confuses."""
    if case is None:
        return out / "measurements"
    plain = re.sub(r"[^a-z0-9_-]+", "-", case.lower())[:40]
    return out / "measurements" / "cases" / (f"case-{plain}" + f"-{zlib.crc32(case.encode()):08x}" * (plain != case))


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder, self._manifest = folder, folder / "run.json"

    @classmethod
    def for_run(cls, out: Path, flow_lpm: float | None, case: str | None = None) -> "Store":
        return cls(_folder_for(out, case) / ("run" if flow_lpm is None else f"{flow_lpm:g}-lpm"))

    @classmethod
    def for_closed_loop(cls, out: Path, case: str | None) -> "Store":
        return cls(_folder_for(out, case) / "closed-loop")

    @classmethod
    def started_flows(cls, out: Path) -> list["Store"]:
        return [store for store in map(cls, sorted(out.glob("measurements/*-lpm"))) if store.started]

    @classmethod
    def finished_flows(cls, out: Path) -> list["Store"]:
        return [store for store in cls.started_flows(out) if store.finished]

    @property
    def started(self) -> bool:
        return self._manifest.exists()

    @property
    def finished(self) -> bool:
        return self.started and self._read_manifest()[1]

    @property
    def conditions(self) -> RunConditions:
        return self._read_manifest()[0]

    def mark(self, conditions: RunConditions, finished: bool) -> None:
        write_atomically(
            self._manifest, json.dumps({"format": FORMAT, "finished": finished, **asdict(conditions)}, indent=1)
        )

    def set_aside(self) -> Path:
        """Where the run now is, after moving it out of the way. Measurements are never overwritten."""
        number = 1
        while (earlier := self.folder.with_name(f"{self.folder.name}.earlier-{number}")).exists():
            number += 1
        return self.folder.rename(earlier)

    def names(self, prefix: str) -> list[str]:
        return sorted(path.stem for path in self.folder.glob(f"{prefix}*.npz"))

    def has(self, name: str) -> bool:
        return self._path(name).exists()

    def put(self, name: str, record: NamedColumns, origin: Origin) -> None:
        write_table(self._path(name), record, origin)

    def origin(self, name: str) -> Origin | None:
        return read_origin(self._path(name))

    def get(self, name: str) -> NamedColumns:
        path = self._path(name)
        try:
            with np.load(path) as file:
                return dict(file)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            raise InputError(
                f"{path}: is missing or damaged. Run `coanda identify --fresh` to measure again."
            ) from None

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.npz"

    def _read_manifest(self) -> tuple[RunConditions, bool]:
        try:
            fields = json.loads(read_text(self._manifest))
            if fields.pop("format") != FORMAT:
                raise InputError(f"{self._manifest}: is of a later format. Upgrade coanda.")
            finished = bool(fields.pop("finished"))
            return RunConditions(**fields), finished
        except (ValueError, TypeError, KeyError, AttributeError):
            raise InputError(f"{self._manifest}: is damaged. Run `coanda identify --fresh` to measure again.") from None
