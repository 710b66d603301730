// What every part of the page shares. Text from files and boards only ever enters as textContent.

export const byId = (id) => document.getElementById(id);

export function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

export function tableRow(tag, label, cells) {
  const row = element("tr", "");
  row.append(element("th", label), ...cells.map((cell) => element(tag, cell)));
  return row;
}

export function figure(value, unit = "", digits = 3) {
  return value === null || value === undefined ? "none" : `${Number(value.toPrecision(digits))} ${unit}`.trim();
}

let messageTimer;
export function tell(text, bad = false) {
  const message = byId("message");
  Object.assign(message, { textContent: text, hidden: !text, className: bad ? "notice bad" : "notice" });
  clearTimeout(messageTimer);
  messageTimer = setTimeout(() => (message.hidden = true), bad ? 20000 : 6000);
}

export async function post(route, body = {}) {
  const response = await fetch(`api/${route}`, { method: "POST", body: body instanceof Blob ? body : JSON.stringify(body) }).catch(() => {
    throw new Error("The panel's server is not answering, so that was not done. Use the button on the board to stop it.");
  });
  if (response.ok) return response;
  const answer = await response.json();
  throw Object.assign(new Error(answer.error), { answer });
}

// Runs `action` on an event, and shows why if it fails. A second event is ignored until it ends, unless `always`.
export function on(id, event, action, always = false) {
  let working = false;
  byId(id).addEventListener(event, async (happened) => {
    happened.preventDefault();
    if (working && !always) return;
    working = true;
    tell("");
    try {
      await action(happened.target);
    } catch (error) {
      tell(error.message, true);
    }
    working = false;
  });
}

// A browser's own number field drops a comma that its language does not expect, so 50,5 would become 505.
function typedNumber({ name, value }) {
  const text = value.trim().replace(/^−/, "-"), number = Number(text.replace(",", "."));
  if (text === "") return null;
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(text)) {
    throw new Error(`${name}: ${text} could mean ${text.replace(",", "")} or ${text.replace(",", ".")}. Type one of those.`);
  }
  if (!/^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i.test(text) || !Number.isFinite(number)) {
    throw new Error(`${name}: ${text} is not a number. Type one such as 50.5, with no unit and no thousands mark.`);
  }
  return number;
}

export function values(form) {
  const shown = [...form.elements].filter((field) => field.name && !field.closest("[hidden]"));
  const read = (field) => (field.classList.contains("number") ? typedNumber(field) : field.value);
  return Object.fromEntries(shown.map((field) => [field.name, read(field)]));
}

export async function download(response, name) {
  const href = URL.createObjectURL(await response.blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}
