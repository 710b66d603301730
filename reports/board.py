"""A board's status and a finished capture, in plain words. `coanda stop` loads this, so it draws no plots."""

from coanda.contract.blocks import Blocks, Table
from coanda.contract.registers import PROTOCOL
from coanda.host import Status
from coanda.signals.capture_files import Recorded
from coanda.signals.periodic.tracking import TRIGGER_SENTENCES

SENTENCES = {
    "sensor_low": "The sensor touched its lower rail.",
    "sensor_high": "The sensor touched its upper rail.",
    "sensor_railed": "The sensor stayed at a rail, so the drive was stopped.",
    "sensor_stuck": "The sensor did not change while the control did, so the drive was stopped.",
    "sensor_unplugged": "The ADC did not answer, so the drive was stopped.",
    "oscillation": "The control swung from limit to limit, so the drive was stopped.",
    "stalled": "The control sat at a limit while the output came no nearer to the reference, so the drive was stopped.",
    "host_lost": "The host went silent, so a capture, an experiment or a waveform was ended.",
    "second_low": "The second channel touched its lower rail.",
    "second_high": "The second channel touched its upper rail.",
    "second_unplugged": "The second channel's converter did not answer.",
    "meter_lost": "The meter read outside the schedule, so the fallback controller took over.",
    "reference_bounded": "The analogue reference was held at one of its limits.",
    "state_low": "A controller state saturated low.",
    "state_high": "A controller state saturated high.",
    "control_low": "The control has touched its lower limit.",
    "control_high": "The control has touched its upper limit.",
    "ceiling_low": "The amplitude was held at the negative ceiling.",
    "ceiling_high": "The amplitude was held at the ceiling.",
    "overrun": "The controller did not finish within a sample.",
    **TRIGGER_SENTENCES,
}


def state_words(status: Status) -> str:
    if not status.running:
        return "Running an experiment" if status.exciting else "Stopped"
    if status.holding:
        return "Holding"
    if status.trigger:
        return "Following the trigger" if status.trigger == "following" else "Waiting for the trigger"
    if status.playing:
        return "Following a waveform"
    if status.saturated:
        return f"Running, at the {'upper' if status.saturated == 'high' else 'lower'} limit"
    return "Tracking" if status.tracking else "Running, not on target"


def second_channel_use(status: Status) -> str:
    if status.reference_source == "analogue":
        return "It gives the reference."
    return {"following": "The gains follow this meter.", "fallback": "The fallback controller runs.", None: ""}[
        status.schedule
    ]


def bitstream_sentences(status: Status) -> list[str]:
    other = (
        "The bitstream is from another release, so the board can only be read, stopped and flashed. Flash it with "
        "`coanda build RIG --flash`."
    )
    return [other] * (status.protocol != PROTOCOL)


def trigger_sentences(status: Status) -> list[str]:
    return [SENTENCES[flag] for flag in ["waiting"] * (status.trigger == "waiting") + status.trigger_flags]


def status_page(now: Status) -> Blocks:
    rows = [
        ("Rig", f"{now.name} (parameters {now.parameters_id})"),
        ("State", state_words(now) + ". It has its built-in controller and tare, as at power-on." * now.restarted),
        ("Reference", f"{now.reference:.4g} {now.unit}"),
        ("Output", f"{now.output:.4g} {now.unit}"),
        ("Control", f"{now.control_v:.4f} V"),
        ("Limits", "{:.4g} to {:.4g} V".format(*now.limits_v)),
        ("Tare", f"{now.tare_v:.4f} V"),
    ]
    if now.second_channel is not None:
        reading = f"{now.second_channel:.4g} {now.second_channel_unit}"
        rows.append(("Second channel", ". ".join(filter(None, [reading, second_channel_use(now)]))))
    flags = [SENTENCES[flag] for flag in (*now.faults, *now.saturations)] + trigger_sentences(now)
    yield Table(
        (), rows + [("Bitstream", each) for each in bitstream_sentences(now)] + [("Flag", each) for each in flags]
    )


def recorded_page(recorded: Recorded) -> Blocks:
    yield f"{'Interrupted. ' * recorded.interrupted}Wrote {recorded.samples} samples; {recorded.lost} lost."
