"""Whole jobs, from files to files. They print nothing.

Each function does what the command of its name does. Its arguments are named as the command's are, it raises the
command's errors, and it returns a frozen object whose fields are the command's JSON keys.
"""

from typing import TYPE_CHECKING

from coanda.contract.lazy import on_first_use

__all__ = [
    "build",
    "design",
    "export",
    "fit",
    "flash",
    "identify",
    "load",
    "measure",
    "play",
    "prove",
    "reproduce",
    "selftest",
    "simulate",
    "verify",
]

if TYPE_CHECKING:
    from .building import build, export
    from .designing import design
    from .designing import init as init
    from .fitting import fit
    from .flash_target import amplifier_warning as amplifier_warning
    from .flashing import flash
    from .identification import identify
    from .inspection import inspect as inspect
    from .loading import load
    from .measuring import measure
    from .pipeline import prepare_for_board as prepare_for_board
    from .pipeline import virtual_board as virtual_board
    from .playing import play
    from .reproduction import reproduce
    from .self_test import selftest
    from .simulation import simulate
    from .verification import prove, verify
else:
    __getattr__ = on_first_use(
        __name__,
        {
            "building": ("build", "export"),
            "designing": ("design", "init"),
            "fitting": ("fit",),
            "flash_target": ("amplifier_warning",),
            "flashing": ("flash",),
            "identification": ("identify",),
            "inspection": ("inspect",),
            "loading": ("load",),
            "measuring": ("measure",),
            "pipeline": ("prepare_for_board", "virtual_board"),
            "playing": ("play",),
            "reproduction": ("reproduce",),
            "self_test": ("selftest",),
            "simulation": ("simulate",),
            "verification": ("prove", "verify"),
        },
    )


def __dir__() -> list[str]:
    """So that a notebook completes the names."""
    return __all__
