// The page's plots, drawn with Plotly.

import { showOnce } from "./page.js";

const BLUE = "#1f66b0", ORANGE = "#d9730d", GREEN = "#2a8a5c";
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
  draw("trace", traces, {
    xaxis: axis("Time (s)", { anchor: "y2" }),
    yaxis: axis(`Output (${unit})`, { domain: [0.38, 1] }),
    yaxis2: axis("Control (V)", { domain: [0, 0.3] }),
  });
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

// A plot that the server describes, as `Plot.as_data` in reports/plots.py gives it. `marks` are upright lines to add.
export function drawPlot(id, { x, panels }, marks = []) {
  const scale = ({ label, is_log, limits }, more) => axis(label, { ...(is_log && { type: "log", dtick: 1 }), range: is_log ? limits.map(Math.log10) : limits, ...more });
  const names = panels.map((_, place) => (place ? `y${place + 1}` : "y")), height = 1.07 / panels.length;
  const layout = { xaxis: scale(x, { anchor: names.at(-1) }), shapes: marks.map(upright), showlegend: true }, traces = [];
  panels.forEach((panel, place) => {
    layout[names[place].replace("y", "yaxis")] = scale(panel, { domain: [Math.max(1.07 - (place + 1) * height, 0), 1 - place * height] });
    for (const curve of panel.curves) {
      const style = curve.dots ? { mode: "markers", marker: { color: curve.colour, size: 5 } } : { line: { color: curve.colour, width: curve.dashed ? 1 : 1.6, dash: curve.dashed ? "dash" : "solid" } };
      traces.push(line(curve.x ?? x.limits, curve.y ?? panel.limits, asText(curve.name ?? ""), curve.colour, { yaxis: names[place], showlegend: Boolean(curve.name), ...style }));
    }
  });
  draw(id, traces, layout);
}
