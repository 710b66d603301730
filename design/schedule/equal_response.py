"""Gains with which the loop recovers from a step at its input in the same time at every flow of a range.

A time to stay within a band can jump, when a ripple touches the band. So the points are not tuned on that time. Each
is made to follow one steep decay, which crosses the band's edge at the time that is wanted.
"""

from dataclasses import replace

import numpy as np

from ..controller.law import interpolated
from ..lti.time_response import BAND
from ..robust.disturbance import DisturbanceResponse, Waypoints
from ..robust.problem import Candidate
from .points import Points, PointSearch, improved

_SLOWINGS = (1.03, 1.1, 1.25, 1.5)  # beyond the slowest point's own best, tried in turn
_EVEN_ENOUGH = 0.045  # which leaves room for what the linear loop does not show
# As shares of the time. Without the later ones, a loop would pass through the rest and then swing out again.
_WAYPOINTS = np.append(np.linspace(0.9, 1.4, 11), np.geomspace(1.5, 3.0, 7))
_TIME_CONSTANT = 0.2  # likewise
_PRICE, _PRICE_AT_THE_EDGE = 0.5, 2.0  # of a miss by the band's width. Each 0.01 of cost is 1 % of the error's area.
_FLOWS_TRIED = 41


def equalised(search: PointSearch, low_lpm: float, high_lpm: float) -> Points:
    readings = search.plants.readings
    spacing = readings[1] - readings[0]
    needed = np.flatnonzero((readings > low_lpm - spacing) & (readings < high_lpm + spacing)).tolist()
    slowest = max(_recovery(search.quickest(point)) for point in needed)
    tried = []
    for slowing in _SLOWINGS:
        points = _recovering_in(search, slowing * slowest, needed)
        times = recovery_over(search, points, np.linspace(low_lpm, high_lpm, _FLOWS_TRIED))
        tried.append((np.ptp(times) / times.min(), points))
        if tried[-1][0] <= _EVEN_ENOUGH:
            break
    return min(tried, key=lambda each: each[0])[1]


def recovery_over(search: PointSearch, points: Points, flows_lpm: np.ndarray) -> np.ndarray:
    """The recovery times in samples, on the linear loop and with a meter that has no error."""
    readings, times = search.plants.readings, []
    for flow, place in zip(flows_lpm, np.interp(flows_lpm, readings, np.arange(len(readings))), strict=True):
        controller = search.feedback(interpolated(points.gains, place)).response
        response = DisturbanceResponse.fitted(search.plants.plant(flow), controller)
        times.append(response.recovery_samples(controller(response.angles)))
    return np.array(times)


def _recovery(loop: Candidate) -> float:
    return loop.disturbance.recovery_samples(loop.controller(loop.disturbance.angles))


def _recovering_in(search: PointSearch, samples: float, needed: list[int]) -> Points:
    prices = np.where(np.isclose(_WAYPOINTS, 1), _PRICE_AT_THE_EDGE, _PRICE)
    waypoints = Waypoints(samples * _WAYPOINTS, BAND * np.exp((1 - _WAYPOINTS) / _TIME_CONSTANT), prices)

    def improve(point: int, loop: Candidate) -> Candidate:
        return improved(replace(loop.problem, waypoints=waypoints).judge(loop.feedback)) if point in needed else loop

    return search.run(improve)
