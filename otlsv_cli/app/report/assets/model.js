// The model itself: sigma2, the leverage and eta at one time, and the spot's density.
"use strict";

const SPIKES = 0.01; // the share of cells at each end that may run off a colour scale
const ROUNDING = 0.002; // a field that varies by less than this share is constant, to the digits sent

// Each field is a function of the leverage L, the variance factor v and the spot's loading on V's noise.
const FIELDS = {
  sigma2: { title: "<b>σ²</b>  variance of the spot", symbol: "σ²", value: (L, v) => L * v },
  leverage: { title: "<b>σ²/V</b>  leverage", symbol: "σ²/V", value: (L) => L },
  eta: { title: "<b>η</b>  correlation", symbol: "η", value: (L, v, loading) => loading / Math.sqrt(L) },
};

const mapCells = (rows, change) => rows.map((row, j) => row.map((cell, i) => (cell === null ? null : change(cell, j, i))));

function usualRange(rows) {
  const sorted = Float64Array.from(numbers(rows)).sort();
  const skip = Math.floor(SPIKES * sorted.length);
  return [sorted[skip], sorted[sorted.length - 1 - skip]];
}

// The leverage is a ratio, so its colours are logarithmic and neutral at 1.
function leverageColours(values) {
  const z = mapCells(values, Math.log);
  const limit = Math.max(0.05, ...usualRange(z).map(Math.abs));
  const ticktext = [-0.95, -0.5, 0, 0.5, 0.95].map((share) => short(Math.exp(share * limit), limit < 0.5 ? 3 : 2));
  const colorbar = colourBar({ ticktext, tickvals: ticktext.map(Math.log) });
  return { z, zmin: -limit, zmax: limit, colorscale: DIVERGING, colorbar };
}

function plainColours(values, colorscale) {
  const [low, high] = usualRange(values);
  const margin = high - low > ROUNDING * Math.abs(high) ? 0 : 0.01;
  return { z: values, zmin: low - margin, zmax: high + margin, colorscale, colorbar: colourBar({ exponentformat: "none" }) };
}

function drawField(id, frame) {
  const { title, symbol, value } = FIELDS[id];
  const values = mapCells(frame.leverage, (L, j, i) => value(L, frame.root[j] ** 2, frame.loading[i]));
  const layout = { xaxis: spotAxis("spot", frame.spot), shapes: [verticalLine(frame.forward)] };
  if (frame.root.length === 1) {
    const trace = curve(symbol, frame.spot, values[0], MODEL, "spot %{x:.6g}: %{y:.4g}");
    const yaxis = axis(`at V = ${short(frame.root[0] ** 2)}`, id === "eta" ? { range: [-1, 1] } : { rangemode: "tozero" });
    return draw(id, title, [trace], { ...layout, yaxis });
  }
  const text = mapCells(values, (cell, j) => `V ${short(frame.root[j] ** 2)}<br>${symbol} ${short(cell)}`);
  return draw(id, title, [{
    type: "heatmap", x: frame.spot, y: frame.root, text, hoverongaps: false,
    hovertemplate: "spot %{x:.6g}<br>%{text}<extra></extra>",
    ...(id === "leverage" ? leverageColours(values) : plainColours(values, id === "eta" ? "Cividis" : "Viridis")),
  }], { ...layout, yaxis: axis("variance factor, as √V", { tickformat: ".2~%" }) });
}

function drawFrame(index) {
  return Promise.all(Object.keys(FIELDS).map((id) => drawField(id, PLOTS.frames[index])));
}

function drawDays({ day, name, variance, events }) {
  const hovertext = name.map((text, i) => `${text}<br>a move of ${short(100 * Math.sqrt(variance[i]), 3)}%`);
  const pick = (values) => events.map((i) => values[i]);
  return draw("days", "The variance of each day", [
    { type: "bar", x: day, y: variance, hovertext, hoverinfo: "text", marker: { color: MODEL.color } },
    {
      mode: "markers", x: pick(day), y: pick(variance), hovertext: pick(hovertext), hoverinfo: "text",
      marker: { symbol: "diamond", size: 10, color: colour("market") },
    },
  ], { xaxis: axis("days from the valuation date"), yaxis: axis("variance", { exponentformat: "e" }) });
}

function drawDensity(index) {
  const { spot, model, heston } = PLOTS.densities[index];
  const { forward, quotes } = PLOTS.smiles[index];
  const hover = "spot %{x:.6g}: %{y:.4g}";
  const strikes = (quotes?.strike ?? []).filter((strike) => strike > spot[0] && strike < spot.at(-1));
  const ticks = {
    x: strikes, y: strikes.map(() => 0), mode: "markers", showlegend: false, hoverinfo: "x",
    marker: { symbol: "line-ns-open", size: 14, color: colour("market") },
  };
  const plot = (id, title, yaxis, ...others) => draw(id, title, [
    curve("uncalibrated Heston", spot, heston, HESTON, hover), curve("model", spot, model, MODEL, hover), ...others,
  ], {
    // On a linear axis the area is the probability, so only a very long right tail gives that up.
    xaxis: spot.at(-1) < 8 * forward ? axis("spot") : spotAxis("spot", spot),
    yaxis, shapes: [verticalLine(forward)], showlegend: id === "density",
  });
  const top = extent([model, heston])[1];
  return Promise.all([
    plot("density", "Density", axis("probability per unit of spot", { range: [0, 1.06 * top], exponentformat: "e" }), ticks),
    plot("tails", "On a log scale, for the tails", axis("", { type: "log", dtick: 1, exponentformat: "power", range: [3e-5 * top, 1.6 * top].map(Math.log10) })),
  ]);
}
