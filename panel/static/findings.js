// The waveform, the step test and the margins: their buttons, their progress, and what each last found.

import { byId, element, follow, get, on, post, showList, showProgress, showTable, showText, values } from "./page.js";
import { drawPlot } from "./plots.js";

const stepForm = byId("step-form"), waveformForm = byId("waveform-form");
const PARTS = {
  waveform: { progress: "waveform", hint: "Repeats a demand, and shows how well the running loop follows it." },
  step: { progress: "step_test", hint: "Steps the running loop again and again, and averages until the figures are sure." },
  loop: { progress: "loop_test", hint: "Adds small sines to the running loop's control, and reads its margins from them." },
};

// For each kind of block in a result's description: its element, its class, and how to fill it.
const BLOCKS = {
  text: ["p", "caption", (id, block) => showText(id, block.text)],
  verdict: ["p", "", (id, block) => showText(id, block.text, `verdict notice ${{ true: "", false: "bad", null: "unsure" }[block.holds]}`)],
  table: ["table", "", showTable],
  plot: ["div", "plot", drawPlot],
  warnings: ["ul", "", (id, block) => showList(id, block.texts)],
};

// The elements are kept while the kinds stay the same, so that a plot is updated and does not flicker.
function showBlocks(id, blocks) {
  const box = byId(id), kinds = blocks.map((block) => block.kind);
  if (box.dataset.kinds !== kinds.join()) {
    box.replaceChildren(...kinds.map((kind, place) => Object.assign(element(BLOCKS[kind][0], "", BLOCKS[kind][1]), { id: `${id}-${place}` })));
    box.dataset.kinds = kinds.join();
  }
  blocks.forEach((block, place) => BLOCKS[block.kind][2](`${id}-${place}`, block));
}

async function showPart(name, part, state) {
  const summary = state.findings[name], progress = state[part.progress], result = byId(`${name}-result`);
  if (summary?.clock && summary.version !== part.version) [part.blocks, part.version] = [await get(`finding?name=${name}`), summary.version];
  result.hidden = !summary?.clock;
  if (summary?.clock) {
    const old = summary.old ?? (name === "waveform" && !progress ? "the panel is no longer measuring it" : null);
    showText(`${name}-caption`, `${old ? `Old: ${old}. ` : ""}Measured at ${summary.clock}.`);
    showBlocks(`${name}-blocks`, part.blocks.filter((block) => !(old && block.kind === "verdict")));
    result.classList.toggle("old", Boolean(old));
  }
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
