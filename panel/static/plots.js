// The page's plots, drawn with Plotly.

const BLUE = "#1f66b0", ORANGE = "#d9730d", GREEN = "#2a8a5c";
const CONFIG = { displayModeBar: false, responsive: true };

// Plotly reads tags in its labels.
const asText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const axis = (title, more = {}) => ({ title: { text: asText(title) }, gridcolor: "#e8ecf0", zeroline: false, fixedrange: true, ...more });
const line = (x, y, name, color, more = {}) => ({ x, y, name, mode: "lines", line: { color, width: 1.6 }, ...more });

function draw(id, traces, axes) {
  const layout = {
    margin: { l: 56, r: 8, t: 8, b: 42 },
    font: { family: "system-ui, sans-serif", size: 12 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    ...axes,
  };
  Plotly.react(id, traces, layout, CONFIG);
}

const stacked = (time, unit) => ({
  xaxis: axis(time, { anchor: "y2" }),
  yaxis: axis(`Output (${unit})`, { domain: [0.38, 1] }),
  yaxis2: axis("Control (V)", { domain: [0, 0.3] }),
});

export function drawLive({ trace, spectrum, status }) {
  const time = trace.time_s, band = { line: { width: 0 }, showlegend: false, hoverinfo: "skip" };
  const traces = [
    line(time, trace.lowest, "", BLUE, band),
    line(time, trace.highest, "", BLUE, { ...band, fill: "tonexty", fillcolor: "#1f66b022" }),
    line(time, trace.measured, "Output", BLUE),
    line(time, trace.reference, "Reference", ORANGE),
    line(time, trace.control_v, "Control", GREEN, { yaxis: "y2" }),
  ];
  draw("trace", traces, stacked("Time (s)", status.unit));
  draw("spectrum", [line(spectrum.frequency_hz, spectrum.density_db, "", BLUE)], {
    xaxis: axis("Frequency (Hz)", { type: "log", dtick: 1 }),
    yaxis: axis(`dB re 1 ${status.unit}²/Hz`),
  });
}

export function clearLive() {
  const empty = { xaxis: { visible: false }, yaxis: { visible: false }, annotations: [{ text: "No live data", showarrow: false }] };
  for (const id of ["trace", "spectrum"]) draw(id, [], structuredClone(empty));
}

export function drawStep(step, unit) {
  const time = step.time_s.map((seconds) => 1000 * seconds);
  const traces = [line(time, step.measured, "Mean output", BLUE), line(time, step.control_v, "Mean control", GREEN, { yaxis: "y2" })];
  draw("step", traces, stacked("Time (ms)", unit));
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
  const guide = (yref, y) => ({ type: "line", xref: "paper", x0: 0, x1: 1, yref, y0: y, y1: y, line: { width: 1, dash: "dot" } });
  draw("bode", traces, {
    xaxis: axis("Frequency (Hz)", { type: "log", dtick: 1, anchor: "y2" }),
    yaxis: axis("Loop gain (dB)", { domain: [0.54, 1], range: near("gain_db", 70, 4) }),
    yaxis2: axis("Phase (°)", { domain: [0, 0.46], range: near("phase_deg", 450, 25), dtick: 90 }),
    shapes: [guide("y", 0), guide("y2", -180)],
  });
}
