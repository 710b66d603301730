"""What each test last found, and whether that still describes the loop."""

import secrets
import time
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple


class LoopConditions(NamedTuple):
    """What a result depends on."""

    connection: int
    loads: int
    flow_lpm: float | None  # of a simulated rig


@dataclass(frozen=True)
class LatestResult:
    figures: object = None
    conditions: LoopConditions | None = None
    clock: str = ""  # when the figures were found
    error: str | None = None  # why the latest try ended early
    version: str = field(default_factory=secrets.token_hex)  # tells a page to fetch the figures again

    def why_old(self, now: LoopConditions | None) -> str | None:
        if (then := self.conditions) is None or then == now:
            return None
        if now is None or now.connection != then.connection:
            return "the board has been lost since"
        if now.loads != then.loads:
            return "another controller has been loaded since"
        return "the flow has been changed since"


class Findings(dict[str, LatestResult]):
    def note(self, name: str, figures: object, conditions: LoopConditions | None) -> None:
        self[name] = LatestResult(figures, conditions, time.strftime("%H:%M:%S"))

    def note_error(self, name: str, error: str | None) -> None:
        self[name] = replace(self.get(name, LatestResult()), error=error)

    def summary(self, now: LoopConditions | None) -> dict[str, Any]:
        return {
            name: {"version": each.version, "clock": each.clock, "old": each.why_old(now), "error": each.error}
            for name, each in list(self.items())
        }
