"""The rig file's [controller]."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from .tables import Interval, KeyFault, NonNegative, Number, Pair, Positive, Scalar, Table, VectorOrEmpty, lower_case

LQG_KEYS = ("output_weight", "integral_weight", "effort_weight", "process_noise", "sensor_noise", "integral_noise")
LIMIT_KEYS = ("max_sensitivity", "max_noise_gain")
MAX_CUSTOM_STATES = 24
MAX_NOTCHES = 6
MAX_TONES = 8  # with their harmonics. Each takes two of the datapath's words.
_USUAL_WIDTH = 0.002  # of a tone's frequency. The mains stays within that.
_NARROWEST = 1e-6


class NotchTable(Table):
    frequency_hz: Positive
    width_hz: Positive
    depth_db: Positive | None = None  # without it, the notch goes to zero


class RejectTable(Table):
    frequency_hz: Positive
    harmonics: Annotated[int, Field(ge=1)] = 1
    depth_db: Annotated[float, Field(gt=0, le=100)] = 20.0
    width_hz: Positive | None = None

    @property
    def whole_width_hz(self) -> float:
        return self.width_hz or _USUAL_WIDTH * self.frequency_hz

    @model_validator(mode="after")
    def _apart(self) -> Self:
        if not _NARROWEST * self.frequency_hz <= self.whole_width_hz < self.frequency_hz:
            raise KeyFault(
                "width_hz",
                f"must be from {_NARROWEST * self.frequency_hz:g} Hz to below the tone's {self.frequency_hz:g} Hz. "
                "For a wider band, use sensitivity_mask",
            )
        return self


class ControllerTable(Table):
    method: Annotated[Literal["lqg", "robust", "pid", "custom"], BeforeValidator(lower_case)] = "lqg"
    output_weight: NonNegative | None = None
    integral_weight: Positive | None = None
    effort_weight: Positive | None = None
    process_noise: Positive | None = None
    sensor_noise: Positive | None = None
    integral_noise: Positive | None = None
    feedforward: Annotated[float, Field(ge=0, le=2)] | None = None
    max_sensitivity: Positive | None = None
    max_noise_gain: Positive | None = None
    reject: list[RejectTable] = []  # noqa: RUF012
    sensitivity_mask: Annotated[list[Pair], Field(max_length=100)] = []  # noqa: RUF012
    min_bandwidth_hz: Positive | None = None
    max_control_rms_volts: Positive | None = None
    objective: Annotated[Literal["step", "rms"], BeforeValidator(lower_case)] = "step"
    max_states: Annotated[int, Field(ge=1)] | None = None
    kp: Number | None = None
    ki: Number | None = None
    kd: Number | None = None
    filter_hz: Positive | None = None
    notches: Annotated[list[NotchTable], Field(max_length=MAX_NOTCHES)] | None = None
    a: list[list[Number]] | None = None
    b: VectorOrEmpty | None = None
    c: VectorOrEmpty | None = None
    d: Scalar | None = None
    gain_spread: Annotated[float, Field(ge=0, lt=1)] = 0.1
    delay_spread: Annotated[float, Field(ge=0, le=1)] = 0.1
    anti_windup: NonNegative | None = None
    reference: Number | None = None
    tracking_band: Positive | None = None
    schedule: bool | None = None
    equal_response_lpm: Interval | None = None

    @property
    def is_scheduled(self) -> bool:
        return bool(self.schedule or self.equal_response_lpm)

    @property
    def schedule_key(self) -> str:
        """The key that asks for the schedule."""
        return "schedule" if self.schedule else "equal_response_lpm"

    @property
    def searches(self) -> bool:
        """Whether coanda finds the controller from the two limits."""
        return self.method == "robust" or (self.method == "pid" and self.kp is self.ki is self.kd is None)

    def highest_frequencies_hz(self) -> dict[str, float]:
        """For each key that holds frequencies, the highest."""
        by_key = {
            "notches": [notch.frequency_hz for notch in self.notches or []],
            "reject": [tone.harmonics * tone.frequency_hz + tone.whole_width_hz / 2 for tone in self.reject],
            "sensitivity_mask": [hz for hz, _ in self.sensitivity_mask],
            "min_bandwidth_hz": [self.min_bandwidth_hz or 0.0],
        }
        return {key: max(frequencies, default=0.0) for key, frequencies in by_key.items()}

    @model_validator(mode="after")
    def _requirements(self) -> Self:
        if (tones := sum(tone.harmonics for tone in self.reject)) > MAX_TONES:
            raise KeyFault(
                "reject", f"has {tones} tones with the harmonics, past the limit of {MAX_TONES}. Keep the strongest"
            )
        for (before, _), (hz, level_db) in pairwise([[0.0, 0.0], *self.sensitivity_mask]):
            if hz <= before:
                raise KeyFault(
                    "sensitivity_mask",
                    f"is out of order: {hz:g} Hz is not above {before:g} Hz. Write [Hz, dB] pairs in rising frequency",
                )
            if abs(level_db) > 200:
                raise KeyFault("sensitivity_mask", f"has a level of {level_db:g} dB. Choose from -200 to 200 dB")
        return self

    @model_validator(mode="after")
    def _schedulable(self) -> Self:
        if self.equal_response_lpm and self.schedule is False:
            raise KeyFault("equal_response_lpm", "needs a schedule. Set schedule = true, or remove this key")
        if self.is_scheduled and self.method != "robust":
            raise KeyFault(
                self.schedule_key,
                'needs method = "robust", with max_sensitivity and max_noise_gain, to find the gains at each reading',
            )
        return self

    @model_validator(mode="after")
    def _keys_of_the_method(self) -> Self:
        if self.method == "lqg":
            self.require(LQG_KEYS, 'Method "lqg" needs all three weights and all three noises')
        elif self.method == "robust":
            self.require(LIMIT_KEYS, 'Method "robust" needs both limits: try 1.6 and 2')
        elif self.method == "custom":
            self.require(("a", "b", "c", "d"), 'Method "custom" needs a, b, c and d, as `design --json` prints them')
            self.check_matrices(MAX_CUSTOM_STATES)
        elif self.searches:
            self.require(LIMIT_KEYS, 'Method "pid" needs kp, ki and kd; or both limits, and coanda will tune it')
        elif not (self.kp or self.ki or self.kd):
            raise KeyFault("kp", "is 0, and so are ki and kd. Give a gain, or remove all three to have them tuned")
        elif self.kd:
            self.require(("filter_hz",), "A derivative needs a filter: try ten times the crossover")
        return self
