// The controller. Load is offered only for the very settings whose margins are on show.

import { byId, download, get, on, post, showList, showProgress, showTable, showText, tell } from "./page.js";
import { addTone, editsTo, followSettings, forgetTyping, showUsedFields } from "./settings.js";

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

function showDesigns() {
  const draft = shownDraft(), both = [tuning.design.figures, draft?.design?.figures ?? {}], isEdited = differsFrom(tuning.settings);
  const rows = Object.keys(Object.assign({}, ...both)).map((label) => [label, ...both.map((figures) => figures[label] ?? "–")]);
  showTable("margins", { header: [tuning.design.schedule ? "Fallback controller" : "Designed", "Rig file", "With your edits"], rows });
  const { requirements, warnings } = draft?.design ?? tuning.design;
  showTable("requirements", requirements);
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
  tell([`Loaded parameters ${loaded.parameters_id}.`, ...loaded.warnings].join(" "));
}

byId("tuning-form").addEventListener("input", () => {
  showUsedFields();
  showDesigns();
});
on("tuning-form", "submit", propose);
on("apply", "click", async () => tellLoaded(await post("apply", { parameters_id: shownDraft().design.id })));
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
