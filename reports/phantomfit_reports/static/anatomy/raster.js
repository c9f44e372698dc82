// A small depth-buffer renderer: solid organs seen through glassy ones. It runs on the processor,
// so it needs no WebGL.

import { normals } from "./geometry.js";

const knownNormals = new WeakMap();

/**
 * `camera` has unit vectors `right`, `up` and `toward` the viewer, the point in the `middle`, and
 * a `scale` in pixels per millimetre. Bodies are {surface, rgb, glassy}. Returns ImageData.
 */
export function render(bodies, camera, width, height) {
  const [solid, glass] = [false, true].map((glassy) => {
    const layer = {
      width,
      height,
      depth: new Float32Array(width * height).fill(-Infinity),
      shade: new Float32Array(width * height),
      body: new Uint8Array(width * height),
    };
    bodies.forEach((body, index) => {
      if (body.glassy === glassy) paint(layer, body.surface, project(body, camera, layer), index);
    });
    return layer;
  });
  const image = new ImageData(width, height);
  for (let pixel = 0; pixel < width * height; pixel++) {
    const opaque = solid.depth[pixel] > -Infinity;
    const veil = glass.depth[pixel] > solid.depth[pixel] ? glass.shade[pixel] : 0;
    if (!opaque && !veil) continue;
    const under = bodies[solid.body[pixel]].rgb;
    const over = bodies[glass.body[pixel]].rgb;
    const share = opaque ? veil : 1;
    for (let channel = 0; channel < 3; channel++) {
      const lit = under[channel] * solid.shade[pixel];
      image.data[4 * pixel + channel] = lit + share * ((over[channel] + 255) / 2 - lit);
    }
    image.data[4 * pixel + 3] = opaque ? 255 : 255 * veil;
  }
  return image;
}

/** For each vertex: x and y in pixels, depth, and its brightness or, if glassy, its opacity. */
function project({ surface, glassy }, { right, up, toward, middle, scale }, { width, height }) {
  // Surfaces of masks are terraced, and need more smoothing than a mesh's.
  if (!knownNormals.has(surface)) knownNormals.set(surface, normals(surface, glassy ? 3 : 1));
  const directions = knownNormals.get(surface);
  const along = (axis, v, at) => axis[0] * v[at] + axis[1] * v[at + 1] + axis[2] * v[at + 2];
  const [x0, y0] = [along(right, middle, 0), along(up, middle, 0)];
  const light = toward.map((it, i) => 0.8 * it + 0.48 * up[i] - 0.36 * right[i]);
  const { vertices } = surface;
  const points = new Float32Array((4 * vertices.length) / 3);
  for (let at = 0, to = 0; at < vertices.length; at += 3, to += 4) {
    points[to] = width / 2 + scale * (along(right, vertices, at) - x0);
    points[to + 1] = height / 2 - scale * (along(up, vertices, at) - y0);
    points[to + 2] = along(toward, vertices, at);
    const lit = Math.max(0, along(light, directions, at));
    const grazing = 1 - Math.abs(along(toward, directions, at));
    points[to + 3] = glassy ? 0.2 + 0.6 * grazing ** 2 : 0.3 + 0.62 * lit + 0.14 * lit ** 12;
  }
  return points;
}

function paint({ width, height, depth, shade, body }, { triangles }, p, index) {
  for (let t = 0; t < triangles.length; t += 3) {
    const a = 4 * triangles[t];
    const b = 4 * triangles[t + 1];
    const c = 4 * triangles[t + 2];
    const [bx, by, cx, cy] = [p[b] - p[a], p[b + 1] - p[a + 1], p[c] - p[a], p[c + 1] - p[a + 1]];
    const area = bx * cy - by * cx;
    // With y running down, a triangle that faces the viewer has a negative area.
    if (area >= 0) continue;
    const left = Math.max(0, Math.ceil(Math.min(p[a], p[b], p[c])));
    const right = Math.min(width - 1, Math.max(p[a], p[b], p[c]));
    const top = Math.max(0, Math.ceil(Math.min(p[a + 1], p[b + 1], p[c + 1])));
    const bottom = Math.min(height - 1, Math.max(p[a + 1], p[b + 1], p[c + 1]));
    for (let y = top; y <= bottom; y++) {
      for (let x = left; x <= right; x++) {
        const toB = ((x - p[a]) * cy - (y - p[a + 1]) * cx) / area;
        const toC = ((y - p[a + 1]) * bx - (x - p[a]) * by) / area;
        const toA = 1 - toB - toC;
        if (toA < -1e-4 || toB < -1e-4 || toC < -1e-4) continue;
        const z = toA * p[a + 2] + toB * p[b + 2] + toC * p[c + 2];
        const pixel = y * width + x;
        if (z <= depth[pixel]) continue;
        depth[pixel] = z;
        shade[pixel] = toA * p[a + 3] + toB * p[b + 3] + toC * p[c + 3];
        body[pixel] = index;
      }
    }
  }
}
