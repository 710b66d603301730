"""What each test last found, as the page draws it, and whether that still describes the loop."""

import secrets
import time
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from coanda.contract.blocks import Figures, Plots, Table, Verdict
from coanda.contract.results import Described
from coanda.reports.plots import house_style


class LoopConditions(NamedTuple):
    """What a result depends on."""

    connection: int
    loads: int
    flow_lpm: float | None  # of a simulated rig


@dataclass(frozen=True)
class LatestResult:
    result: Described | None = None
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
    def note(self, name: str, result: Described, conditions: LoopConditions | None) -> None:
        self[name] = LatestResult(result, conditions, time.strftime("%H:%M:%S"))

    def note_error(self, name: str, error: str | None) -> None:
        self[name] = replace(self.get(name, LatestResult()), error=error)

    @house_style()
    def blocks(self, name: str) -> list[dict[str, Any]]:
        """The result's description, as JSON."""
        drawn: list[dict[str, Any]] = []
        result = self.get(name, LatestResult()).result
        for block in result.describe() if result else ():
            match block:
                case str():
                    drawn.append({"kind": "text", "text": block})
                case Verdict(text, holds):
                    drawn.append({"kind": "verdict", "text": text, "holds": holds})
                case Figures(values):
                    drawn.append({"kind": "table", "header": [], "rows": list(values.items())})
                case Table(header, rows) if rows:
                    drawn.append({"kind": "table", "header": header, "rows": rows})
                case Plots(plots):
                    drawn += [{"kind": "plot", **plot.as_data()} for plot in plots]
        return [*drawn, {"kind": "warnings", "texts": getattr(result, "warnings", [])}]

    def summary(self, now: LoopConditions | None) -> dict[str, Any]:
        return {
            name: {"version": each.version, "clock": each.clock, "old": each.why_old(now), "error": each.error}
            for name, each in list(self.items())
        }
