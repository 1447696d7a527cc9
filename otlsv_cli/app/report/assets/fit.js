// How well the model fits: smiles, error maps, convergence and the mixing.
"use strict";

const MIN_MISS = 1e-3; // bp; a log axis cannot show 0

const IS_DENSE = PLOTS.smiles.some((smile) => smile.quotes?.line.length > 30);

const percent = (vol) => (vol === null ? "none" : `${(100 * vol).toFixed(3)}%`);
const signed = (bp) => (bp === null ? "unknown" : `${bp > 0 ? "+" : ""}${bp.toFixed(2)} bp`);

function describeQuotes({ name, quotes: q }) {
  return q.line.map((line, i) => [
    `${name} ${q.strike[i]} ${q.call[i] ? "call" : "put"}, line ${line}${q.repaired[i] ? ", repaired" : ""}`,
    `market ${percent(q.market[i])}, model ${percent(q.model[i])}`,
    ...(q.bid[i] === null ? [`error ${signed(q.error[i])}`] : [
      `bid ${percent(q.bid[i])}, ask ${percent(q.ask[i])}`,
      `miss ${signed(q.miss[i])}, to the mid ${signed(q.error[i])}`,
    ]),
  ].join("<br>"));
}

function quoteTraces(smile) {
  const q = smile.quotes;
  const size = IS_DENSE ? 4 : 6.5;
  const text = describeQuotes(smile);
  const markers = (name, isShown, marker) => {
    const take = (column) => column.filter((_, i) => isShown(i));
    return { name, x: take(q.strike), y: take(q.market), text: take(text), hoverinfo: "text", mode: "markers", marker };
  };
  const gap = (side) => side.map((vol, i) => (vol === null ? 0 : Math.abs(vol - q.market[i])));
  const error_y = {
    visible: numbers(q.bid).length > 0, symmetric: false, array: gap(q.ask), arrayminus: gap(q.bid),
    color: "#7b8594", thickness: 1, width: 0,
  };
  return [
    { ...markers("market", () => true, { size, color: colour("market") }), error_y },
    markers("missed", (i) => q.missed[i], { size: 7, color: colour("missed") }),
    markers("repaired", (i) => q.repaired[i], { size: 11, symbol: "diamond-open", color: colour("repaired") }),
  ];
}

function drawSmile(panel, smile) {
  const { curve: solved, quotes } = smile;
  const hover = "strike %{x:.6g}: %{y:.3%}";
  const traces = solved
    ? [curve("Heston", solved.strikes, solved.heston, HESTON, hover), curve("model", solved.strikes, solved.model, MODEL, hover)]
    : [];
  if (quotes) traces.push(...quoteTraces(smile));
  const [low, high] = extent([...traces.map((trace) => trace.y), quotes?.bid ?? [], quotes?.ask ?? []]);
  const margin = Math.max(0.07 * (high - low), 0.002); // a flat smile must not magnify rounding
  return draw(panel, `<b>${smile.name}</b>  T = ${short(smile.time)}`, traces, {
    xaxis: spotAxis("strike", traces.map((trace) => trace.x)),
    yaxis: axis("", { nticks: 7, tickformat: ".1~%", range: [low - margin, high + margin] }),
    shapes: [{ ...verticalLine(smile.forward), layer: "below" }],
    margin: { l: 44, r: 10, t: 32, b: 40 },
  });
}

function drawErrorMap(id, title, column) {
  const { smiles, run } = PLOTS;
  const points = smiles.flatMap((smile, row) => describeQuotes(smile).map((text, i) => ({
    row, text, x: smile.quotes.deviations[i], bp: smile.quotes[column][i] ?? 0, missed: smile.quotes.missed[i],
  })));
  points.sort((a, b) => a.missed - b.missed || Math.abs(a.bp) - Math.abs(b.bp)); // the worst on top
  const limit = points.reduce((max, point) => Math.max(max, Math.abs(point.bp)), run.tolerance);
  const size = points.length > 300 ? 7 : 14;
  byId(id).style.height = `${Math.max(260, 100 + 20 * smiles.length)}px`;
  return draw(id, title, [{
    x: points.map((p) => p.x), y: points.map((p) => p.row), text: points.map((p) => p.text),
    mode: "markers", hoverinfo: "text",
    marker: {
      size: points.map((p) => (p.missed ? Math.max(size, 10) : size)), opacity: 1,
      color: points.map((p) => p.bp), colorscale: DIVERGING, cmin: -limit, cmax: limit,
      line: { color: points.map((p) => (p.missed ? "black" : "#aab1bb")), width: points.map((p) => (p.missed ? 1.4 : 0.5)) },
      colorbar: colourBar({ ticksuffix: " bp" }),
    },
  }], {
    xaxis: axis("ln(strike / forward), in standard deviations at the quote's vol"),
    yaxis: axis("maturity", {
      tickvals: smiles.map((_, row) => row), ticktext: smiles.map((smile) => smile.name), range: [-0.7, smiles.length - 0.3],
    }),
  });
}

function drawHistory() {
  const { solves, history, tolerance } = PLOTS.run;
  const misses = history.map((bp) => Math.max(bp, MIN_MISS));
  return draw("history", "Largest miss on the calibration grid", [
    { ...curve("miss", solves, misses, MODEL, "solve %{x}: %{y:.3g} bp"), mode: "lines+markers", marker: { size: 5 } },
    curve("tolerance", [0, solves.at(-1) + 1], [tolerance, tolerance], { ...GUIDE, color: colour("market") }),
  ], {
    xaxis: axis("HJB solve", solves.length < 12 ? { dtick: 1 } : {}),
    yaxis: axis("bp", { type: "log", dtick: 1 }),
    showlegend: true,
  });
}

function drawMixing() {
  const { trials, mixing } = PLOTS.run;
  const trace = (name, rows, style) => ({
    name, x: rows.map((t) => t.mixing), y: rows.map((t) => t.misfit), customdata: rows.map((t) => t.max_miss_bp),
    hovertemplate: "mixing %{x}: misfit %{y:.3g}<br>vanillas missed by %{customdata:.2f} bp<extra></extra>", ...style,
  });
  return draw("mixing", `Misfit to the exotics at each mixing tried; ${mixing} was chosen`, [
    trace("accepted", trials.filter((t) => t.accepted), { mode: "lines+markers", line: MODEL, cliponaxis: false }),
    trace("rejected: the vanillas fit worse", trials.filter((t) => !t.accepted), {
      mode: "markers", marker: { symbol: "x", size: 9, color: colour("missed") },
    }),
  ], {
    xaxis: axis("mixing (0 is local volatility)"),
    yaxis: axis("rms error, in half spreads (or 1%)", { rangemode: "tozero" }),
    shapes: [verticalLine(mixing)],
    showlegend: trials.some((t) => !t.accepted),
  });
}
