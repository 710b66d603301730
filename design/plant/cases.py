"""The plants that one controller must hold: each case over its spread, as modelled and as measured."""

import pkgutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from coanda.contract.errors import InputError

from ..lti.frequency_response import NOISE_ALLOWANCE, FrequencyResponse, read_measurement
from ..lti.system import Array, Complex, System, sharp_poles
from ..noise.spectrum import Spectrum
from ..rig.schema import Rig
from .flow import flows_to_bear, gains_and_delays, spread_over_flows
from .model import Plant, plant_of, table_name

_UNSEEN = 1.5  # above the last point, the plant may differ from the model by this many times its last gains
_BETWEEN_POINTS = 3
_LEAST_POINTS = 3
_MOST_DELAYS = 21
_MOST_TOPS = 30
_WIDEST_STEP = 0.4  # between angles, over which Nyquist's test can still follow the phase of a dozen slow poles
_NO_ANGLES = np.zeros(0)

Variation = tuple[float, float]  # a gain, and a delay in samples


@dataclass(frozen=True, eq=False)
class PlantSet:
    """A row for each variation, and a column for each angle. The plant is within `radii` of `centres`."""

    angles: Array
    centres: Complex
    radii: Array
    noise_scales: Array  # each row's K_DC, as a column
    poles: Complex

    def rows(self, chosen: np.ndarray) -> "PlantSet":
        return replace(
            self, centres=self.centres[chosen], radii=self.radii[chosen], noise_scales=self.noise_scales[chosen]
        )

    def distances(self, controller: Complex) -> Array:
        """The least that |1 + G C| can be."""
        return np.maximum(np.abs(1 + self.centres * controller) - self.radii * np.abs(controller), 1e-12)

    def peaks(self, controller: Complex) -> tuple[Array, Array]:
        """At each angle, the greatest sensitivity and the greatest noise gain."""
        size, distance = np.abs(controller), self.distances(controller)
        return 1 / distance.min(axis=0), size * (self.noise_scales / distance).max(axis=0)

    def stable_rows(self, controller: Complex, controller_poles: Complex) -> np.ndarray:
        """Which rows give a stable loop, by Nyquist's test. The angles must be fine, and start below its slowest mode.

        (1 + L) times (1 - p/z) for each open-loop pole p has the loop's poles as its zeros, and no poles outside
        the circle. So its phase ends where it began exactly if the loop is stable.
        """
        poles, steps = np.concatenate([self.poles, controller_poles]), np.expm1(1j * self.angles)
        slow_or_unstable = poles[np.abs(poles) > 0.9]
        factors = (steps - (slow_or_unstable[:, None] - 1)) * (1 + steps).conj()
        turn = (factors * (1 / np.maximum(np.abs(factors), 1e-300))).prod(axis=0)
        characteristic = turn + self.centres * (controller * turn)
        return (np.abs(_phase_change(characteristic)) < np.pi / 4) & (characteristic[:, -1].real > 0)


