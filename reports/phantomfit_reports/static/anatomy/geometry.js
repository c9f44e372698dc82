// Closed surfaces, as {vertices, triangles}: flat arrays of x, y, z in LPS millimetres, and of three
// vertex numbers, anticlockwise seen from outside.

/** The axes that run through, across and up each radiological view, and its edges' directions. */
export const PLANES = [
  { name: "Axial", normal: 2, across: 0, up: 1, upward: -1, edges: "RLPA" },
  { name: "Sagittal", normal: 0, across: 1, up: 2, upward: 1, edges: "APIS" },
  { name: "Coronal", normal: 1, across: 0, up: 2, upward: 1, edges: "RLIS" },
];

/** The closed outlines, each a list of [across, up], where a plane cuts a surface. */
export function outlines({ vertices, triangles }, { normal, across, up }, position) {
  const size = vertices.length / 3;
  const height = (vertex) => vertices[3 * vertex + normal] - position;
  const above = new Uint8Array(size).map((_, vertex) => height(vertex) >= 0);
  // Each cut triangle leads from the edge that rises through the plane to the one that falls. An
  // edge is named by its lower end, then its upper, so that both of its triangles agree.
  const leads = new Map();
  for (let t = 0; t < triangles.length; t += 3) {
    if (
      above[triangles[t]] === above[triangles[t + 1]] &&
      above[triangles[t]] === above[triangles[t + 2]]
    )
      continue;
    let rising = -1;
    let falling = -1;
    for (let corner = 0; corner < 3; corner++) {
      const from = triangles[t + corner];
      const to = triangles[t + ((corner + 1) % 3)];
      if (above[to] > above[from]) rising = from * size + to;
      else if (above[to] < above[from]) falling = to * size + from;
    }
    leads.set(rising, [...(leads.get(rising) ?? []), falling]);
  }
  const crossing = (edge) => {
    const [lower, upper] = [Math.floor(edge / size), edge % size];
    const share = height(lower) / (height(lower) - height(upper));
    return [across, up].map((axis) =>
      mix(vertices[3 * lower + axis], vertices[3 * upper + axis], share),
    );
  };
  const found = [];
  for (const [start, onward] of leads) {
    while (onward.length) {
      const outline = [];
      for (let edge = start; leads.get(edge)?.length; edge = leads.get(edge).pop()) {
        if (edge === start && outline.length) break;
        outline.push(crossing(edge));
      }
      found.push(outline);
    }
  }
  return found;
}

export function mix(from, to, share) {
  return from + share * (to - from);
}

/** The lowest and the highest corner of a box round flat arrays of points. */
export function bounds(clouds) {
  const low = [Infinity, Infinity, Infinity];
  const high = [-Infinity, -Infinity, -Infinity];
  for (const cloud of clouds) {
    for (let i = 0; i < cloud.length; i++) {
      low[i % 3] = Math.min(low[i % 3], cloud[i]);
      high[i % 3] = Math.max(high[i % 3], cloud[i]);
    }
  }
  return [low, high];
}

/** Unit normals at the vertices, each averaged with its neighbours' `smoothing` times. */
export function normals({ vertices: v, triangles }, smoothing) {
  let sums = new Float32Array(v.length);
  const spread = (into, t, x, y, z) => {
    for (let corner = t; corner < t + 3; corner++) {
      const at = 3 * triangles[corner];
      into[at] += x;
      into[at + 1] += y;
      into[at + 2] += z;
    }
  };
  for (let pass = 0; pass <= smoothing; pass++) {
    const n = sums;
    sums = new Float32Array(v.length);
    for (let t = 0; t < triangles.length; t += 3) {
      const a = 3 * triangles[t];
      const b = 3 * triangles[t + 1];
      const c = 3 * triangles[t + 2];
      const sum = (i) => n[a + i] + n[b + i] + n[c + i];
      const cross = (i, j) =>
        (v[b + i] - v[a + i]) * (v[c + j] - v[a + j]) -
        (v[b + j] - v[a + j]) * (v[c + i] - v[a + i]);
      if (pass) spread(sums, t, sum(0), sum(1), sum(2));
      else spread(sums, t, cross(1, 2), cross(2, 0), cross(0, 1));
    }
    for (let at = 0; at < sums.length; at += 3) {
      const length = Math.sqrt(sums[at] ** 2 + sums[at + 1] ** 2 + sums[at + 2] ** 2) || 1;
      for (let i = at; i < at + 3; i++) sums[i] /= length;
    }
  }
  return sums;
}
