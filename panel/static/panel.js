// Follows the board, and wires up the controls.

import { byId, download, element, figure, on, post, tableRow, tell, values } from "./page.js";
import { clearLive, drawBode, drawLive, drawStep } from "./plots.js";
import { noteRunningId, refreshTuning } from "./tuning.js";

const POLL_MS = 120, PATIENCE_MS = 2000;
let unit = "", wasLive = null;

function showState(text, kind) {
  Object.assign(byId("state"), { textContent: text, className: `pill ${kind}` });
}

function showLive(state) {
  const { status } = state;
  unit = status.unit;
  byId("name").textContent = status.name;
  for (const label of document.querySelectorAll(".unit")) label.textContent = unit;
  showState(state.state, status.tracking ? "good" : status.running || status.exciting ? "busy" : state.faults.length ? "bad" : "");
  byId("start").textContent = status.holding ? "Resume" : "Start";
  const decimals = Math.min(Math.max(2 - Math.floor(Math.log10(Math.max(Math.abs(status.reference), Math.abs(status.output), 1))), 0), 3);
  byId("reference-now").textContent = `${status.reference.toFixed(decimals)} ${unit}`;
  byId("output-now").textContent = `${status.output.toFixed(decimals)} ${unit}`;
  byId("control-now").textContent = `${status.control_v.toFixed(3)} V`;
  const notes = [...state.saturations, ...(state.lost ? [`${state.lost} samples were lost on the link.`] : [])];
  byId("flags").replaceChildren(...state.faults.map((text) => element("li", text, "bad")), ...notes.map((text) => element("li", text)));
  drawLive(state);
}

function showGone(problem) {
  showState("No board", "bad");
  byId("problem").textContent = `${problem} Trying to reconnect.`;
  for (const id of ["reference-now", "output-now", "control-now"]) byId(id).textContent = "–";
  byId("flags").replaceChildren();
  if (wasLive !== false) clearLive();
}

function showProgress(id, text, share) {
  byId(id).hidden = !text;
  if (!text) return;
  byId(id).querySelector("span").textContent = text;
  byId(id).querySelector("progress").value = share;
}

function showLoop(loop) {
  const verdict = loop.verdict ?? "Load a rig file, and measure again, to compare these with its promise.";
  const kind = { true: "notice", false: "notice bad", null: loop.verdict ? "notice unsure" : "hint" }[loop.promise_holds];
  Object.assign(byId("verdict"), { textContent: `Measured at ${new Date().toLocaleTimeString()}. ${verdict}`, className: kind });
  byId("loop-margins").replaceChildren(...loop.table.map(([label, ...cells], index) => tableRow(index ? "td" : "th", label, cells)));
  byId("loop-warnings").replaceChildren(...loop.warnings.map((text) => element("li", text)));
  byId("bode").hidden = false;
  drawBode(loop.curves);
}

function showStep(step) {
  byId("step").hidden = false;
  byId("step-figures").textContent =
    `Mean of ${step.runs} runs, ended at ${new Date().toLocaleTimeString()}: rise ${figure(step.rise_ms, "ms")}, ` +
    `settling ${figure(step.settling_ms, "ms")}, overshoot ${figure(step.overshoot_percent, "%", 2)}.`;
  drawStep(step, unit);
}

async function poll() {
  let state = { live: false, problem: "The panel's server is not answering. A running loop carries on." };
  try {
    state = await (await fetch(`api/state?span=${byId("span").value}`, { signal: AbortSignal.timeout(PATIENCE_MS) })).json();
    if (state.live && !wasLive) await refreshTuning();
  } catch {
    state.live = false;
  }
  setTimeout(poll, POLL_MS);
  state.live ? showLive(state) : showGone(state.problem ?? "");
  byId("problem").hidden = wasLive = state.live;
  byId("virtual").hidden = !state.virtual;
  for (const control of document.querySelectorAll(".needs-board")) control.disabled = !state.live;
  const { step_test: steps, loop_test: loop } = state;
  showProgress("step-progress", steps && `Run ${steps.done + 1} of ${steps.runs}`, steps?.done / steps?.runs);
  showProgress("loop-progress", loop?.stage, loop?.done ?? 0);
  noteRunningId(state.status?.parameters_id);
}

on("stop", "click", () => post("stop"), true);
for (const command of ["start", "hold", "tare", "clear"]) on(command, "click", () => post(command));
on("reference-form", "submit", (form) => post("reference", values(form)));
on("step-form", "submit", async (form) => {
  try {
    showStep(await (await post("step", values(form))).json());
  } catch (error) {
    if (error.answer?.runs) showStep(error.answer);
    throw error;
  }
});
on("measure-loop", "click", async () => showLoop(await (await post("loop")).json()));
on("file", "change", async (input) => {
  const [file] = input.files;
  if (!file) return;
  tell(`Loading ${file.name}…`);
  try {
    const loaded = await (await post(`load?name=${encodeURIComponent(file.name)}`, file)).json();
    tell([`Loaded parameters ${loaded.id}.`, ...loaded.warnings].join(" "));
    await refreshTuning();
  } finally {
    input.value = "";
  }
});
on("capture-form", "submit", async (form) => {
  const asked = values(form);
  tell("Capturing…");
  const response = await post("capture", asked);
  await download(response, `capture.${asked.format}`);
  await download(new Response(response.headers.get("X-Origin")), `capture.${asked.format}.origin.json`);
  tell(`Saved beside its origin, with ${response.headers.get("X-Lost-Samples")} samples lost.`);
});
poll();
