"""The rig file's [controller]."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from .tables import KeyFault, NonNegative, Number, Positive, Scalar, Table, VectorOrEmpty, lower_case

LQG_KEYS = ("output_weight", "integral_weight", "effort_weight", "process_noise", "sensor_noise", "integral_noise")
LIMIT_KEYS = ("max_sensitivity", "max_noise_gain")
MAX_CUSTOM_STATES = 24
MAX_NOTCHES = 6


class NotchTable(Table):
    frequency_hz: Positive
    width_hz: Positive
    depth_db: Positive | None = None  # without it, the notch goes to zero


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

    @property
    def searches(self) -> bool:
        """Whether coanda finds the controller from the two limits."""
        return self.method == "robust" or (self.method == "pid" and self.kp is self.ki is self.kd is None)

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
