// The front's card: the chart, and the buttons that act on the selected trial.

import { frontChart } from "../charts/front.js";
import { fill, h } from "../dom.js";
import { button, card, legend, legendItems, segments } from "../widgets.js";
import { askToChoose } from "./choice.js";
import { smoothingPanel } from "./smoothing.js";

export function frontCard(model, source) {
  const view = { whole: false };
  const chart = frontChart(model, view);
  const [zoom, key, bar] = [h("div"), legend(), h("div.selection")];
  const status = h("div.status", { role: "status" });
  const [previous, next] = [
    [-1, "previous", "Previous"],
    [1, "next", "Next"],
  ].map(([direction, symbol, word]) =>
    button("", () => model.step(direction), { symbol, "aria-label": `${word} trial on the front` }),
  );
  const actions = h("div.buttons");
  bar.append(previous, next, status, actions);

  function setZoom(range) {
    view.whole = range === "whole";
    fill(
      zoom,
      segments(
        "Range of the chart",
        [
          ["near", "Front"],
          ["whole", "All"],
        ],
        range,
        setZoom,
      ),
    );
    chart.redraw();
  }
  if (model.axes.length > 1) setZoom("near");

  model.on("study selection curve axes", () => {
    const sources = new Set(model.curve.map((point) => point.source));
    fill(
      key,
      model.completed.length > 0 &&
        legendItems([
          ["dot.front", "Front"],
          ["dot.dominated", "Other trials"],
          model.chosen && ["star", "Chosen"],
          model.other && ["ring", "Compared"],
          sources.has("simulated") && ["dot.simulated", "Smoothed"],
          sources.has("predicted") && ["dot.predicted", "Predicted"],
        ]),
    );
    bar.hidden = !model.selected && !model.prediction;
    previous.ariaDisabled = String(!model.neighbour(-1));
    next.ariaDisabled = String(!model.neighbour(1));
    fill(status, selectionText(model));
    fill(actions, selectionActions(model, source));
  });
  const hint = "Click a trial, or step with the arrow keys.";
  const tools = [model.study.objectives.length > 2 && axisChoices(model), zoom];
  return card(
    "front",
    "Front",
    { hint, tools },
    chart.element,
    key,
    bar,
    smoothingPanel(model, source),
  );
}

function selectionText(model) {
  const trial = model.prediction ?? model.selected;
  if (!trial) return null;
  const scores =
    trial.objectives && model.axes.map((k) => model.scoreText(model.score(trial, k))).join(" / ");
  const title = model.prediction ? "Predicted" : `Trial ${trial.number}`;
  return [
    h("strong", {}, title),
    h("small", {}, scores ? `${model.isCase ? "Dice " : ""}${scores}` : trial.state),
  ];
}

function selectionActions(model, { act }) {
  const usable = Boolean(model.selected?.objectives);
  const compare = model.compared
    ? button("Stop comparing", () => model.compare(null), { key: "compare" })
    : usable &&
      button("Compare", () => model.compare(model.selected), {
        key: "compare",
        title: "Hold this trial, then select another",
      });
  const choose = () => askToChoose(model, model.selected, act);
  return [compare, act && usable && button("Choose", choose, { kind: "primary", symbol: "star" })];
}

/** With more than two objectives, which two are drawn. */
function axisChoices(model) {
  return ["Horizontal axis", "Vertical axis"].map((name, axis) => {
    const option = (objective, k) => h("option", { selected: k === model.axes[axis] }, objective);
    const onchange = (event) => {
      model.axes[axis] = event.target.selectedIndex;
      model.emit("axes");
    };
    return h("select", { "aria-label": name, onchange }, model.study.objectives.map(option));
  });
}
