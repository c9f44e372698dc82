// Sends a job to the server, and says what becomes of the files that go with it.

import { fill, h } from "../dom.js";
import { count, duration } from "../format.js";
import { get, send } from "../server.js";
import { megabytes, uploadOf } from "../uploading.js";
import { notice } from "../widgets.js";

const DAY_SECONDS = 86_400;

/** The server's limits on an upload, and the days for which each project keeps one. */
export async function uploadRules() {
  const [{ limits }, { items }] = await Promise.all([get("/catalog"), get("/projects")]);
  return { limits, keepDays: Object.fromEntries(items.map((it) => [it.name, it.keep_days])) };
}

export function retentionNotice({ keepDays }, project) {
  const days = keepDays[project];
  const time = days < 1 ? duration(days * DAY_SECONDS) : count(days, "day");
  return notice(
    "info",
    "Patient data.",
    "Names, IDs and other identifying attributes are removed before anything is stored. ",
    `Project “${project}” deletes the scans, doses and results ${time} after the upload. `,
    "The studies of any fits, with the organs' shapes, stay until they are deleted.",
  );
}

/**
 * Gives `submit(job)` for one form, and a `status` element that says how far it is. A job has an
 * `operation` and `options`, and may have a `name`, a `project`, and either `uploadOf` or its
 * `chosen` and further `files` with the `limits` on them. Once it is stored, its page is opened,
 * with `query` in the address.
 */
export function submitter({ signal, memory }, query = "") {
  const status = h("div", { role: "status" });
  const say = (text) => fill(status, text && notice("info", null, text));
  const secret = crypto.getRandomValues(new Uint32Array(4)).join("-");
  const attempts = [];

  /** A second try after a lost answer must not start a second job, but a changed form must. */
  function keyOf(fields, entries) {
    const files = entries.map(([path, file]) => [path, file.size, file.lastModified]);
    const attempt = JSON.stringify([fields, files]);
    if (!attempts.includes(attempt)) attempts.push(attempt);
    return `${secret}-${attempts.indexOf(attempt)}`;
  }

  async function submit({ options, uploadOf: earlier, chosen = [], files = [], limits, ...rest }) {
    const fields = { ...rest, options: JSON.stringify(options), upload_of: earlier };
    const body = new FormData();
    for (const [name, value] of Object.entries(fields)) if (value) body.append(name, value);
    try {
      if (chosen.length || files.length) {
        say("Packing the files.");
        const zip = await uploadOf(chosen, files, limits);
        body.append("file", zip, "upload.zip");
        say(`Sending ${megabytes(zip.size)}, and removing what identifies a patient.`);
      }
      const headers = { "Idempotency-Key": keyOf(fields, [...chosen, ...files]) };
      const job = await send("POST", "/jobs", body, headers);
      // Only this answer has a cohort's codes, and says how many files were left out.
      memory.submittedJobs = { ...memory.submittedJobs, [job.id]: job };
      if (!signal.aborted) location.hash = `#/jobs/${job.id}${query}`;
    } finally {
      say(null);
    }
  }
  return { status, submit };
}
