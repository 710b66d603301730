"""The live panel: a page on loopback, over the host API."""

from typing import TYPE_CHECKING

from coanda.contract.lazy import on_first_use

if TYPE_CHECKING:
    from .server import Panel as Panel
else:
    __getattr__ = on_first_use(__name__, {"server": ("Panel",)})
