// Takes a zip, a folder or loose files from the user, and makes one upload of them.

import { fill, h } from "./dom.js";
import { count, number, whole } from "./format.js";
import { button, icon, toast } from "./widgets.js";
import { zipOf } from "./zip.js";

const MB = 2 ** 20;
const PROMPT = "Drop a zip or a folder here";

/** A place to drop or choose files. `chosen()` gives them as [path, file]. */
export function dropZone(subject, hint) {
  let entries = [];
  const prompt = h("strong", { role: "status" }, PROMPT);
  const take = (found) => {
    entries = found;
    fill(prompt, describe(entries));
    element.dispatchEvent(new Event("input", { bubbles: true }));
  };
  const picker = (label, attributes) => {
    const onchange = ({ target }) => {
      take([...target.files].map((file) => [file.webkitRelativePath || file.name, file]));
      target.value = "";
    };
    return h("input", { type: "file", hidden: true, "aria-label": label, onchange, ...attributes });
  };
  const files = picker(`Zip of ${subject}`, { multiple: true });
  const folder = picker(`Folder of ${subject}`, { webkitdirectory: true });
  const ondrop = (event) => {
    event.preventDefault();
    element.classList.remove("over");
    droppedFiles(event.dataTransfer).then(take, () => toast("these files cannot be read"));
  };
  const ondragover = (event) => {
    event.preventDefault();
    element.classList.add("over");
  };
  const element = h(
    "div.drop",
    { ondrop, ondragover, ondragleave: () => element.classList.remove("over") },
    icon("upload"),
    prompt,
    h("small", {}, hint),
    h(
      "div.buttons",
      {},
      button("Choose a zip or files", () => files.click()),
      button("Choose a folder", () => folder.click()),
    ),
    files,
    folder,
  );
  return { element, chosen: () => entries };
}

/**
 * Makes one zip of the `chosen` files and of `further` ones, all as [path, file]. A zip that was
 * chosen alone is not packed again. Throws if the server's `limits` would refuse it: a server that
 * refuses a body early may reset the connection, which would hide its reason.
 */
export async function uploadOf(chosen, further, limits) {
  const base = isOneZip(chosen) ? chosen[0][1] : null;
  const entries = base ? further : [...chosen, ...further];
  const refuse = (limit) => new Error(`the upload is over the server's limit of ${limit}`);
  if (entries.length > limits.max_upload_files)
    throw refuse(`${whole(limits.max_upload_files)} files`);
  if (sizeOf(entries) > limits.max_unpacked_mb * MB)
    throw refuse(`${whole(limits.max_unpacked_mb)} MB before packing`);
  const zip = base && !entries.length ? base : await zipOf(entries, base);
  if (zip.size > limits.max_upload_mb * MB) throw refuse(`${whole(limits.max_upload_mb)} MB`);
  return zip;
}

function isOneZip(entries) {
  return entries.length === 1 && /\.zip$/i.test(entries[0][0]);
}

export function megabytes(bytes) {
  return `${number(Math.max(bytes / MB, 0.01), 2)} MB`;
}

function sizeOf(entries) {
  return entries.reduce((sum, [, file]) => sum + file.size, 0);
}

function describe(entries) {
  if (!entries.length) return PROMPT;
  const what = entries.length === 1 ? entries[0][0] : count(entries.length, "file");
  return `${what}, ${megabytes(sizeOf(entries))}`;
}

async function droppedFiles({ items }) {
  // The items can be read only until the event's handler returns, so nothing is awaited before.
  const found = [...items]
    .filter(({ kind }) => kind === "file")
    .map((item) => [item.webkitGetAsEntry(), item.getAsFile()])
    .map(([entry, file]) => (entry ? filesBelow(entry) : [[file.name, file]]));
  return (await Promise.all(found)).flat();
}

async function filesBelow(entry) {
  if (entry.isFile) return [[entry.fullPath.slice(1), await new Promise(entry.file.bind(entry))]];
  const [reader, found] = [entry.createReader(), []];
  // A browser lists a folder a hundred entries at a time.
  for (;;) {
    const some = await new Promise(reader.readEntries.bind(reader));
    if (!some.length) return found;
    for (const child of some) found.push(...(await filesBelow(child)));
  }
}
