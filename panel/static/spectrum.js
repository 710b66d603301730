// The output's spectrum, with a button for each tone that it shows.

import { byId, element, figure, on, showText } from "./page.js";
import { drawSpectrum } from "./plots.js";
import { rejectTone } from "./tuning.js";

// The buttons are kept and relabelled, since one that was replaced under the pointer would lose its click.
const buttons = [0, 1, 2].map(() => byId("tones").appendChild(Object.assign(element("button", ""), { hidden: true })));
let tones = [];

export function showSpectrum({ spectrum, status }) {
  tones = (spectrum?.tones ?? []).toSorted((one, other) => one.frequency_hz - other.frequency_hz);
  showText("tone-words", spectrum?.words ?? "");
  buttons.forEach((button, place) => {
    const tone = tones[place];
    button.hidden = !tone;
    if (tone) button.textContent = `Reject ${figure(tone.frequency_hz, "Hz", 4)} (${figure(tone.amplitude, status.unit, 2)} peak)`;
  });
  if (spectrum) drawSpectrum(spectrum, status.unit);
}

on("tones", "click", (button) => buttons.includes(button) && rejectTone(tones[buttons.indexOf(button)]));
