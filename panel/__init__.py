"""The live panel: a page on loopback, over the host API."""

from .server import Panel

__all__ = ["Panel"]
