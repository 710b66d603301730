// What every part of the page shares. Text from files and boards only ever enters as textContent.

export const byId = (id) => document.getElementById(id);

export function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// Each of these leaves the page alone if nothing has changed, so that a selection or a click survives a poll.
export function showText(id, text, className) {
  const node = byId(id);
  if (node.textContent !== text) node.textContent = text;
  if (className !== undefined) node.className = className;
}

const shown = new WeakMap();
export function showOnce(id, content, draw) {
  const node = byId(id), text = JSON.stringify(content);
  if (shown.get(node) !== text) draw(node);
  shown.set(node, text);
}

export function showList(id, texts, classOf = () => "", tag = "li") {
  showOnce(id, texts, (list) => list.replaceChildren(...texts.map((text) => element(tag, text, classOf(text)))));
}

export function showTable(id, { header, rows }) {
  const made = ([label, ...cells], tag) => {
    const row = element("tr", "");
    row.append(element("th", label), ...cells.map((cell) => element(tag, cell)));
    return row;
  };
  const head = header.length && rows.length ? [made(header, "th")] : [];
  showOnce(id, [header, rows], (table) => table.replaceChildren(...head, ...rows.map((row) => made(row, "td"))));
}

// `progress` is as the server gives it, or null. A share that is not known gives a bar that only moves.
export function showProgress(id, progress) {
  const [words, bar] = byId(id).children;
  byId(id).hidden = !progress;
  words.textContent = progress?.stage ?? "";
  if (!progress) return;
  progress.done === null ? bar.removeAttribute("value") : (bar.value = progress.done / (progress.runs ?? 1));
}

export function figure(value, unit = "", digits = 3) {
  return `${Number(value.toPrecision(digits))}${unit === "°" ? "" : " "}${unit}`.trim();
}

// A message stays until it is dismissed, or until the next button is pressed.
export function tell(text, bad = false) {
  const message = byId("message");
  Object.assign(message, { hidden: !text, className: bad ? "notice bad" : "notice" });
  message.firstChild.textContent = text;
}

export async function get(route) {
  const response = await fetch(`api/${route}`);
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

export async function post(route, body = {}) {
  const response = await fetch(`api/${route}`, { method: "POST", body: body instanceof Blob ? body : JSON.stringify(body) }).catch(() => {
    throw new Error("The panel's server is not answering, so that was not done. The loop may still be running: the board's own button stops it.");
  });
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({ error: "The panel failed. Its terminal says why." }));
  throw new Error(answer.error);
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
export function typedNumber(name, typed) {
  const text = typed.trim().replace(/^−/, "-"), number = Number(text.replace(",", "."));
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
  const visible = [...form.elements].filter((field) => field.name && !field.closest("[hidden]"));
  const read = (field) => (field.classList.contains("number") ? typedNumber(field.name, field.value) : field.type === "checkbox" ? field.checked : field.value);
  return Object.fromEntries(visible.map((field) => [field.name, read(field)]));
}

// Gives a field the server's value, unless something has been typed there that the server does not have yet.
export function follow(field, value) {
  if (field.dataset.typed || field.value === String(value)) return;
  const selected = field === document.activeElement && field.select;
  field.value = value;
  if (selected) field.select(); // so that the next key replaces it, and is not added to it
}
document.addEventListener("input", ({ target }) => (target.dataset.typed = "yes"), true);

export async function download(response, name) {
  const href = URL.createObjectURL(await response.blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

byId("dismiss").addEventListener("click", () => tell(""));
for (const form of document.forms) form.autocomplete = "off";
