"""The simulated board behind `--virtual`, and what the page can do to its rig."""

from coanda.contract.errors import InputError
from coanda.contract.progress import Progress
from coanda.sim.surroundings import Surroundings
from coanda.sim.twin import twin_of
from coanda.sim.virtual.board import SquareWave
from coanda.sim.virtual.server import BoardServer
from coanda.workflows.board.virtual import quick_board
from coanda.workflows.controller.preparation import Prepared

_SWEEP_S = 2.0  # assumed: how long the flow takes from one end of its table to the other


class VirtualRig:
    """Enter `server` to run it. `flow_lpm` is None for a rig with no [flow]."""

    def __init__(self, prepared: Prepared, progress: Progress) -> None:
        design, table = prepared.design, prepared.design.rig.flow
        self.range_lpm = (table.lpm[0], table.lpm[-1]) if table else ()
        twin = twin_of(design, surroundings=Surroundings(self.range_lpm, _SWEEP_S))
        self._board, self._knots = quick_board(prepared, twin, progress), len(twin.drift.gains) if twin.drift else 0
        self.flow_lpm: float | None = None
        if table:
            self.set_flow(design.flow_lpm or table.design_lpm)
        self.server = BoardServer(self._board)

    def set_flow(self, lpm: float) -> None:
        if not self.range_lpm:
            raise InputError("The rig file has no [flow] table, so the simulated rig has no flow to set.")
        low, high = self.range_lpm
        if not low <= lpm <= high:
            raise InputError(f"The flow must be from {low:g} to {high:g} lpm, which is what flow.lpm covers.")
        self._board.conditions.flow_place, self.flow_lpm = (lpm - low) / (high - low) * (self._knots - 1), lpm

    def feed_trigger(self, frequency_hz: float | None) -> None:
        """As a machine that runs at this rate would."""
        self._board.trigger = SquareWave(frequency_hz, self._board.probes.seconds) if frequency_hz else None
