// Shows and saves the files that a job has left. Each needs the token, so none is a plain link.

import { fill, h } from "../dom.js";
import { sentence } from "../format.js";
import { download, getBlob, persist } from "../server.js";
import { button, card, notice } from "../widgets.js";
import { withoutCommands } from "../wording.js";

function pathOf(job, name) {
  return `/jobs/${job.id}/artifacts/${name.split("/").map(encodeURIComponent).join("/")}`;
}

/** Gives no button if the job has no such file. */
export function saveButton(job, name, text, kind) {
  const save = () => download(pathOf(job, name), `job-${job.id}-${name.split("/").at(-1)}`);
  return job.artifacts.includes(name) && button(text, save, { symbol: "download", kind });
}

export function saveAllButton(job, text = "All files", kind) {
  const save = () => download(`/jobs/${job.id}/artifacts`, `job-${job.id}.zip`);
  return button(text, save, { symbol: "download", kind });
}

/** An element that holds `render(blob)` once the file has come. */
function loaded(job, name, signal, render) {
  const place = h("div.artifact", {}, h("p.loading", { role: "status" }, "Loading…"));
  persist(signal, () => getBlob(pathOf(job, name)))
    .then(render)
    .catch((error) => notice("error", null, sentence(error.message)))
    .then((content) => fill(place, content));
  return place;
}

export function picture(job, name, alt, signal) {
  return loaded(job, name, signal, (blob) => {
    const src = URL.createObjectURL(blob);
    signal.addEventListener("abort", () => URL.revokeObjectURL(src));
    return h("img", { src, alt });
  });
}

/** A worker wrote the page, so it runs in frame.html's sandbox. The frame takes the page's height. */
function framedPage(job, name, title, signal) {
  return loaded(job, name, signal, async (blob) => {
    // Its warnings and its reasons are paragraphs, or the items of lists.
    const html = (await blob.text()).replace(/<(?:li|p|strong)\b[^<]+/g, withoutCommands);
    const sandbox = "allow-scripts allow-downloads";
    const frame = h("iframe", { src: "static/frame.html", sandbox, title });
    const fit = ({ source, data }) => {
      if (source === frame.contentWindow) frame.style.height = `${Number(data) + 1}px`;
    };
    frame.addEventListener("load", () => frame.contentWindow.postMessage(html, "*"), {
      once: true,
    });
    window.addEventListener("message", fit, { signal });
    return frame;
  });
}

/** A card with one of the job's pages. Unless it is `open`, the page is fetched on request. */
export function pageCard(job, name, { title, hint, open = true }, signal) {
  const place = h("div");
  const show = () => {
    opener.remove();
    fill(place, framedPage(job, name, title, signal));
  };
  const opener = button("Show", show, { "aria-description": title });
  const tools = [opener, saveButton(job, name, "Save the page")];
  const element = card("framed", title, { hint, tools }, place);
  if (open) show();
  return element;
}
