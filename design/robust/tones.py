"""Where a controller gets resonators, and the residues that they start from.

Near a pole p, with S0 as the sensitivity without it, a residue r makes S = S0 (z - p) / (z - p + r G S0). So feedback
moves the pole by -r G S0, and the tone is rejected over a width of about that size.
"""

from dataclasses import replace

import numpy as np

from ..controller.requirements import Rejection
from ..lti.system import Array
from ..noise.spectrum import Spectrum
from ..plant.cases import within_the_circle
from .problem import Candidate

_DECAY = 0.25  # of half the width to be rejected. A sharper pole gains nothing at the band's ends.
_SLOWEST_DECAY = 2e-7  # in each sample, which is still far above what rounding a coefficient can do
_TOLERATED_LIMIT_RATIO = 1.25
_PEAK_REACH = 1.06  # a peak is power that lies within this ratio of its centre,
_PEAK_PROMINENCE = 2.0  # is this many times what lies as near to either side,
_PEAK_SHARE = 0.015  # and makes this share of all that the loop leaves
_NARROWEST_PEAK = 0.001  # half its width, over its frequency, since no real tone is steady


def rejecting(loop: Candidate, rejection: Rejection) -> Candidate:
    """The loop with a resonator for each of the tones that it does not reject already, as far as there is room."""
    to_angle = 2 * np.pi / loop.problem.rate_hz
    for hz, found in zip(rejection.tones_hz, rejection.compliance(loop.achieved), strict=True):
        if not found.met:
            half_width = to_angle * rejection.width_hz / 2
            wanted = half_width * 10 ** ((found.asked - found.reached) / 20)
            loop = _with_resonator(loop, to_angle * hz, _DECAY * half_width, wanted)
    return loop


def with_peaks_rejected(loop: Candidate) -> Candidate:
    """The loop with a resonator at each sharp peak of the disturbance, as far as there is room.

    The best controller for a disturbance has that disturbance's poles, and a search does not find sharp ones by itself.
    """
    spectrum, plant = loop.problem.cases[0].disturbance, loop.problem.plant
    assert spectrum
    angles, powers = _finely(spectrum)
    left = powers / np.abs(1 + plant.response(angles) * loop.controller(angles)) ** 2
    for centre, half_width in _peaks(angles, powers, left):
        loop = _with_resonator(loop, centre, half_width, 3 * half_width)
    return loop


def peak_count(spectrum: Spectrum) -> int:
    """How many resonators to leave room for, before there is a loop to say which peaks matter."""
    angles, powers = _finely(spectrum)
    return len(_peaks(angles, powers, powers))


def _finely(spectrum: Spectrum) -> tuple[Array, Array]:
    angles = within_the_circle([np.geomspace(1e-6, np.pi, 6000), spectrum.telling_angles(200)])
    return angles, spectrum.cell_powers(angles)[0]


def _peaks(angles: Array, powers: Array, left: Array) -> list[tuple[float, float]]:
    """Each peak's centre and half-width, in the power that is `left`.

    The quartiles lie a half-width from the centre.
    """
    running, found = np.cumsum(powers), list[tuple[float, float]]()
    reaches = angles * _PEAK_REACH ** np.array([[-3], [-1], [1], [3]])
    edges, shares = (
        np.interp(reaches, angles, running),
        np.diff(np.interp(reaches[1:3], angles, np.cumsum(left)), axis=0)[0],
    )
    below, within, above = np.diff(edges, axis=0)
    peaked = (shares > _PEAK_SHARE * left.sum()) & (within > _PEAK_PROMINENCE * np.maximum(below, above))
    while peaked.any():
        place = np.where(peaked, shares, 0).argmax()
        low, centre, high = angles[np.searchsorted(running, edges[1, place] + within[place] * np.array([1, 2, 3]) / 4)]
        found.append((centre, max((high - low) / 2, _NARROWEST_PEAK * centre)))
        peaked &= np.abs(np.log(angles / angles[place])) > 2 * np.log(_PEAK_REACH)
    return found


def _with_resonator(loop: Candidate, angle: float, decay: float, wanted_move: float) -> Candidate:
    """The loop with a resonator that feedback damps by up to `wanted_move`, if one can be stable on every plant."""
    problem, feedback = loop.problem, loop.feedback
    pole = np.exp(complex(-max(decay, _SLOWEST_DECAY), angle))
    if feedback.order + 2 > problem.most_states or (np.abs(feedback.resonators.poles - pole) < decay).any():
        return loop
    plants = np.concatenate([case.modelled(np.array([angle])).centres[:, 0] for case in problem.cases])
    seen = plants / (1 + plants * loop.controller(np.array([angle])))  # G S0
    phases = np.angle(seen / seen[0])
    direction = pole / seen[0] * abs(seen[0]) * np.exp(-0.5j * (phases.max() + phases.min()))
    problem = problem.marked(pole)
    for size in wanted_move / np.abs(seen).min() / 2.0 ** np.arange(30):
        trial = problem.judge(replace(feedback, resonators=feedback.resonators.with_another(pole, size * direction)))
        if trial.limit_ratio < _TOLERATED_LIMIT_RATIO and trial.peaks:
            return trial
    return loop
