// The slice viewer: three linked planes of a scan, with its contours and isodoses.
// charts/slices.py packs the volumes. Positions are LPS millimetres.

const PLANES = [
  { name: "Axial", normal: 2, across: 0, up: 1, down: true, edges: "RLPA" },
  { name: "Sagittal", normal: 0, across: 1, up: 2, down: false, edges: "APIS" },
  { name: "Coronal", normal: 1, across: 0, up: 2, down: false, edges: "RLIS" },
];
const SIZE = 720;
const ROOM_MM = 15;

async function unpack(root) {
  const facts = JSON.parse(root.dataset.facts);
  const packed = Uint8Array.from(atob(root.querySelector("script").textContent), (it) =>
    it.charCodeAt(0),
  );
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"));
  const buffer = await new Response(stream).arrayBuffer();
  let offset = 0;
  for (const volume of facts.volumes) {
    const Values = volume.name === "dose" ? Uint16Array : Uint8Array;
    const count = volume.shape.reduce((a, b) => a * b);
    facts[`${volume.name}Volume`] = { ...volume, values: new Values(buffer, offset, count) };
    offset += count * Values.BYTES_PER_ELEMENT;
  }
  return facts;
}

/** The volume's values in a plane, interpolated between its two nearest slices. */
function cut(volume, plane, mm, read) {
  const { origin, spacing, shape, values } = volume;
  const at = (mm - origin[plane.normal]) / spacing[plane.normal];
  if (at < -1e-6 || at > shape[plane.normal] - 1 + 1e-6) return null;
  const below = Math.max(0, Math.min(Math.floor(at), shape[plane.normal] - 2));
  const strides = [shape[1] * shape[2], shape[2], 1];
  const [width, height] = [shape[plane.across], shape[plane.up]];
  const found = new Float32Array(width * height);
  for (let row = 0; row < height; row++) {
    for (let column = 0; column < width; column++) {
      const place =
        below * strides[plane.normal] + row * strides[plane.up] + column * strides[plane.across];
      const [near, far] = [read(values[place]), read(values[place + strides[plane.normal]])];
      found[row * width + column] = near + (at - below) * (far - near);
    }
  }
  return { volume, width, height, values: found };
}

/** Adds the slice's contour at a level to the context's path, by marching squares. */
function trace(context, slice, plane, level) {
  const { width, height, values, volume } = slice;
  const place = (column, row) => [
    volume.origin[plane.across] + column * volume.spacing[plane.across],
    volume.origin[plane.up] + row * volume.spacing[plane.up],
  ];
  const corners = [
    [0, 0],
    [1, 0],
    [1, 1],
    [0, 1],
  ];
  for (let row = 0; row < height - 1; row++) {
    for (let column = 0; column < width - 1; column++) {
      const at = row * width + column;
      const heights = [values[at], values[at + 1], values[at + width + 1], values[at + width]];
      if (!(Math.min(...heights) < level && Math.max(...heights) >= level)) continue;
      let crossings = 0;
      corners.forEach(([x, y], n) => {
        const [a, b, [nextX, nextY]] = [heights[n], heights[(n + 1) % 4], corners[(n + 1) % 4]];
        if (a < level === b < level) return;
        const share = (level - a) / (b - a);
        const point = place(column + x + share * (nextX - x), row + y + share * (nextY - y));
        if (crossings++ % 2) context.lineTo(...point);
        else context.moveTo(...point);
      });
    }
  }
}

function paintImage(context, slice, plane) {
  const { width, height, values, volume } = slice;
  const pixels = new ImageData(width, height);
  values.forEach((grey, n) => {
    pixels.data.set([grey, grey, grey, 255], 4 * n);
  });
  const image = new OffscreenCanvas(width, height);
  image.getContext("2d").putImageData(pixels, 0, 0);
  const [dx, dy] = [volume.spacing[plane.across], volume.spacing[plane.up]];
  const [x, y] = [volume.origin[plane.across] - dx / 2, volume.origin[plane.up] - dy / 2];
  context.drawImage(image, x, y, width * dx, height * dy);
}

