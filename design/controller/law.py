"""The one form that every controller takes on its way to the gateware.

    error       = target - measured
    unsaturated = c w + d error + integral_gain z + feed-forward + excitation
    excess      = unsaturated - limited control
    w+          = a w + b error + excess_input excess
    z+          = z + error - anti_windup excess

With conditional integration, z leaves out an error that would push the unsaturated control further past a limit.

With an integrator, w is zero at rest with no error. So a controller takes over from any other by setting z, and by
letting its target lag by the error that it finds; the lag then fades. Without one, integral_gain is 0 and there is no
z: an offset makes up the difference at a take-over, and fades likewise.

With a schedule, c and the two gains below move with the meter's reading, and the shaper's input is delayed by a pad:

    unsaturated = c w + d error + integral_gain z + excitation
    z+          = z + (moving integral gain error + moving gain (feed-forward+ - feed-forward)) / integral_gain
                - anti_windup excess

Each gain that moves multiplies something that is zero at rest. So no change of reading can move a resting control.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from coanda.contract.second_channel import CELLS, POINTS

from ..lti.system import Array, Complex, System, sharp_poles, spectral_radius
from ..lti.toolbox import kalman_gain

METER_ERROR = 0.04  # of the true value, either way. The limits hold with a meter that is this far off.
_BLUNT = 0.03  # a damping ratio
_AT_ONE = 1e-9
_LEAST_DAMPING, _MOST_DAMPING = 0.005, 0.25  # ratios, of a resonator while the control is limited
_ALONE = 1e-6  # no other pole is this near to an integrator that can be split off


@dataclass(frozen=True)
class GainSchedule:
    """Each array has a row for each of the `readings`, and is interpolated between them.

    Off the readings, the law's own values apply. They make the fallback controller, which needs no meter.
    """

    readings: Array  # evenly spaced, in the meter's unit
    outputs: Array  # in place of the law's c
    integral_gains: Array
    feedforward_gains: Array  # as multiples of the law's own gain
    # These two have a whole number of samples for each of several even cells between two readings.
    delays: Array  # of the target, in place of the shaper's own
    pads: Array  # of the reference, ahead of the shaper
    worst_sensitivity: float | None  # over every reading, and all that it can stand for. None if that is unstable.
    worst_noise_gain: float | None

    @property
    def worst(self) -> tuple[float, float] | None:
        sensitivity, noise_gain = self.worst_sensitivity, self.worst_noise_gain
        return (sensitivity, noise_gain) if sensitivity and noise_gain else None

    def place(self, reading: float) -> float | None:
        """How many points the reading is past the first, or None if it is off the schedule."""
        first, last = self.readings.item(0), self.readings.item(-1)
        place = (reading - first) / (last - first) * (POINTS - 1) + 1e-11  # so that rounding never picks the cell below
        return place if 0 <= place < POINTS - 1 else None

    def delay_and_pad(self, place: float) -> tuple[int, int]:
        cell = int(place * CELLS / (POINTS - 1))
        return int(self.delays[cell]), int(self.pads[cell])


def interpolated(rows: Array, place: float) -> Array:
    point = min(int(place), len(rows) - 2)
    return np.asarray(rows[point] + (place - point) * (rows[point + 1] - rows[point]))


@dataclass(frozen=True, eq=False)
class Resonators:
    """The sum of residue / (z - pole), and of its conjugate."""

    poles: Complex = field(default_factory=lambda: np.zeros(0, dtype=complex))
    residues: Complex = field(default_factory=lambda: np.zeros(0, dtype=complex))

    def __len__(self) -> int:
        return len(self.poles)

    def with_another(self, pole: complex, residue: complex) -> "Resonators":
        return Resonators(np.append(self.poles, pole), np.append(self.residues, residue))

    def shapes(self, angles: Array) -> Complex:
        """A row for each angle. The columns are the responses to each residue's real part, then its imaginary part."""
        z = np.exp(1j * np.asarray(angles))[..., None]
        upper, lower = 1 / (z - self.poles), 1 / (z - self.poles.conj())
        return np.concatenate([upper + lower, 1j * (upper - lower)], axis=-1)

    def response(self, angles: Array) -> Complex:
        return self.shapes(angles) @ np.append(self.residues.real, self.residues.imag)

    @property
    def system(self) -> System:
        turns = ([[pole.real, -pole.imag], [pole.imag, pole.real]] for pole in self.poles)
        b = 2 * np.column_stack([self.residues.real, self.residues.imag]).ravel()
        return System(linalg.block_diag(np.zeros((0, 0)), *turns), b, np.tile([1.0, 0.0], len(self)))

    def blunted(self) -> "Resonators":
        """These resonators, damped enough to die away within a hundred cycles. Far from each tone nothing changes."""
        angles = np.angle(self.poles)
        return replace(self, poles=np.minimum(np.abs(self.poles), np.exp(-_BLUNT * angles)) * np.exp(1j * angles))