@dataclass(frozen=True, eq=False)
class Case:
    """`given` and `measurement` are at the rig's design flow, and the variations are of those."""

    name: str | None  # None for [plant] itself
    given: Plant
    nominal: Variation
    spread: list[Variation]  # in order of delay
    measurement: FrequencyResponse | None
    rate_hz: float
    disturbance: Spectrum | None = None  # the same for every case

    @property
    def plant(self) -> Plant:
        return self.given if self.nominal == (1.0, self.given.exact_delay_samples) else self.given.varied(*self.nominal)

    @property
    def longest_delay_samples(self) -> int:
        return int(self.spread[-1][1]) + 1

    def without_spread(self) -> "Case":
        return replace(self, spread=[self.nominal])

    def modelled(self, angles: Array) -> PlantSet:
        gains, delays = np.array(self.spread).T
        centres = gains[:, None] * self.given.responses(angles, delays.tolist())
        return PlantSet(
            angles, centres, np.zeros(centres.shape), gains[:, None] * self.given.noise_scale, self.given.poles
        )

    def measured_points(self) -> tuple[Array, Complex, Array]:
        """Angles, values and uncertainties, moved to the nominal gain and delay."""
        assert self.measurement
        angles = 2 * np.pi * self.measurement.frequency_hz / self.rate_hz
        moved = self._moves(angles, [self.nominal])[0]
        return angles, self.measurement.values * moved, self.measurement.uncertainty * np.abs(moved)

    def measured(self, angles: Array, marks: Array) -> PlantSet:
        """The plants on the measured points and between them, at `marks`, and at the `angles` outside their range."""
        assert self.measurement
        points = 2 * np.pi * self.measurement.frequency_hz / self.rate_hz
        values, noise = self.measurement.values, NOISE_ALLOWANCE * self.measurement.uncertainty
        errors = values - self.given.response(points)

        # Where the model's error jumps between points, a mode that it lacks swings the plant round an arc.
        jumps = np.maximum(np.abs(np.diff(errors)) - noise[1:] - noise[:-1], 0)
        turns = np.abs(np.angle(values[1:] * values[:-1].conj()))
        swings = (jumps > 0.1 * np.abs(values[1:])) | (turns > 0.5) & (np.abs(values) > noise)[1:]
        wide = np.flatnonzero(swings | (np.diff(points) > _WIDEST_STEP))
        places = np.union1d(np.arange(len(points)), wide[:, None] + np.linspace(0, 1, _BETWEEN_POINTS + 2)[1:-1])
        places = np.union1d(places, np.interp(marks, points, np.arange(len(points))))
        inside, radii = (np.interp(places, np.arange(len(points)), each) for each in (points, noise))
        inside_errors = np.interp(places, np.arange(len(points)), errors)
        radii += np.append(jumps, 0)[places.astype(int)] * np.sin(np.pi * (places % 1)) / 4

        below, above = angles[angles < points[0]], angles[angles > points[-1]]
        angles = np.concatenate([below, inside, above])
        centres = self.given.response(angles) + np.pad(inside_errors, (len(below), len(above)))
        radii = np.pad(
            radii, (len(below), len(above)), constant_values=(0.0, _UNSEEN * self.measurement.last_gains.max())
        )
        moves = self._moves(angles, self.spread)
        scales = np.array(self.spread)[:, :1] * self.given.noise_scale
        return PlantSet(angles, centres * moves, radii * np.abs(moves), scales, self.given.poles)

    def sets(self, angles: Array, marks: Array) -> list[PlantSet]:
        """The model, and any measurement. `marks` are the angles that matter between the measured points too."""
        angles = np.union1d(angles, marks)
        return [self.modelled(angles), *([self.measured(angles, marks)] if self.measurement else [])]

    def fine_sets(self, feedback: System, marks: Array = _NO_ANGLES) -> list[PlantSet]:
        """The sets that a finished loop is judged on. The measured points are too far apart for a sharp pole."""
        return self.sets(self.grid(feedback), within_the_circle([marks, sharp_angles(feedback.poles)]))

    def grid(self, feedback: System) -> Array:
        """Angles fine enough to judge a loop on, and finer still at the tops of its peaks."""
        angles = loop_grid(self.given, feedback, self.longest_delay_samples)
        angles = np.union1d(angles, np.geomspace(1e-5, np.pi, 1500))
        parts = [angles]
        for curve in self.modelled(angles).peaks(feedback.response(angles)):
            places = tops(curve, 0.9 * curve.max(), _MOST_TOPS)
            parts += [np.linspace(angles[place - 1], angles[place + 1], 13) for place in places]
        return within_the_circle(parts)

    def _moves(self, angles: Array, variations: list[Variation]) -> Complex:
        gains, delays = np.array(variations).T[:, :, None]
        return gains * np.exp(-1j * angles * (delays - self.given.exact_delay_samples))


def _phase_change(curves: Complex) -> Array:
    """The change of phase along each row. Counting crossings of the negative real axis is quicker than unwrapping."""
    below = np.signbit(curves.imag)
    rows, columns = np.nonzero(below[:, 1:] != below[:, :-1])
    sense = np.sign((curves[rows, columns + 1] * curves[rows, columns].conj()).imag)  # 1 is anticlockwise
    turns = np.where(below[rows, columns], np.minimum(sense, 0), np.maximum(sense, 0))
    return np.angle(curves[:, -1]) - np.angle(curves[:, 0]) + 2 * np.pi * np.bincount(rows, turns, len(curves))


def angle_grid(pole_lists: list[Complex], delay_samples: int) -> Array:
    """Angles fine enough for every resonance, and for each turn that the delay makes."""
    parts = [np.geomspace(1e-8, np.pi, 1600), np.linspace(1e-8, np.pi, 12 * delay_samples + 200)]
    parts += [around(pole, 6, 48) for pole in np.concatenate(pole_lists) if pole.imag > 0]
    return within_the_circle(parts)


def loop_grid(plant: Plant, feedback: System, delay_samples: int) -> Array:
    return np.union1d(angle_grid([plant.poles, feedback.poles], delay_samples), sharp_angles(feedback.poles))


def sharp_angles(poles: Complex, density: float = 24) -> Array:
    """Angles round each sharp pole, at every scale, since feedback moves such a pole by many times its own width.

    There are `density` of them for each factor of e in the distance from the pole, on its two sides together.
    """
    reaches = [(pole, 0.3 * np.angle(pole) / max(abs(1 - abs(pole)), 1e-9)) for pole in sharp_poles(poles)]
    parts = [around(pole, widths, 2 * round(density / 2 * np.arcsinh(widths))) for pole, widths in reaches]
    return within_the_circle([_NO_ANGLES, *parts])


