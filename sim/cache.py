"""Files that are slow to make, kept by the content that they are made from."""

import hashlib
import tempfile
from collections.abc import Callable
from pathlib import Path

from filelock import FileLock

from coanda.contract.errors import UnavailableError
from coanda.contract.files import file_digest
from coanda.contract.tools import cache_folder

_KEPT_FILES = 300  # of each kind


def cached(kind: str, key: object, make: Callable[[Path], object]) -> Path:
    """The file `product` that `make` leaves in a scratch folder. One that is damaged is made again."""
    folder = cache_folder() / kind
    product = folder / hashlib.sha256(repr(key).encode()).hexdigest()[:32]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(product.with_suffix(".lock")):
            if not _is_whole(product):
                with tempfile.TemporaryDirectory(dir=folder, suffix=".scratch") as scratch:
                    make(Path(scratch))
                    (Path(scratch) / "product").replace(product)
                product.with_suffix(".sha256").write_text(file_digest(product))
                _forget_oldest(folder)
            product.touch()
    except OSError as error:
        raise UnavailableError(f"{folder} cannot be written ({error.strerror}). Set COANDA_CACHE to another.") from None
    return product


def _is_whole(product: Path) -> bool:
    """Whether a cached file is undamaged. A power cut can leave a library cut short, and loading that would crash."""
    try:
        return product.with_suffix(".sha256").read_bytes() == file_digest(product).encode()
    except FileNotFoundError:
        return False


def _forget_oldest(folder: Path) -> None:
    products = sorted((path for path in folder.iterdir() if not path.suffix), key=lambda path: path.stat().st_mtime)
    for path in products[:-_KEPT_FILES]:
        for suffix in ("", ".lock", ".sha256"):
            path.with_suffix(suffix).unlink(missing_ok=True)
