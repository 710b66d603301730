// The controller's settings. Load is offered only for the very settings whose margins are on show.

import { byId, download, element, figure, on, post, tableRow, tell, values } from "./page.js";

const KEYS = {
  lqg: ["output_weight", "integral_weight", "effort_weight", "process_noise", "sensor_noise", "integral_noise", "feedforward"],
  robust: ["max_sensitivity", "max_noise_gain"],
  pid: ["kp", "ki", "kd", "filter_hz", "max_sensitivity", "max_noise_gain"],
  custom: [],
};
const ROWS = [
  ["Gain margin", "gain_db", "dB"],
  ["Phase margin", "phase_deg", "°"],
  ["Crossover", "first_crossover_hz", "Hz"],
  ["Bandwidth", "bandwidth_hz", "Hz"],
  ["Worst sensitivity", "worst_sensitivity", ""],
  ["Measured sensitivity", "measured_sensitivity", ""],
  ["Noise gain", "noise_gain", ""],
];
const USUAL = { max_sensitivity: 1.6, max_noise_gain: 2 };

let current = null, proposed = null, edits = 0;

function showMargins() {
  const cells = (key, unit) => [current, proposed].map((design) => (design ? figure(design[key], unit) : "–"));
  const rows = ROWS.filter(([, key]) => key !== "measured_sensitivity" || current[key]);
  byId("margins").replaceChildren(tableRow("th", "", ["Rig file", "New"]), ...rows.map(([label, key, unit]) => tableRow("td", label, cells(key, unit))));
  byId("design-warnings").replaceChildren(...(proposed ?? current).warnings.map((text) => element("li", text)));
  byId("apply").disabled = !proposed;
}

function showMethod() {
  const method = byId("tuning-form").elements.method.value;
  for (const label of byId("settings").querySelectorAll("[data-method]")) label.hidden = label.dataset.method !== method;
}

export async function refreshTuning() {
  const { settings, design } = await (await fetch("api/tuning")).json();
  byId("tuning-form").hidden = !settings;
  if (!settings) return;
  [current, proposed] = [design, null];
  const choice = element("label", "method"), select = Object.assign(element("select", ""), { name: "method" });
  // Matrices are edited in the rig file, so "custom" is offered only if that has them.
  const methods = Object.keys(KEYS).filter((method) => method !== "custom" || settings.d);
  select.append(...methods.map((method) => new Option(method, method, false, method === settings.method)));
  choice.append(select);
  const fields = Object.entries(KEYS).flatMap(([method, keys]) =>
    keys.map((name) => {
      const label = element("label", name.replaceAll("_", " "));
      label.dataset.method = method;
      label.append(Object.assign(element("input", "", "number"), { name, autocomplete: "off", value: settings[name] ?? USUAL[name] ?? "" }));
      return label;
    }),
  );
  byId("settings").replaceChildren(choice, ...fields);
  showMethod();
  showMargins();
}

export function noteRunningId(id) {
  const other = id && current && id !== current.id ? `The board is running other parameters (${id}) than this rig file's.` : "";
  byId("tuning-hint").textContent = current ? other : "Load a rig file to edit its controller here.";
}

byId("tuning-form").addEventListener("input", () => {
  [proposed, edits] = [null, edits + 1];
  showMethod();
  showMargins();
});
on("tuning-form", "submit", async (form) => {
  const asked = edits;
  tell("Designing…");
  const design = await (await post("propose", { settings: values(form) })).json();
  tell("");
  if (asked === edits) proposed = design;
  showMargins();
});
on("apply", "click", async () => {
  const loaded = await (await post("apply", { id: proposed.id })).json();
  tell([`Loaded parameters ${loaded.id}.`, ...loaded.warnings].join(" "));
  await refreshTuning();
});
on("save-rig", "click", async () => download(await post("rig"), "rig.toml"));
