// A case's organs in three planes and in 3D, with up to two deformed phantoms over them.

import { clamp } from "../charts/scales.js";
import { fill, h } from "../dom.js";
import { learnOrgans, organKey, organName } from "../organs.js";
import { checkbox, legend, legendItems } from "../widgets.js";
import { PLANES, bounds } from "./geometry.js";
import { sliceView } from "./slice.js";
import { solidView } from "./solid.js";

const MARGIN_MM = 4;

/** `anatomy` is a case's, as the API gives it. */
export function viewer(anatomy) {
  learnOrgans(anatomy);
  const organs = Object.keys(anatomy.organs);
  const still = (role) =>
    organs.map((organ) => ({ role, organ, surface: anatomy.organs[organ][role] }));
  const clouds = [...still("target"), ...still("source")].map((it) => it.surface.vertices);
  const corners = bounds([...clouds, anatomy.applicator.flat()]);
  const low = corners[0].map((it) => Math.floor(it - MARGIN_MM));
  const high = corners[1].map((it) => Math.ceil(it + MARGIN_MM));
  const scene = {
    low,
    high,
    middle: low.map((it, axis) => (it + high[axis]) / 2),
    cursor: anatomy.focus.map((it, axis) => clamp(Math.round(it), low[axis], high[axis])),
    applicator: anatomy.applicator,
    layers: [],
  };
  const slices = PLANES.map((plane) =>
    sliceView(plane, scene, () => {
      for (const slice of slices) slice.redraw();
    }),
  );
  const views = [...slices, solidView(scene)];
  const key = legend();
  const stripes = organs.map((organ, i) => {
    const [from, to] = [i, i + 1].map((it) => (100 * it) / organs.length);
    return `var(--${organ}-on-dark) ${from}% ${to}%`;
  });
  key.style.setProperty("--organs", `linear-gradient(90deg, ${stripes.join()})`);
  const switches = organs.map((organ) =>
    checkbox([organKey(organ, { onDark: true }), organName(organ)], {
      checked: true,
      onchange: () => show(shapes, ofTrial),
    }),
  );
  let [shapes, ofTrial] = [[], false];
  const sourceToggle = checkbox("Show source", { onchange: () => show(shapes, ofTrial) });

  /**
   * Shapes are {role, name, vertices by organ}; a role is fitted or compared. In the view of a
   * `trial`, even one without a shape, the source is drawn only on request, lest it pass for that.
   */
  function show(given, trial = false) {
    [shapes, ofTrial] = [given, trial];
    sourceToggle.hidden = !ofTrial;
    const withSource = !ofTrial || sourceToggle.control.checked;
    const deformed = shapes.flatMap(({ role, vertices }) =>
      still("source").map(({ organ, surface }) => ({
        role,
        organ,
        surface: { triangles: surface.triangles, vertices: vertices[organ] },
      })),
    );
    scene.layers = [...still("target"), ...(withSource ? still("source") : []), ...deformed].filter(
      ({ organ }) => switches[organs.indexOf(organ)].control.checked,
    );
    fill(
      key,
      legendItems([
        ["target", "Target"],
        withSource && ["line.source", "Source"],
        ...shapes.map(({ role, name }) => [`line.${role}`, name]),
        ["line.applicator", "Applicator, projected"],
      ]),
    );
    for (const view of views) view.redraw();
  }

  show([]);
  const grid = h(
    "div.views",
    {},
    views.map((view) => view.element),
  );
  const shown = h("div.legend", { role: "group", "aria-label": "Organs shown" }, switches);
  const element = h("div.viewer", {}, grid, h("div.keys", {}, shown, key));
  return { element, sourceToggle, show };
}
