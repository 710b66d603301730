// The page's plots, drawn with Plotly.

import { showOnce } from "./page.js";

const BLUE = "#1f66b0", ORANGE = "#d9730d", GREEN = "#2a8a5c", RED = "#c23b45", GREY = "#9aa4af";
const CONFIG = { displayModeBar: false, responsive: true };

// Plotly reads tags in its labels.
const asText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const axis = (title, more = {}) => ({ title: { text: asText(title) }, gridcolor: "#e8ecf0", zeroline: false, fixedrange: true, ...more });
const line = (x, y, name, color, more = {}) => ({ x, y, name, mode: "lines", line: { color, width: 1.6 }, ...more });

// A plot is drawn again only if it has changed, since drawing is most of what the page costs.
function draw(id, traces, axes) {
  const layout = {
    margin: { l: 56, r: 8, t: 8, b: 42 },
    font: { family: "system-ui, sans-serif", size: 12 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    ...axes,
  };
  showOnce(id, [traces, layout], (node) => Plotly.react(node, structuredClone(traces), layout, CONFIG));
}

const stacked = (time, unit, lower = "Control (V)") => ({
  xaxis: axis(time, { anchor: "y2" }),
  yaxis: axis(`Output (${unit})`, { domain: [0.38, 1] }),
  yaxis2: axis(lower, { domain: [0, 0.3] }),
});
const level = (yref, y) => ({ type: "line", xref: "paper", x0: 0, x1: 1, yref, y0: y, y1: y, line: { width: 1, dash: "dot" } });
const upright = (x) => ({ type: "line", yref: "paper", y0: 0, y1: 1, x0: x, x1: x, line: { width: 1.4, color: ORANGE, dash: "dot" } });

export function drawTrace(trace, unit) {
  const time = trace.time_s, band = { line: { width: 0 }, showlegend: false, hoverinfo: "skip" };
  const traces = [
    line(time, trace.lowest, "", BLUE, band),
    line(time, trace.highest, "", BLUE, { ...band, fill: "tonexty", fillcolor: "#1f66b022" }),
    line(time, trace.measured, "Output", BLUE),
    line(time, trace.reference, "Reference", ORANGE),
    line(time, trace.control_v, "Control", GREEN, { yaxis: "y2" }),
  ];
  draw("trace", traces, stacked("Time (s)", unit));
}

export function drawSpectrum(spectrum, unit) {
  draw("spectrum", [line(spectrum.frequency_hz, spectrum.density_db, "", BLUE)], {
    xaxis: axis("Frequency (Hz)", { type: "log", dtick: 1 }),
    yaxis: axis(`dB re 1 ${unit}²/Hz`),
    shapes: spectrum.tones.map((tone) => upright(tone.frequency_hz)),
  });
}

export function clearLive() {
  const empty = { xaxis: { visible: false }, yaxis: { visible: false }, annotations: [{ text: "No live data", showarrow: false }] };
  for (const id of ["trace", "spectrum"]) draw(id, [], structuredClone(empty));
}

export function drawSchedule(schedule, reading) {
  const traces = [line(schedule.readings, schedule.integral_gain, "Integral", BLUE), line(schedule.readings, schedule.feedforward_gain, "Feed-forward", GREEN)];
  draw("schedule", traces, {
    xaxis: axis(`Meter's reading (${schedule.unit})`),
    yaxis: axis("Gain ÷ fallback's", { rangemode: "tozero" }),
    shapes: [upright(Number(reading.toPrecision(2)))],
  });
}

export function drawPeriod(curves, unit) {
  if (!curves) return draw("period", [], stacked("", unit, `Error (${unit})`));
  const traces = [
    line(curves.time, curves.output, "Output", BLUE),
    line(curves.time, curves.demand, "Demand", ORANGE),
    ...(curves.error_before ? [line(curves.time, curves.error_before, "Error before learning", GREY, { yaxis: "y2" })] : []),
    line(curves.time, curves.error, "Error", RED, { yaxis: "y2" }),
  ];
  draw("period", traces, stacked(curves.time_label, unit, `Error (${unit})`));
}

export function drawStep(step) {
  const time = step.time_s.map((seconds) => 1000 * seconds), band = 0.05 * (step.final - step.initial);
  const traces = [line(time, step.measured, "Mean output", BLUE), line(time, step.control_v, "Mean control", GREEN, { yaxis: "y2" })];
  draw("step", traces, { ...stacked("Time (ms)", step.unit), shapes: [level("y", step.final - band), level("y", step.final + band)] });
}

export function drawBode(curves) {
  const traces = Object.entries(curves).flatMap(([name, curve]) => {
    const style = name === "Measured" ? { mode: "markers", marker: { color: ORANGE, size: 5 } } : {};
    return [
      line(curve.frequency_hz, curve.gain_db, name, BLUE, style),
      line(curve.frequency_hz, curve.phase_deg, name, BLUE, { ...style, yaxis: "y2", showlegend: false }),
    ];
  });
  // A delay's phase falls without end, so each axis shows only the part near its top.
  const near = (key, fall, pad) => {
    const all = Object.values(curves).flatMap((curve) => curve[key]), top = Math.max(...all);
    return [Math.max(Math.min(...all), top - fall) - pad, top + pad];
  };
  draw("bode", traces, {
    xaxis: axis("Frequency (Hz)", { type: "log", dtick: 1, anchor: "y2" }),
    yaxis: axis("Loop gain (dB)", { domain: [0.54, 1], range: near("gain_db", 70, 4) }),
    yaxis2: axis("Phase (°)", { domain: [0, 0.46], range: near("phase_deg", 450, 25), dtick: 90 }),
    shapes: [level("y", 0), level("y2", -180)],
  });
}
