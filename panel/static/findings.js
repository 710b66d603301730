// The waveform, the step test and the margins: their buttons, their progress, and what each last found.

import { byId, figure, follow, get, on, post, showList, showProgress, showTable, showText, values } from "./page.js";
import { drawBode, drawPeriod, drawStep } from "./plots.js";

const stepForm = byId("step-form"), waveformForm = byId("waveform-form");
const caption = (old, words) => (old ? `Old: ${old}. ${words}` : words);

// `draw` is for new figures, and `label` for every poll, since figures can grow old.
const PARTS = {
  waveform: {
    progress: "waveform",
    hint: "Repeats a demand, and shows how well the running loop follows it.",
    draw(found) {
      showTable("waveform-table", found.table, false);
      drawPeriod(found.curves, found.unit);
    },
    label(found, { clock, old }, progress) {
      const waiting = progress ? "No whole period has been measured yet." : "It ended before a whole period was measured.";
      const measured = `The mean period at ${figure(found.frequency_hz, "Hz", 6)}, over ${figure(found.seconds, "s", 2)} up to ${clock}.`;
      const why = old ?? (progress ? null : "the panel is no longer measuring it");
      showText("waveform-figures", found.curves ? caption(why, measured) : waiting);
      return why;
    },
  },
  step: {
    progress: "step_test",
    hint: "Steps the running loop again and again, and averages until the figures are sure.",
    draw(found) {
      showTable("step-table", found.table);
      drawStep(found);
    },
    label(found, { clock, old }, progress) {
      const levels = `from ${found.initial} to ${found.final} ${found.unit}`;
      const sure = found.is_sure ? "" : ` The figures are not sure${progress ? " yet" : ""}.`;
      showText("step-figures", caption(old, `Mean of ${found.runs} runs ${levels}, at ${clock}.${sure}`));
      return old;
    },
  },
  loop: {
    progress: "loop_test",
    hint: "Adds small sines to the running loop's control, and reads its margins from them.",
    draw(found) {
      showTable("loop-margins", found.table);
      drawBode(found.curves);
    },
    label(found, { clock, old }) {
      const measured = `Measured at ${clock}, with a reference of ${figure(found.reference, found.unit)}.`;
      const verdict = old ? "Measure again for a verdict." : (found.verdict ?? "To compare these with a design, load its rig file and measure again.");
      const kind = { true: "notice", false: "notice bad", null: found.verdict ? "notice unsure" : "caption" }[found.promise_holds];
      showText("verdict", caption(old, `${measured} ${verdict}`), old ? "caption" : kind);
      return old;
    },
  },
};

async function showPart(name, part, state) {
  const summary = state.findings[name], progress = state[part.progress], result = byId(`${name}-result`);
  if (summary?.clock && summary.version !== part.version) {
    [part.found, part.version] = [await get(`finding?name=${name}`), summary.version];
    result.hidden = false;
    showList(`${name}-warnings`, part.found.warnings);
    part.draw(part.found);
  }
  result.hidden = !summary?.clock;
  if (summary?.clock) result.classList.toggle("old", Boolean(part.label(part.found, summary, progress)));
  const endless = progress?.is_endless;
  showProgress(`${name}-progress`, endless ? null : progress);
  const words = endless ? progress.stage : progress ? "" : (summary?.error ?? part.hint);
  showText(`${name}-note`, words, summary?.error ? "hint ended" : "hint");
}

export async function showFindings(state) {
  for (const name of state.live ? ["to", "seconds"] : []) follow(stepForm.elements[name], state.usual_step[name] ?? "");
  byId("end").disabled = !(state.waveform || state.status?.playing);
  for (const [name, part] of Object.entries(PARTS)) await showPart(name, part, state);
}

waveformForm.addEventListener("input", () => {
  byId("duty").hidden = waveformForm.elements.shape.value !== "pulse";
  byId("delay").hidden = !waveformForm.elements.trigger.value;
});
on("waveform-form", "submit", (form) => post("play", values(form)), true);
on("end", "click", () => post("end"));
on("step-form", "submit", (form) => post("step", values(form)), true);
on("measure-loop", "click", () => post("loop"), true);
