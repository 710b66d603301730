// The loop's state and its buttons.

import { byId, follow, on, post, showList, showText, typedNumber } from "./page.js";
import { clearLive, drawTrace } from "./plots.js";

const box = byId("reference");
let sentAt = 0; // a state that was asked for before this does not have the reference that was sent

// With no more digits than the board's own steps bear out.
function shortest(value, step) {
  for (let digits = 1; digits < 9; digits++) {
    if (Math.abs(Number(value.toPrecision(digits)) - value) <= 0.501 * step) return Number(value.toPrecision(digits));
  }
  return value;
}

export function showUnknown(words, problem) {
  showText("state", words, "pill bad");
  showText("problem", problem);
  byId("problem").hidden = false;
  for (const id of ["reference-now", "output-now", "control-now", "meter"]) showText(id, "–");
  showList("flags", []);
  clearLive();
}

export function showLoop(state) {
  if (!state.live) return showUnknown("No board", `${state.problem} Trying to reconnect.`);
  const { status, resolution } = state, isOwn = status.reference_source === "host";
  byId("problem").hidden = true;
  showText("name", status.name);
  for (const label of document.querySelectorAll(".unit")) label.textContent = status.unit;
  const kind = status.tracking ? "good" : status.running || status.exciting ? "busy" : state.faults.length ? "bad" : "";
  showText("state", state.state, `pill ${kind}`);
  showText("start", status.holding ? "Resume" : "Start");
  box.disabled = byId("set").disabled = !isOwn;
  if (state.asked > sentAt) follow(box, status.playing ? "" : shortest(state.own_reference, resolution));

  const size = Math.max(Math.abs(status.reference), Math.abs(status.output), 100 * resolution);
  const inUnit = (value) => `${value.toFixed(Math.min(Math.max(2 - Math.floor(Math.log10(size)), 0), 12))} ${status.unit}`;
  showText("reference-now", status.playing ? "Waveform" : inUnit(status.reference));
  showText("output-now", inUnit(status.output));
  showText("control-now", `${status.control_v.toFixed(3)} V`);
  const lost = state.lost ? [`${state.lost} samples were lost on the link.`] : [];
  showList("flags", [...state.faults, ...state.saturations, ...lost], (text) => (state.faults.includes(text) ? "bad" : ""));
  drawTrace(state.trace, status.unit);
}

// Whatever has been typed goes with Start too, so that the loop never runs at a reference other than the one on show.
async function withReference(route) {
  const typed = box.value, isNew = route === "reference" || (box.dataset.typed && !box.disabled);
  const reference = isNew ? typedNumber("Reference", typed) : null;
  if (isNew && reference === null) throw new Error("Reference: is empty. Type a number.");
  await post(route, { reference });
  sentAt = performance.now();
  if (box.value === typed) delete box.dataset.typed;
}

on("stop", "click", () => post("stop"), true);
on("start", "click", () => withReference("start"));
on("reference-form", "submit", () => withReference("reference"), true);
for (const command of ["hold", "tare", "clear"]) on(command, "click", () => post(command));
