"""Excel workbooks. Each sheet is read as the text that it would be saved as, so it may have any layout."""

import datetime
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import openpyxl

from coanda.contract.errors import InputError

from .recording import Columns, check_size, reading
from .text import read_table

MAX_UNPACKED_BYTES = 1 << 30


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return any(name.startswith("xl/") for name in archive.namelist())


def read_workbook(path: Path, archive: zipfile.ZipFile) -> list[Columns]:
    if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise InputError(f"unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GiB. Save the sheet as CSV.")
    tables, faults = [], []
    # As a stream, since openpyxl would otherwise judge by the file's name.
    with reading(".xlsx"), path.open("rb") as stream:
        for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
            rows = sheet.max_row or 0
            try:
                tables.append(replace(_table(sheet), title=sheet.title))
            except InputError as error:
                faults.append((rows, f"sheet {sheet.title!r}: {error}"))
    rows, fault = max(faults, default=(0, "has no sheets."))
    if not tables or ("no table" not in fault and rows > max(len(table.channels[0].values) for table in tables)):
        raise InputError(fault)
    return sorted(tables, key=lambda table: -len(table.channels[0].values))


def _table(sheet: Any) -> Columns:
    sheet.reset_dimensions()  # some programs state them wrongly
    with tempfile.TemporaryFile("w+", encoding="utf-8") as text:
        cells = 0
        for count, row in enumerate(sheet.iter_rows(values_only=True), 1):
            cells += len(row)
            check_size(count, cells / count)
            text.write("\t".join(map(_text, row or (None, None))) + "\n")
        return read_table(text, text.tell())


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    return (
        ""
        if value is None
        else " ".join(str(int(value) if isinstance(value, bool) else value).replace('"', "'").split())
    )
