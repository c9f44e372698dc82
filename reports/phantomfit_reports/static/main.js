// The dashboard: its frame, and which page the address after # stands for.

import { fill, h } from "./dom.js";
import { sentence } from "./format.js";
import { forgetOrgans } from "./organs.js";
import { casePage } from "./pages/case.js";
import { casesPage } from "./pages/cases.js";
import { jobPage } from "./pages/job.js";
import { jobsPage } from "./pages/jobs.js";
import { newJobPage } from "./pages/new-job.js";
import { projectsPage } from "./pages/projects.js";
import { signInPage } from "./pages/sign-in.js";
import { studiesPage } from "./pages/studies.js";
import { studyPage } from "./pages/study.js";
import { workersPage } from "./pages/workers.js";
import { rightsOf } from "./rights.js";
import { keepPlace } from "./scrolling.js";
import { ServerError, connection, get, persist } from "./server.js";
import {
  currentToken,
  endAllSessions,
  endSession,
  restoreSession,
  signedOutElsewhere,
  startSession,
} from "./session.js";
import { brand, button, empty, footer, notice, pill, toast } from "./widgets.js";

const HOME = "#/studies";
const REFUSED = "Your token is unknown, has expired or has been revoked. Sign in with another.";
const SECTIONS = {
  studies: "Studies",
  cases: "Cases",
  jobs: "Jobs",
  workers: "Workers",
  projects: "Projects",
};
const PAGES = new Map([
  ["studies", studiesPage],
  ["studies/ID", studyPage],
  ["cases", casesPage],
  ["cases/ID", casePage],
  ["jobs", jobsPage],
  ["jobs/new", newJobPage],
  ["jobs/ID", jobPage],
  ["workers", workersPage],
  ["projects", projectsPage],
]);

const bar = h("div.within");
const outage = h("div.outage", { role: "alert" });
const main = h("main.within", { tabindex: -1 });
document.body.replaceChildren(h("header.masthead", {}, bar), outage, main, footer());

let visit = new AbortController();
let caller = null;
/** What the pages remember from one visit to the next, for as long as one token is in use. */
let memory = {};

function leave() {
  visit.abort();
  visit = new AbortController();
  for (const leftover of document.querySelectorAll("dialog, .toast")) leftover.remove();
  fill(outage);
  forgetOrgans();
}

function show(title, ...content) {
  document.title = `${title} · phantomfit`;
  main.replaceChildren(...content);
  keepPlace(visit.signal);
  (main.querySelector("[autofocus]") ?? main).focus({ preventScroll: true });
}

function showBar(section) {
  const link = ([name, text]) =>
    h("a", { href: `#/${name}`, "aria-current": name === section && "page" }, text);
  fill(
    bar,
    h("a.brand", { href: HOME }, brand()),
    caller && [
      h("nav", { "aria-label": "Sections" }, Object.entries(SECTIONS).map(link)),
      h("span.caller", {}, `Token: ${caller.name}`),
      caller.scope !== "write" && pill("paused", "Read-only"),
      button("Sign out", signOut, { kind: "quiet" }),
    ],
  );
}

function showSignIn(reason) {
  leave();
  [caller, memory] = [null, {}];
  showBar();
  show("Sign in", signInPage(reason, navigate));
}

/** The next person at this computer starts from the list, and not from the page that was open. */
function forgetAddress() {
  history.replaceState(null, "", HOME);
}

function signOut() {
  endAllSessions();
  forgetAddress();
  showSignIn();
}

function followOtherTabs() {
  if (!signedOutElsewhere()) return;
  endSession();
  forgetAddress();
  showSignIn("You signed out in another tab.");
}

/** Goes on with the kept token, if that is another one. */
function dropRefusedToken() {
  endSession();
  restoreSession();
  if (currentToken() === null) return showSignIn(REFUSED);
  [caller, memory] = [null, {}];
  navigate("This tab's token no longer works, so it now uses the one kept on this computer.");
}

/** A link's token is tried first, so that an old link cannot replace a token that works. */
async function signInByLink(secret) {
  forgetAddress();
  leave();
  const { signal } = visit;
  try {
    await persist(signal, () => get("/me", { secret }));
  } catch (error) {
    if (signal.aborted) return;
    const reason = `The link does not sign you in: ${error.message}.`;
    return currentToken() === null ? showSignIn(reason) : navigate(reason);
  }
  startSession(secret, true);
  [caller, memory] = [null, {}];
  navigate();
}

/** Draws the page anew if the token's roles are no longer those that it was drawn for. */
async function checkRoles() {
  const drawnFor = caller;
  const now = drawnFor && (await get("/me").catch(() => null));
  if (!now || caller !== drawnFor) return;
  if (JSON.stringify(now.projects) !== JSON.stringify(drawnFor.projects))
    navigate("Your role has changed. The page now offers what the new one allows.");
}

/** Shows the page that the address names, with a `message` over it if there is one. */
async function navigate(message) {
  const linked = location.hash.match(/^#token=(.+)/);
  if (linked) return signInByLink(linked[1]);
  followOtherTabs();
  if (currentToken() === null) restoreSession();
  if (currentToken() === null) return showSignIn();
  leave();
  const { signal } = visit;
  const [path, query] = location.hash.replace(/^#\/?/, "").split("?");
  const [section, id] = (path || "studies").split("/");
  showBar(section);
  main.replaceChildren(h("p.loading", { role: "status" }, "Loading…"));
  if (message) toast(message);
  const reload = () => navigate();
  try {
    caller = await persist(signal, () => get("/me"));
    showBar(section);
    const page = PAGES.get(
      id ? `${section}/${/^\d+$/.test(id) ? "ID" : id.toLowerCase()}` : section,
    );
    if (!page) throw new ServerError(404, "there is no such page");
    // A page runs until it is left, which aborts the signal.
    const rights = rightsOf(caller);
    await page({ id, query: new URLSearchParams(query), signal, rights, memory, show, reload });
  } catch (error) {
    if (signal.aborted) return;
    const title = error.status === 404 ? "Not found" : "Something went wrong";
    const back = h("a.button", { href: HOME }, "Go to the studies");
    const again = error.status !== 404 && button("Try again", reload);
    leave();
    show(title, h("section.card", {}, empty(title, sentence(error.message), again, back)));
    if (!(error instanceof ServerError)) throw error;
  }
}

connection.addEventListener("refused", dropRefusedToken);
connection.addEventListener("roles", checkRoles);
connection.addEventListener("lost", ({ detail }) => {
  const advice = "What you see may be out of date. This page reconnects by itself.";
  fill(outage, notice("warning", "Connection lost.", `${sentence(detail)} ${advice}`));
});
connection.addEventListener("found", ({ detail }) => {
  const advice = "Tell whoever runs this server. Finished results are kept.";
  const words =
    detail && notice("error", "The service is in trouble.", `${sentence(detail)} ${advice}`);
  // A screen reader would read the alert out again at each poll.
  if (outage.textContent !== (words?.textContent ?? "")) fill(outage, words);
});
window.addEventListener("hashchange", () => navigate());
window.addEventListener("storage", followOtherTabs);
// A page that Back wakes from the browser's cache has missed the storage event.
window.addEventListener("pageshow", followOtherTabs);
// Some pages do not poll, and so would not hear of new roles.
window.addEventListener("focus", checkRoles);
if (restoreSession() && !location.hash.startsWith("#token=")) forgetAddress();
navigate();
