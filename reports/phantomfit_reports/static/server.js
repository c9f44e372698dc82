// The REST API, and whether the server can be reached.

import { saveFile } from "./dom.js";
import { currentToken } from "./session.js";
import { withoutCommands } from "./wording.js";

const RETRY_MS = 2000;
const POLL_TIMEOUT_MS = 20_000;

/**
 * Emits "lost" and "found" as polls fail and succeed, and "refused" when the token stops working.
 * "found" carries what is wrong with the service, or null. "roles" says that the token's roles may
 * have changed.
 */
export const connection = new EventTarget();

let clockOffset = 0;
let trouble = null;
let rolesTag = null;

export class ServerError extends Error {
  /** `status` is 0 where no answer came. A `passing` error is worth another try. */
  constructor(status, message) {
    super(message);
    this.status = status;
    this.passing = [0, 429, 502, 503, 504].includes(status);
  }
}

/** The server's time, in seconds since 1970. */
export function serverTime() {
  return Date.now() / 1000 + clockOffset;
}

/** `read(response)` gives the result. `secret` tries a token other than the stored one. */
async function exchange(path, { secret = currentToken(), headers, ...options }, read) {
  if (secret === null) throw new ServerError(401, "you have signed out");
  let response;
  try {
    // Relative, so that a proxy may serve all of this under a prefix. Nothing is left in the cache.
    response = await fetch(`v1${path}`, {
      cache: "no-store",
      headers: { Authorization: `Bearer ${secret.replace(/[^!-~]/g, "?")}`, ...headers },
      ...options,
    });
    clockOffset = (Date.parse(response.headers.get("Date")) - Date.now()) / 1000 + 0.5 || 0;
    trouble = response.headers.get("X-Phantomfit-Trouble");
    if (secret === currentToken()) noteRoles(response);
    if (response.ok || response.status === 304) return await read(response);
  } catch {
    throw new ServerError(0, "the server does not answer");
  }
  const problem = await response.json().catch(() => ({}));
  if (response.status === 401 && secret === currentToken())
    connection.dispatchEvent(new Event("refused"));
  throw new ServerError(
    response.status,
    withoutCommands(problem.detail ?? `the server answered ${response.status}`),
  );
}

/** The answers to polls carry a tag of the token's roles. A refusal also hints at a change. */
function noteRoles(response) {
  const earlier = rolesTag;
  rolesTag = response.headers.get("X-Phantomfit-Roles") ?? earlier;
  if (response.status === 403 || (earlier !== null && rolesTag !== earlier))
    connection.dispatchEvent(new Event("roles"));
}

const json = (response) => (response.status === 204 ? null : response.json());

export function get(path, options = {}) {
  return exchange(path, options, json);
}

export function send(method, path, body, headers = {}) {
  if (body && !(body instanceof FormData)) {
    [body, headers] = [JSON.stringify(body), { "Content-Type": "application/json", ...headers }];
  }
  return exchange(path, { method, body, headers }, json);
}

export function getBlob(path) {
  return exchange(path, {}, (response) => response.blob());
}

export async function download(path, name) {
  saveFile(await getBlob(path), name);
}

/** A function that fetches `path`, and transfers only headers while that is unchanged. */
export function watcher(path) {
  let [tag, value] = [null, null];
  const read = async (response) => {
    if (response.status !== 304)
      [value, tag] = [await response.json(), response.headers.get("ETag")];
    return value;
  };
  return () => {
    const headers = tag ? { "If-None-Match": tag } : {};
    return exchange(path, { headers, signal: AbortSignal.timeout(POLL_TIMEOUT_MS) }, read);
  };
}

/** Runs `task` until the server is there to answer it. Throws once `signal` is aborted. */
export async function persist(signal, task) {
  for (;;) {
    signal.throwIfAborted();
    try {
      const result = await task();
      signal.throwIfAborted();
      connection.dispatchEvent(new CustomEvent("found", { detail: trouble }));
      return result;
    } catch (error) {
      signal.throwIfAborted();
      if (!error.passing) throw error;
      connection.dispatchEvent(new CustomEvent("lost", { detail: error.message }));
      await pause(RETRY_MS);
    }
  }
}

/** Repeats `task` while the page is shown. It returns the milliseconds to its next run, or null. */
export async function poll(signal, task) {
  for (;;) {
    const delay = await persist(signal, task);
    if (delay === null) return;
    await pause(delay);
    while (document.hidden && !signal.aborted) await pause(500);
  }
}

function pause(milliseconds) {
  return new Promise((resume) => setTimeout(resume, milliseconds));
}