@dataclass(frozen=True)
class Feedback:
    """From error to control: dynamics(z) + resonators(z) + integral_gain / (z - 1)."""

    dynamics: System
    integral_gain: float
    resonators: Resonators = field(default_factory=Resonators)

    @property
    def order(self) -> int:
        return self.dynamics.order + 2 * len(self.resonators) + bool(self.integral_gain)

    @property
    def without_integrator(self) -> System:
        return self.dynamics.beside(self.resonators.system) if self.resonators else self.dynamics

    @property
    def system(self) -> System:
        """The feedback as one state space, with any integrator as the last state."""
        rest = self.without_integrator
        return rest.with_integrator(self.integral_gain) if self.integral_gain else rest

    def response(self, angles: Array) -> Complex:
        plain = self.dynamics.response(angles) + self.integral_gain / np.expm1(1j * angles)
        return plain + self.resonators.response(angles) if self.resonators else plain

    @classmethod
    def of(cls, system: System) -> "Feedback":
        """The feedback for a system. A lone pole at z = 1 is split off, so that the gateware can keep it exact."""
        shifted = system.a - np.eye(system.order)
        speeds = np.sort(np.append(np.abs(np.linalg.eigvals(shifted)), [np.inf, np.inf]))
        if speeds[0] > _AT_ONE or speeds[1] < _ALONE:
            return cls(system, 0.0)
        triangle, basis, _ = linalg.schur(
            shifted, sort=lambda real, imaginary: abs(complex(real, imaginary)) > _ALONE / 2
        )
        b, c = basis.T @ system.b, system.c @ basis
        rest = -np.linalg.solve(
            triangle[:-1, :-1], triangle[:-1, -1]
        )  # the other states, for each unit of the integral
        dynamics = System(np.eye(len(rest)) + triangle[:-1, :-1], b[:-1] - rest * b[-1], c[:-1], system.d)
        return cls(dynamics, float(b[-1] * (c[-1] + c[:-1] @ rest)))


@dataclass(frozen=True)
class Shaper:
    """The reference model. It filters the reference into a feed-forward, and into the output that this should give."""

    feedforward: System
    target: Array  # reads the same states; its DC gain is 1
    delay_samples: int  # of the target