def tops(curve: Array, floor: float, most: int) -> np.ndarray:
    """The places of the highest local maxima above `floor`."""
    middle = curve[1:-1]
    places = np.flatnonzero((middle > floor) & (middle >= curve[:-2]) & (middle > curve[2:])) + 1
    return places[np.argsort(-curve[places], kind="stable")][:most]


def around(pole: complex, widths: float, points: int) -> Array:
    """Angles that reach this many of a resonance's half-widths to each side, closest at its peak."""
    extent = np.arcsinh(widths)
    return np.angle(pole) + max(abs(1 - abs(pole)), 1e-9) * np.sinh(np.linspace(-extent, extent, points))


def within_the_circle(parts: list[Array]) -> Array:
    angles = np.unique(np.concatenate(parts))
    return angles[(angles > 0) & (angles <= np.pi)]


def cases_of(rig: Rig, flow_lpm: float | None = None) -> list[Case]:
    """The cases, with [plant] first. With `flow_lpm`, they are for that flow and those near it."""
    responses = [_measurement(rig, name) for name in (None, *rig.plant.cases)]
    for key, needs in (
        ("objective", rig.controller.objective == "rms"),
        ("max_control_rms_volts", rig.controller.max_control_rms_volts),
    ):
        if needs and not rig.disturbance:
            raise InputError(
                f"controller.{key}: needs to know what disturbs the rig. Save a record with `coanda measure noise`, "
                "and name it as `file` under [disturbance]."
            )
    # The reader is slow to load, so it is imported only for a rig that has a disturbance.
    spectrum = pkgutil.resolve_name("coanda.design.noise.reading:read_spectrum")(rig) if rig.disturbance else None
    return cases_with(rig, flow_lpm, responses, spectrum)


def cases_with(
    rig: Rig, flow_lpm: float | None, responses: list[FrequencyResponse | None], disturbance: Spectrum | None
) -> list[Case]:
    """The cases, given what the files that the rig names hold."""
    return [
        replace(_case(rig, name, flow_lpm), measurement=response, disturbance=disturbance)
        for name, response in zip((None, *rig.plant.cases), responses, strict=True)
    ]


def _case(rig: Rig, name: str | None, flow_lpm: float | None) -> Case:
    plant = plant_of(rig, name)
    nominal = (1.0, plant.exact_delay_samples)
    if rig.flow or flow_lpm is not None:
        low, high = flows_to_bear(rig, flow_lpm)
        assert rig.flow
        spread = spread_over_flows(plant, rig.flow, low, high)
        if flow_lpm is not None:
            gain, delay = gains_and_delays(plant, rig.flow, np.array(flow_lpm))
            nominal = (float(gain), float(delay))
    else:
        in_s = rig.plant.case(name).continuous
        delays = _delays(plant, rig.controller.delay_spread, exactly=bool(in_s and in_s.delay_s))
        gains = {1 + side * rig.controller.gain_spread for side in (-1, 0, 1)}
        spread = [(gain, delay) for gain in gains for delay in delays]
    ordered = sorted(spread, key=lambda variation: variation[::-1])
    return Case(name, plant, nominal, ordered, None, rig.sample_rate_hz)


def _delays(plant: Plant, share: float, exactly: bool) -> set[float]:
    """The delays to bear, whole samples from the plant's own. `exactly` adds the parts of a sample at the ends."""
    middle = plant.exact_delay_samples
    spread = share * middle
    offsets = set(np.linspace(-round(spread), round(spread), _MOST_DELAYS).round().tolist())
    if exactly:
        offsets |= {-spread, spread, *([-spread / 2, spread / 2] if 0.2 < spread < 1.5 else [])}
    return {max(middle + offset, 0.0) for offset in offsets}


def _measurement(rig: Rig, name: str | None) -> FrequencyResponse | None:
    table, rate_hz = rig.plant.case(name), rig.sample_rate_hz
    if table.response is None:
        return None
    plant = plant_of(rig, name)
    try:
        found = read_measurement(
            Path(table.response), table.response_points, lambda hz: plant.response(2 * np.pi * hz / rate_hz)
        ).below(rate_hz / 2)
        if len(found.frequency_hz) < _LEAST_POINTS:
            raise InputError(f"{table.response}: has fewer than {_LEAST_POINTS} points below half the sample rate.")
    except InputError as error:
        raise InputError(
            f"{table_name(name)}.response: {error} Keep that file with the rig file, or fit again. "
            "To design on the model alone, remove the key."
        ) from None
    # The loop delays a plant with feedthrough by a sample.
    waited = (plant.loop_delay_samples - plant.delay_samples) / rate_hz
    return replace(found, values=found.values * np.exp(-2j * np.pi * found.frequency_hz * waited)).from_first_clear()
