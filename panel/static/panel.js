// Asks the server for its state, again and again, and has each part of the page draw it. The page keeps only what is typed.

import "./files.js";
import { showFindings } from "./findings.js";
import { showFlow } from "./flow.js";
import { showLoop, showUnknown } from "./loop.js";
import { byId, get, showList, showProgress } from "./page.js";
import { showSpectrum } from "./spectrum.js";
import { showTuning } from "./tuning.js";

const POLL_MS = 120, PATIENCE_MS = 2000;

async function show(state) {
  for (const control of document.querySelectorAll(".needs-board")) control.disabled = !state.live;
  byId("virtual").hidden = !state.virtual;
  showList("alerts", state.alerts, () => "notice bad", "p");
  showLoop(state);
  showSpectrum(state);
  showProgress("files-progress", state.capturing ?? (byId("tuning-form").hidden ? state.designing : null));
  showFlow(state, await showTuning(state));
  await showFindings(state);
}

async function poll() {
  const asked = performance.now();
  // A slow answer is waited for. Meanwhile the page only stops claiming to be live.
  const late = setTimeout(showUnknown, PATIENCE_MS, "Waiting", "The panel's server is slow to answer.");
  try {
    const state = await get(`state?span=${byId("span").value}`).finally(() => clearTimeout(late));
    await show({ ...state, asked });
  } catch (error) {
    if (!(error instanceof TypeError && /fetch|network|load failed/i.test(error.message))) reportError(error);
    showUnknown("No server", "The panel's server is not answering. A running loop carries on.");
  }
  setTimeout(poll, POLL_MS);
}

poll();