@dataclass(frozen=True)
class Law:
    dynamics: System
    excess_input: Array
    integral_gain: float
    anti_windup: float
    feedforward: float = 0.0  # without a shaper: volts of control for each volt of reference
    shaper: Shaper | None = None
    fade: float = 0.01  # the share of a take-over's lag, or offset, that goes each sample
    schedule: GainSchedule | None = None
    conditional: bool = False  # integration

    @classmethod
    def of(cls, feedback: Feedback, feedforward: float = 0.0, shaper: Shaper | None = None) -> "Law":
        """The law for a feedback. Its integrator has no anti-windup yet."""
        dynamics = feedback.without_integrator
        return cls(dynamics, _anti_windup_observer_gain(dynamics), feedback.integral_gain, 0.0, feedforward, shaper)

    def law(self) -> "Law":
        return self

    def with_anti_windup(self, gain: float) -> "Law":
        return replace(self, anti_windup=gain)

    def with_gains(self, outputs: Array, integral_gain: float) -> "Law":
        """The fixed law that a schedule's gains amount to, while they stand still."""
        return replace(
            self,
            dynamics=self.dynamics._replace(c=outputs),
            integral_gain=integral_gain,
            anti_windup=self.anti_windup * self.integral_gain / integral_gain,
            schedule=None,
        )

    def at(self, reading: float | None) -> "Law":
        """The fixed law at a steady reading, without the reference's pad. Off the schedule, that is the fallback."""
        schedule, shaper = self.schedule, self.shaper
        if schedule is None or reading is None or (place := schedule.place(reading)) is None:
            return replace(self, schedule=None)
        if shaper:
            gain = float(interpolated(schedule.feedforward_gains, place))
            shaper = Shaper(shaper.feedforward.scaled(gain), shaper.target, schedule.delay_and_pad(place)[0])
        outputs, integral_gain = (interpolated(rows, place) for rows in (schedule.outputs, schedule.integral_gains))
        return replace(self.with_gains(outputs, float(integral_gain)), shaper=shaper)

    @property
    def at_each_point(self) -> list["Law"]:
        """The fallback's feedback, and that of each point of any schedule."""
        points = zip(self.schedule.outputs, self.schedule.integral_gains, strict=True) if self.schedule else ()
        return [self, *(self.with_gains(*gains) for gains in points)]

    def with_slow_modes_guarded(self, speed: float) -> "Law":
        """The law in which modes below this angle get the integrator's anti-windup, so they cannot wind up either."""
        poles, vectors = np.linalg.eig(self.dynamics.a)
        shares, speeds = np.linalg.lstsq(vectors, self.dynamics.b)[0], np.abs(1 - poles)
        # At a limit, those modes move to the zeros of their sum with the integrator. If one is unstable, try fewer.
        for fastest in np.unique(speeds[speeds < speed])[::-1]:
            inputs = (vectors @ np.where(speeds <= fastest, shares, 0)).real
            guarded = replace(self, excess_input=self.excess_input - self.anti_windup * inputs)
            if spectral_radius(guarded.saturated) < 1:
                return guarded
        return self

    def with_resonators_damped(self, loop_poles: Complex) -> "Law":
        """The law whose sharp modes die away at a limit twice as fast as they do in the loop, so they cannot wind up.

        The excess enters along each such mode's own eigenvector, which moves that pole and no other.
        """
        poles, vectors = np.linalg.eig(self.saturated)
        sharp = np.isin(poles, own := sharp_poles(poles)) | np.isin(poles, own.conj())
        moves, angles = np.abs(poles[:, None] - loop_poles).min(axis=1), np.abs(np.angle(poles))
        decays = np.clip(2 * moves, _LEAST_DAMPING * angles, _MOST_DAMPING * angles)
        if not (slow := sharp & (decays > 4 * (1 - np.abs(poles)))).any():
            return self
        old, new = poles[slow], np.exp(1j * np.angle(poles[slow]) - decays[slow])
        apart = old[:, None] - old + np.eye(len(old))
        shares = -((old[:, None] - new) / apart).prod(axis=1) / (self.feedback.c @ vectors[:, slow])
        column = self.excess_column + (vectors[:, slow] @ shares).real
        anti_windup = float(-column[-1]) if self.integral_gain else self.anti_windup
        return replace(self, excess_input=column[: self.dynamics.order], anti_windup=anti_windup)

    @property
    def feedback(self) -> System:
        """The system from error to control while nothing saturates. Any integrator is the last state."""
        return Feedback(self.dynamics, self.integral_gain).system

    def from_reference(self, angles: Array) -> Complex:
        """The response from the reference to the control, with the loop cut at the sensor."""
        if not (shaper := self.shaper):
            return self.feedback.response(angles) + self.feedforward
        target = shaper.feedforward._replace(c=shaper.target, d=0.0).response(angles)
        delay = np.exp(-1j * angles * shaper.delay_samples)
        return shaper.feedforward.response(angles) + self.feedback.response(angles) * target * delay

    @property
    def settles_alone(self) -> bool:
        """Whether the states, apart from the integrator, die away while the loop is open, without ringing for long."""
        return _settles(self.dynamics) and not len(sharp_poles(self.dynamics.poles))

    @property
    def excess_column(self) -> Array:
        return np.append(self.excess_input, -self.anti_windup) if self.integral_gain else self.excess_input

    @property
    def saturated(self) -> Array:
        """The state matrix while the control rests on a limit."""
        return self.feedback.a + np.outer(self.excess_column, self.feedback.c)


def _settles(dynamics: System) -> bool:
    return spectral_radius(dynamics.a) < 1 - _ALONE / 10


def _anti_windup_observer_gain(dynamics: System) -> Array:
    """The gain from the excess to the states, which holds those that would run away while the control is limited."""
    a, b, c, d = dynamics
    if _settles(dynamics):
        return np.zeros(dynamics.order)
    # As a Kalman filter, with noise where the error enters that is as large as the controller's gain at speed.
    loudest = max(np.abs(dynamics.response(np.geomspace(0.03, np.pi, 30))).max(), abs(d))
    return -kalman_gain(a, c, np.outer(b, b), loudest**2)