async function start(root) {
  const facts = await unpack(root);
  const box = facts.structuresVolume;
  const lengths = box.shape.map((count, axis) => (count - 1) * box.spacing[axis]);
  const middle = box.origin.map((low, axis) => low + lengths[axis] / 2);
  const scale = SIZE / (Math.max(...lengths) + 2 * ROOM_MM);
  const gyOf = (steps) => (steps === facts.unknown ? NaN : steps * facts.gyStep);
  const position = [...facts.start];
  const panes = [...root.querySelectorAll(".pane")];

  function draw(pane, plane) {
    const context = pane.querySelector("canvas").getContext("2d");
    const mm = position[plane.normal];
    const upward = plane.down ? scale : -scale;
    context.resetTransform();
    context.fillStyle = "#111a26";
    context.fillRect(0, 0, SIZE, SIZE);
    const [x, y] = [SIZE / 2 - scale * middle[plane.across], SIZE / 2 - upward * middle[plane.up]];
    context.setTransform(scale, 0, 0, upward, x, y);
    const outline = (slice, level, colour, pixels) => {
      if (!slice) return;
      context.beginPath();
      trace(context, slice, plane, level);
      Object.assign(context, { strokeStyle: colour, lineWidth: pixels / scale, lineCap: "round" });
      context.stroke();
    };
    const image = facts.imageVolume && cut(facts.imageVolume, plane, mm, (grey) => grey);
    if (image) paintImage(context, image, plane);
    const dose = facts.doseVolume && cut(facts.doseVolume, plane, mm, gyOf);
    for (const [gy, colour] of facts.isodoses) outline(dose, gy, colour, 1.6);
    facts.structures.forEach(([, colour], bit) => {
      const slice = cut(box, plane, mm, (bits) => (bits >> bit) & 1);
      outline(slice, 0.499, colour, 4);
    });
    const [across, up] = [x + scale * position[plane.across], y + upward * position[plane.up]];
    context.resetTransform();
    context.fillStyle = "#ffffff";
    for (const side of [-26, 8]) {
      context.fillRect(across + side, up - 1, 18, 2);
      context.fillRect(across - 1, up + side, 2, 18);
    }
    Object.assign(context, { font: "bold 26px sans-serif", textAlign: "center" });
    const half = SIZE / 2;
    const places = [
      [18, half],
      [SIZE - 18, half],
      [half, SIZE - 10],
      [half, 28],
    ];
    for (const [n, place] of places.entries()) context.fillText(plane.edges[n], ...place);
    pane.querySelector("input").value = mm;
    const title = `${plane.name}, ${"xyz"[plane.normal]} = ${mm.toFixed(1)} mm`;
    pane.querySelector("span").textContent = title;
  }

  function moveTo(changes) {
    for (const [axis, mm] of Object.entries(changes)) {
      position[axis] = Math.max(box.origin[axis], Math.min(box.origin[axis] + lengths[axis], mm));
    }
    for (const [n, pane] of panes.entries()) draw(pane, PLANES[n]);
    root.dataset.position = position.map((mm) => mm.toFixed(1)).join(" ");
  }

  panes.forEach((pane, n) => {
    const plane = PLANES[n];
    const [canvas, slider] = [pane.querySelector("canvas"), pane.querySelector("input")];
    const [min, step] = [box.origin[plane.normal], box.spacing[plane.normal]];
    Object.assign(canvas, { width: SIZE, height: SIZE });
    Object.assign(slider, { min, max: min + lengths[plane.normal], step });
    slider.addEventListener("input", () => moveTo({ [plane.normal]: Number(slider.value) }));
    const scroll = (event) => {
      event.preventDefault();
      moveTo({ [plane.normal]: position[plane.normal] - Math.sign(event.deltaY) * step });
    };
    canvas.addEventListener("wheel", scroll, { passive: false });
    canvas.addEventListener("click", ({ offsetX, offsetY }) => {
      const mm = (pixels) => ((pixels / canvas.clientWidth - 0.5) * SIZE) / scale;
      moveTo({
        [plane.across]: middle[plane.across] + mm(offsetX),
        [plane.up]: middle[plane.up] + (plane.down ? 1 : -1) * mm(offsetY),
      });
    });
  });
  for (const button of document.querySelectorAll("[data-goes-to]")) {
    button.addEventListener("click", () => {
      moveTo({ ...JSON.parse(button.dataset.goesTo) });
      root.scrollIntoView({ block: "nearest" });
    });
  }
  moveTo({});
}

start(document.getElementById("slices"));
