// The moustache charts: touch prices less their Black-Scholes values.
"use strict";

const TOUCH_TICKS = [0, 0.25, 0.5, 0.75];

// Barriers run from far below the spot, through it, to far above. Side 0 has two barriers.
const touchPlace = (side, value) => (side ? side * (1 - value) : value);
const payoutShare = (price) => (price === null ? "unknown" : `${(100 * price).toFixed(2)}%`);

function describeTouch({ row, name, barriers, prices, black_scholes, missed }) {
  return [
    `row ${row}: ${name}, at ${barriers.map((level) => short(level, 6)).join(" and ")}${missed ? ", missed" : ""}`,
    `market ${payoutShare(prices.market)}, Black-Scholes ${payoutShare(black_scholes)}`,
    ...(prices.bid === null ? [] : [`bid ${payoutShare(prices.bid)}, ask ${payoutShare(prices.ask)}`]),
    `model ${payoutShare(prices.model)}${prices.before === null ? "" : `, before matching ${payoutShare(prices.before)}`}`,
  ].join("<br>");
}

function touchTraces(quotes) {
  const markers = (name, gap, marker, shown = quotes) => ({
    name, x: shown.map((q) => touchPlace(q.side, q.value)), y: shown.map((q) => q.gaps[gap]),
    hovertext: shown.map(describeTouch), hoverinfo: "text", mode: "markers", marker, cliponaxis: false,
  });
  // A no-touch is drawn as its one-touch, which swaps the bid and the ask.
  const barLength = (sign) => quotes.map(({ gaps: g }) => (
    g.bid === null ? 0 : Math.max(sign * (g.bid - g.market), sign * (g.ask - g.market))));
  const error_y = {
    visible: quotes.some((q) => q.gaps.bid !== null), symmetric: false, array: barLength(1), arrayminus: barLength(-1),
    color: "#7b8594", thickness: 1, width: 3,
  };
  const tenors = quotes[0].side ? {} : { mode: "markers+text", text: quotes.map((q) => `  ${q.tenor}`), textposition: "middle right" };
  const moved = quotes.filter((q) => q.gaps.before !== null);
  const moves = curve("moves", moved.flatMap((q) => Array(3).fill(touchPlace(q.side, q.value))),
    moved.flatMap((q) => [q.gaps.before, q.gaps.model, null]), { color: colour("heston"), width: 1, dash: "dot" });
  return [
    { ...moves, hoverinfo: "skip" },
    markers("before", "before", { size: 8, symbol: "x-thin-open", color: colour("heston"), line: { width: 1.8 } }),
    markers("model", "model", { size: 11, symbol: "circle-open", color: colour("model"), line: { width: 1.6 } }),
    { ...markers("market", "market", { size: 6, color: colour("market") }), error_y, ...tenors },
    markers("missed", "market", { size: 7, color: colour("missed") }, quotes.filter((q) => q.missed)),
  ];
}

function drawTouches(panel, { name, vol, quotes, curves }) {
  const lines = curves.map(({ side, values, gaps, barriers }) => ({
    ...curve("curve", values.map((value) => touchPlace(side, value)), gaps, { ...MODEL, shape: "spline" },
      "barrier %{customdata:.5g}: %{y:+.2%}<extra></extra>"),
    customdata: barriers,
  }));
  const isSingle = quotes[0].side !== 0;
  const ticks = [...TOUCH_TICKS, 1, ...[...TOUCH_TICKS].reverse()];
  const [low, high] = extent(quotes.map((q) => q.value));
  const xaxis = isSingle
    ? axis("lower barriers ← Black-Scholes value, % → upper", {
      range: [-1.04, 1.04], tickangle: 0, tickvals: ticks.map((_, i) => i / TOUCH_TICKS.length - 1), ticktext: ticks.map((tick) => `${100 * tick}`),
    })
    : axis("Black-Scholes value", { tickformat: ".1~%", nticks: 7, range: [low - 0.02, high + 0.02] });
  return draw(panel, `<b>${name}</b>${isSingle ? `  at ${payoutShare(vol)}` : ""}`, [...lines, ...touchTraces(quotes)], {
    xaxis,
    yaxis: axis("price less Black-Scholes", { tickformat: ".2~%", nticks: 7, rangemode: "tozero", zeroline: true, zerolinecolor: colour("forward") }),
    shapes: isSingle ? [{ ...verticalLine(0), layer: "below" }] : [],
  });
}
