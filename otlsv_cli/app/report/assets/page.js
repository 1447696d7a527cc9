// Draws the sections that the page has, from the top down.
"use strict";

const addPanel = (holder) => holder.appendChild(Object.assign(document.createElement("div"), { className: "plot" }));

async function drawPage() {
  const { smiles, frames, run, touches } = PLOTS;
  const holder = byId("smile-panels");
  holder.style.setProperty("--panel", IS_DENSE ? "340px" : smiles.length % 5 ? "290px" : "240px");
  // Every panel is placed before any is drawn, so that each knows its width.
  const panels = smiles.map(() => addPanel(holder));
  for (const [i, smile] of smiles.entries()) {
    await drawSmile(panels[i], smile);
    await new Promise((resume) => setTimeout(resume)); // lets the browser paint and scroll
  }
  if (byId("miss-map")) await drawErrorMap("miss-map", run.spreads ? "Miss outside the bid and ask" : "Error on each quote", "miss");
  if (byId("mid-map")) await drawErrorMap("mid-map", "Error to the mid", "error");
  if (PLOTS.days) await drawDays(PLOTS.days);
  if (frames.length) {
    await slide("time", frames, Math.floor(frames.length / 2), drawFrame);
    await slide("maturity", smiles, Math.floor(smiles.length / 2), drawDensity);
  }
  if (byId("history")) await drawHistory();
  const touchPanels = touches.panels.map(() => addPanel(byId("touch-panels")));
  for (const [i, touch] of touches.panels.entries()) await drawTouches(touchPanels[i], touch);
  if (byId("mixing")) await drawMixing();
  document.body.dataset.drawn = "yes";
}

drawPage();
