// The controller. Load is offered only for the very settings whose margins are on show.

import { byId, download, figure, get, on, post, showList, showProgress, showTable, showText, tell } from "./page.js";
import { addTone, editsTo, followSettings, forgetTyping, showUsedFields } from "./settings.js";

// Each row's label, its unit, how to read it from a design, and why a design may have none.
const ROWS = [
  ["Gain margin", "dB", (design) => design.gain_db, "phase never −180°"],
  ["Phase margin", "°", (design) => design.phase_deg, "gain never 1"],
  ["Crossover", "Hz", (design) => design.first_crossover_hz, "gain never 1"],
  ["Bandwidth", "Hz", (design) => design.bandwidth_hz, "never 3 dB down"],
  ["Worst sensitivity", "", (design) => design.worst_sensitivity, "unstable at worst"],
  ["Sensitivity on measured data", "", (design) => design.measured_sensitivity],
  ["Noise gain", "", (design) => design.noise_gain],
  ["kp", "V/V", (design) => design.pid?.kp],
  ["ki", "V/V per s", (design) => design.pid?.ki],
  ["kd", "V/V × s", (design) => design.pid?.kd],
  ["Filter on kd", "Hz", (design) => design.pid?.filter_hz],
  ["Notches", "", (design) => design.pid?.notches.map((notch) => figure(notch.frequency_hz, "Hz", 4)).join(", ") || null],
];

let tuning = { settings: null }, version = null, state = {};

// The server's draft, if the form still says just what that does.
function shownDraft() {
  return tuning.draft && !differsFrom(tuning.draft.settings) ? tuning.draft : null;
}

function differsFrom(settings) {
  try {
    return Object.keys(editsTo(settings)).length > 0;
  } catch {
    return true;
  }
}

function cell(design, [, unit, read, why]) {
  const value = design && read(design);
  if (typeof value === "number") return figure(value, unit, unit.startsWith("V") ? 4 : 3);
  return value || (design && why ? `none: ${why}` : "–");
}

function showDesigns() {
  const draft = shownDraft(), designs = [tuning.design, draft?.design], isEdited = differsFrom(tuning.settings);
  const rows = ROWS.map((row) => [row[0], ...designs.map((design) => cell(design, row))]);
  showTable("margins", [[tuning.design.schedule ? "Fallback controller" : "Designed", "Rig file", "With your edits"], ...rows.filter((row) => row[1] !== "–" || row[2] !== "–")]);
  const { requirements, warnings } = draft?.design ?? tuning.design;
  showTable("requirements", requirements.length > 1 ? requirements : []);
  showList("design-warnings", warnings);
  const advice = draft?.design ? "Press Load to put this design in the board." : isEdited ? "Press Check margins to design with your edits." : "";
  showText("design-note", state.designing ? "" : (draft?.error ?? advice), draft?.error ? "hint ended" : "hint");
  showProgress("design-progress", state.designing);
  byId("propose").disabled = Boolean(state.designing);
  byId("apply").disabled = !(draft?.design && state.live);
  byId("discard").disabled = !(isEdited || tuning.draft);
}

// Returns the rig file's design, if there is one.
export async function showTuning(latest) {
  if (latest.tuning_version !== version) {
    [tuning, version] = [await get("tuning"), latest.tuning_version];
    byId("tuning-form").hidden = !tuning.settings;
    if (tuning.settings) {
      const { settings } = tuning.draft ?? tuning;
      forgetTyping(settings);
      followSettings(settings);
    }
  }
  state = latest;
  const id = state.status?.parameters_id, other = id && id !== tuning.design?.id ? `The board runs another controller (${id}), and not this rig file's.` : "";
  showText("tuning-hint", tuning.settings ? other : "Load a rig file under Files, to edit its controller here.", tuning.settings ? "hint ended" : "hint");
  if (tuning.settings) showDesigns();
  return tuning.design;
}

// Only what differs is sent, so that a page never undoes a change that it has not seen yet.
const propose = () => post("propose", { settings: editsTo(tuning.settings) });

export async function rejectTone(tone) {
  if (!tuning.settings) throw new Error("To reject a tone, first load the rig file under Files.");
  addTone(tone);
  byId("controller-section").scrollIntoView({ block: "nearest" });
  await propose();
  tell(`Controller now shows a design that rejects ${tone.frequency_hz} Hz. Press Load there to run it.`);
}

export async function tellLoaded(response) {
  const loaded = await response.json();
  tell([`Loaded parameters ${loaded.id}.`, ...loaded.warnings].join(" "));
}

byId("tuning-form").addEventListener("input", () => {
  showUsedFields();
  showDesigns();
});
on("tuning-form", "submit", propose);
on("apply", "click", async () => tellLoaded(await post("apply", { id: shownDraft().design.id })));
on("discard", "click", async () => {
  forgetTyping();
  followSettings(tuning.settings);
  await post("discard");
});
on("save-rig", "click", async () => {
  const settings = editsTo(tuning.settings), unchecked = shownDraft()?.design ? "" : " Their margins have not been checked.";
  await download(await post("rig", { settings }), tuning.file_name);
  tell(`Downloaded ${tuning.file_name}${Object.keys(settings).length ? ` with your edits, which are not in the board yet.${unchecked}` : "."}`);
});
