// The second channel, the gains that follow it, and the simulated rig's flow.

import { byId, figure, follow, post, showText, tell } from "./page.js";
import { drawPlot } from "./plots.js";

const slider = byId("twin-flow");
let sending = false, sentAt = 0;

// `design` is the rig file's, which the board may not be running.
export function showFlow({ status, twin_flow: twin, second_channel_use: use, asked }, design) {
  if (!status) return;
  const hasReading = status.second_channel !== null;
  byId("flow-section").hidden = !(twin || hasReading);
  showText("flow-title", twin || status.second_channel_unit === "lpm" ? "Flow" : "Second channel");
  showText("meter", hasReading ? `Reads ${figure(status.second_channel, status.second_channel_unit)}` : "");
  showText("schedule-words", use || "The controller's gains are fixed.", status.schedule === "fallback" ? "hint ended" : "hint");
  byId("twin-flow-label").hidden = !twin;
  if (twin) {
    [slider.min, slider.max] = twin.range_lpm;
    if (asked > sentAt) follow(slider, twin.lpm);
    showText("twin-flow-now", `${twin.lpm} lpm`);
  }
  const schedule = design?.id === status.parameters_id && design.schedule;
  byId("schedule").hidden = !schedule;
  if (schedule) drawPlot("schedule", schedule, [Number(status.second_channel.toPrecision(2))]);
}

// One request at a time, so that the last place of a drag is the one that stays.
slider.addEventListener("input", async () => {
  if (sending) return;
  sending = true;
  try {
    for (let sent; sent !== slider.value; ) await post("flow", { lpm: Number((sent = slider.value)) });
  } catch (error) {
    tell(error.message, true);
  }
  [sending, sentAt] = [false, performance.now()];
  delete slider.dataset.typed;
});
