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
    from .board.loading import load
    from .board.playback import play
    from .board.virtual import virtual_board as virtual_board
    from .controller.design import design
    from .controller.design import init as init
    from .controller.preparation import for_a_board as for_a_board
    from .controller.preparation import prepare_rig_text as prepare_rig_text
    from .controller.preparation import prepare_stored as prepare_stored
    from .controller.reproduction import reproduce
    from .controller.simulation import simulate
    from .fitting import fit
    from .fitting.inspection import inspect as inspect
    from .gateware.build import build, export
    from .gateware.flashing import flash
    from .gateware.verification import prove, verify
    from .identification import identify
    from .measurement.experiments import measure
    from .self_test import selftest
else:
    __getattr__ = on_first_use(
        __name__,
        {
            "gateware.build": ("build", "export"),
            "controller.design": ("design", "init"),
            "fitting": ("fit",),
            "gateware.flashing": ("flash",),
            "identification": ("identify",),
            "fitting.inspection": ("inspect",),
            "board.loading": ("load",),
            "measurement.experiments": ("measure",),
            "controller.preparation": ("for_a_board", "prepare_rig_text", "prepare_stored"),
            "board.virtual": ("virtual_board",),
            "board.playback": ("play",),
            "controller.reproduction": ("reproduce",),
            "self_test": ("selftest",),
            "controller.simulation": ("simulate",),
            "gateware.verification": ("prove", "verify"),
        },
    )


def __dir__() -> list[str]:
    """The public names, so that a notebook completes them."""
    return __all__
