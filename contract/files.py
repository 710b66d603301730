"""Reading text as people save it, and writing so that nothing is ever half there, or lost."""

import codecs
import filecmp
import hashlib
import json
import logging
import os
import pkgutil
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain, count
from pathlib import Path

from .errors import InputError

MAX_TEXT_BYTES = 1 << 20
LABEL_ENDING = ".origin.json"


def text_encoding(raw: bytes) -> str | None:
    """The encoding, if it is Unicode or Windows-1252. A few accented letters cannot tell further code pages apart."""
    # Valid Unicode is never scored, since charset-normalizer would take some of it for another encoding.
    with suppress(UnicodeError):
        codecs.getincrementaldecoder(encoding := json.detect_encoding(raw))().decode(raw)
        return encoding
    from_bytes = pkgutil.resolve_name("charset_normalizer:from_bytes")  # only now, since the host must not need it
    return "cp1252" if from_bytes(raw, cp_isolation=["cp1252"], threshold=1.0) else None


def as_path(given: object, name: str, wanted: str = "a path") -> Path:
    """`name` is the argument's, for the error."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{name}: must be {wanted}, and is of type {type(given).__name__}.")
    return Path(given)


def read_text(path: Path, most_bytes: int = MAX_TEXT_BYTES) -> str:
    """A small text file, with its encoding and line ends made plain."""
    try:
        with path.open("rb") as file:
            raw = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    return decode_text(raw, path, most_bytes)


def too_large(path: Path | str, most_bytes: int) -> InputError:
    return InputError(f"{path}: is larger than the limit of {most_bytes >> 20} MiB. Check that it is the right file.")


def decode_text(raw: bytes, path: Path | str, most_bytes: int = MAX_TEXT_BYTES) -> str:
    if len(raw) > most_bytes:
        raise too_large(path, most_bytes)
    if not (encoding := text_encoding(raw)):
        raise InputError(f"{path}: is not text in a known encoding. Save it as UTF-8.")
    return raw.decode(encoding, "replace").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Make the file's folder, and blame the file for any failure to write inside the block."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another place.") from None


@contextmanager
def replacing(path: Path, keep: bool = False) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block succeeds. `keep` is as for `move_into`."""
    scratch = path.with_name(f".{path.stem}.{secrets.token_hex(4)}{path.suffix}")
    try:
        with writing(path):
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            move_into(path, scratch, keep)
    finally:
        with suppress(OSError):
            scratch.unlink()


def move_into(path: Path, new: Path, keep: bool) -> None:
    """Give `new` this path. With `keep`, a different file that is there first moves aside, with its label.

    Whatever a user made or measured is written with `keep`. Python's logging says where the earlier file went.
    """
    if keep and path.is_file() and path.stat().st_size and not filecmp.cmp(path, new, shallow=False):
        earlier = path.rename(earlier_name(path))
        with suppress(FileNotFoundError):
            Path(f"{path}{LABEL_ENDING}").replace(f"{earlier}{LABEL_ENDING}")
        logging.getLogger("coanda").warning("The earlier %s is kept as %s.", path, earlier.name)
    new.replace(path)


def earlier_name(path: Path) -> Path:
    """The first free name for what was there before: for log.csv, log.earlier-1.csv, and so on."""
    return _first_free(path, (f".earlier-{number}" for number in count(1)))


def partial_name(path: Path) -> Path:
    """The first free name for a part: for log.csv, log.partial.csv, then log.partial-2.csv and so on."""
    return _first_free(path, chain([".partial"], (f".partial-{number}" for number in count(2))))


def _first_free(path: Path, endings: Iterator[str]) -> Path:
    names = (path.with_stem(path.stem + ending) for ending in endings)
    return next(name for name in names if not os.path.lexists(name))


def write_atomically(path: Path, content: str | bytes, keep: bool = False) -> Path:
    with replacing(path, keep) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def named_by_content(stem: str, text: str, suffix: str = ".csv") -> tuple[str, str]:
    """A file's name and text. The name follows from the text, so a new one leaves an older rig's file alone."""
    return f"{stem}-{hashlib.sha256(text.encode()).hexdigest()[:8]}{suffix}", text
