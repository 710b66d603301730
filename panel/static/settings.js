// The fields of [controller]. Each shows the server's value, until something else is typed into it.

import { byId, element, follow, typedNumber } from "./page.js";

const GAINS = ["kp", "ki", "kd"];
const isTuned = (text) => text("method") === "robust" || (text("method") === "pid" && !GAINS.some((key) => text(key).trim()));
const isLqg = (text) => text("method") === "lqg", isPid = (text) => text("method") === "pid";

// Each key's label, and whether the design would use it. A key that it would ignore is hidden.
const FIELDS = {
  output_weight: ["Output weight (1/V²)", isLqg],
  integral_weight: ["Integral weight (1/V²)", isLqg],
  effort_weight: ["Effort weight (1/V²)", isLqg],
  process_noise: ["Process noise (V²)", isLqg],
  sensor_noise: ["Sensor noise (V²)", isLqg],
  integral_noise: ["Integral noise (V²)", isLqg],
  kp: ["kp (V/V)", isPid],
  ki: ["ki (V/V per second)", isPid],
  kd: ["kd (V/V × seconds)", isPid],
  filter_hz: ["Filter on kd (Hz)", (text) => isPid(text) && !isTuned(text)],
  max_sensitivity: ["Max sensitivity (ratio)", isTuned],
  max_noise_gain: ["Max noise gain (ratio)", isTuned],
  feedforward: ["Feed-forward (0 to 2)", (text) => text("method") !== "robust"],
};
const USUAL = { max_sensitivity: 1.6, max_noise_gain: 2 };
const TONE_FIELDS = { frequency_hz: ["Reject (Hz)", ""], depth_db: ["Depth (dB)", "20"], width_hz: ["Width (Hz)", "0.2 %"], harmonics: ["Harmonics", "1"] };

const form = byId("tuning-form"), rejects = byId("rejects"), text = (key) => form.elements[key].value;
let serverTones = [];

function labelled(words, field) {
  const label = element("label", words);
  label.append(field);
  return label;
}

const method = Object.assign(element("select", ""), { name: "method" });
method.append(...["lqg", "robust", "pid", "custom"].map((name) => new Option(name)));
const numbers = Object.keys(FIELDS).map((name) => Object.assign(element("input", "", "number"), { name }));
byId("settings").append(labelled("Method", method), ...numbers.map((field) => labelled(FIELDS[field.name][0], field)));

function toneRow(tone) {
  const row = element("div", "", "fields tone"), remove = Object.assign(element("button", "×"), { type: "button", ariaLabel: "Remove this tone" });
  for (const [key, [words, placeholder]] of Object.entries(TONE_FIELDS)) {
    row.append(labelled(words, Object.assign(element("input", ""), { value: tone[key] ?? "", placeholder })));
  }
  remove.addEventListener("click", () => changeTones(() => row.remove()));
  row.append(remove);
  return row;
}

function changeTones(change) {
  change();
  rejects.dispatchEvent(new Event("input", { bubbles: true }));
}
rejects.addEventListener("input", () => (rejects.dataset.typed = "yes"));

function typedTones() {
  const pairs = (row) => Object.keys(TONE_FIELDS).map((key, place) => [key, typedNumber(key, row.querySelectorAll("input")[place].value)]);
  return [...rejects.children].map((row) => Object.fromEntries(pairs(row).filter(([, value]) => value !== null)));
}

export function addTone(tone) {
  const near = typedTones().findIndex((other) => Math.abs(other.frequency_hz - tone.frequency_hz) <= tone.width_hz);
  if (near >= 0) throw new Error(`Controller already has a row for ${tone.frequency_hz} Hz. To reject it more, raise that row's depth.`);
  [method.value, method.dataset.typed] = ["robust", "yes"];
  changeTones(() => rejects.append(toneRow(tone)));
}

export function showUsedFields() {
  for (const field of numbers) field.parentNode.hidden = !FIELDS[field.name][1](text);
  for (const key of GAINS) form.elements[key].placeholder = isTuned(text) ? "tuned" : "0";
}

export function followSettings(settings) {
  // Matrices are edited in the rig file, so "custom" is offered only if that has them.
  method.lastChild.hidden = method.lastChild.disabled = settings.d === null;
  for (const field of [method, ...numbers]) follow(field, settings[field.name] ?? USUAL[field.name] ?? "");
  if (!rejects.dataset.typed && (!same(serverTones, settings.reject) || rejects.dataset.stale)) rejects.replaceChildren(...settings.reject.map(toneRow));
  serverTones = settings.reject;
  delete rejects.dataset.stale;
  showUsedFields();
}

const canonical = (value) => JSON.stringify(value, Array.isArray(value) ? Object.keys(TONE_FIELDS) : null);
const same = (one, other) => canonical(one) === canonical(other);

// The keys on show that differ from `settings`. It throws if one is not a number.
export function editsTo(settings) {
  const typed = numbers.filter((field) => !field.parentNode.hidden).map(({ name, value }) => [name, typedNumber(name, value)]);
  const all = [["method", method.value], ...typed, ["reject", typedTones()]];
  return Object.fromEntries(all.filter(([key, value]) => !same(value, settings[key])));
}

// Lets fields follow the server again: those that now agree with `settings`, or without those, all of them.
export function forgetTyping(settings) {
  const agrees = (read, value) => {
    try {
      return same(read(), value);
    } catch {
      return false;
    }
  };
  for (const field of [method, ...numbers]) {
    const read = () => (field === method ? field.value : typedNumber(field.name, field.value));
    if (!settings || agrees(read, settings[field.name])) delete field.dataset.typed;
  }
  if (!settings) rejects.dataset.stale = "yes";
  if (!settings || agrees(typedTones, settings.reject)) delete rejects.dataset.typed;
}
