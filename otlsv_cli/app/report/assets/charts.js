// What every plot shares: the data, the colours, the frame and the sliders.
"use strict";

const byId = (id) => document.getElementById(id);
const PLOTS = JSON.parse(byId("plots").textContent);
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
const MODEL = { color: colour("model"), width: 2 };
const HESTON = { color: colour("heston"), width: 1.6, dash: "5px,3px" };
const GUIDE = { color: colour("forward"), width: 1.2, dash: "dot" };
const DIVERGING = [[0, "#14509e"], [0.25, "#74add8"], [0.5, "#eeeeea"], [0.75, "#f09a6e"], [1, "#b0182b"]];

const short = (value, digits = 4) => String(Number(value.toPrecision(digits)));
const numbers = (values) => values.flat().filter((value) => value !== null);
const extent = (values) => numbers(values).reduce(
  ([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);
const verticalLine = (x, line = GUIDE) => ({ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line });
const curve = (name, x, y, line, hovertemplate) => ({ name, x, y, line, hovertemplate, mode: "lines" });
const colourBar = (options) => ({ thickness: 12, outlinewidth: 0, xpad: 4, ...options });

function axis(text, options) {
  return {
    title: { text, standoff: 6, font: { color: colour("quiet"), size: 12 } },
    gridcolor: colour("rule"), zeroline: false, automargin: true, exponentformat: "none", ...options,
  };
}

// Long maturities and high vols spread the spot over decades.
function spotAxis(text, spots) {
  const [low, high] = extent(spots);
  if (high < 12 * low) return axis(text, { nticks: 7, tickangle: 0 });
  const tickvals = [];
  for (let power = Math.floor(Math.log10(low)); 10 ** power < high; power++) {
    for (const digit of high < 1000 * low ? [1, 2, 5] : [1]) tickvals.push(digit * 10 ** power);
  }
  return axis(text, { type: "log", tickvals, ticktext: tickvals.map((tick) => short(tick)) });
}

function draw(target, title, traces, layout) {
  return Plotly.react(target, traces, {
    title: { text: title, x: 0, xref: "paper", font: { size: 14 } },
    font: { family: getComputedStyle(document.body).fontFamily, size: 11.5, color: colour("market") },
    margin: { l: 54, r: 14, t: 36, b: 42 },
    showlegend: false,
    legend: { x: 1, xanchor: "right", y: 1, yanchor: "bottom", orientation: "h" },
    hovermode: "closest",
    ...layout,
  }, {
    responsive: true,
    displaylogo: false,
    // Named one by one, since the default set has a button that uploads the chart.
    modeBarButtons: [["toImage", "resetScale2d"]],
  });
}

// Each stop has a name, a number of years and a forward.
function slide(id, stops, start, show) {
  const input = byId(id);
  input.max = stops.length - 1;
  input.value = start;
  const update = () => {
    const { name, time, forward } = stops[input.valueAsNumber];
    byId(`${id}-value`).textContent = `${name} (t = ${short(time)}), forward ${short(forward, 6)}`;
    return show(input.valueAsNumber);
  };
  input.addEventListener("input", update);
  return update();
}
