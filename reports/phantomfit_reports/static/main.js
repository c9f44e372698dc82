// The dashboard: its frame, and which page the address after # stands for.

import { fill, h } from "./dom.js";
import { sentence } from "./format.js";
import { casePage } from "./pages/case.js";
import { casesPage } from "./pages/cases.js";
import { projectsPage } from "./pages/projects.js";
import { signInPage } from "./pages/sign-in.js";
import { studiesPage } from "./pages/studies.js";
import { studyPage } from "./pages/study.js";
import { workersPage } from "./pages/workers.js";
import { rightsOf } from "./rights.js";
import { ServerError, connection, get, hasToken, persist, setToken } from "./server.js";
import { brand, button, empty, footer, notice, pill } from "./widgets.js";

const SECTIONS = { studies: "Studies", cases: "Cases", workers: "Workers", projects: "Projects" };
const PAGES = new Map([
  ["studies", studiesPage],
  ["studies/ID", studyPage],
  ["cases", casesPage],
  ["cases/ID", casePage],
  ["workers", workersPage],
  ["projects", projectsPage],
]);

const bar = h("div.within");
const outage = h("div.outage", { role: "alert" });
const main = h("main.within", { tabindex: -1 });
document.body.replaceChildren(h("header.masthead", {}, bar), outage, main, footer());

let visit = new AbortController();
let caller = null;

function leave() {
  visit.abort();
  visit = new AbortController();
  for (const leftover of document.querySelectorAll("dialog, .toast")) leftover.remove();
  fill(outage);
}

function show(title, ...content) {
  document.title = `${title} · phantomfit`;
  main.replaceChildren(...content);
  window.scrollTo(0, 0);
  (main.querySelector("[autofocus]") ?? main).focus({ preventScroll: true });
}

function showBar(section) {
  const link = ([name, text]) =>
    h("a", { href: `#/${name}`, "aria-current": name === section && "page" }, text);
  fill(
    bar,
    h("a.brand", { href: "#/studies" }, brand()),
    caller && [
      h("nav", { "aria-label": "Sections" }, Object.entries(SECTIONS).map(link)),
      h("span.caller", {}, `Token: ${caller.name}`),
      caller.scope !== "write" && pill("paused", "Read-only"),
      button("Sign out", () => signOut(), { kind: "quiet" }),
    ],
  );
}

function signOut(reason) {
  leave();
  setToken(null);
  caller = null;
  showBar();
  show("Sign in", signInPage(reason, navigate));
}

async function navigate() {
  const linked = location.hash.match(/^#token=(.+)/);
  if (linked) {
    setToken(linked[1], true);
    caller = null;
    history.replaceState(null, "", "#/studies");
  }
  if (!hasToken()) return signOut();
  leave();
  const { signal } = visit;
  const [path, query] = location.hash.replace(/^#\/?/, "").split("?");
  const [section, id] = (path || "studies").split("/");
  showBar(section);
  main.replaceChildren(h("p.loading", { role: "status" }, "Loading…"));
  try {
    caller ??= await persist(signal, () => get("/me"));
    showBar(section);
    const page = /^\d*$/.test(id ?? "") && PAGES.get(id ? `${section}/ID` : section);
    if (!page) throw new ServerError(404, "there is no such page");
    // A page runs until it is left, which aborts the signal.
    const rights = rightsOf(caller);
    await page({ id, query: new URLSearchParams(query), signal, rights, show, reload: navigate });
  } catch (error) {
    if (signal.aborted) return;
    const title = error.status === 404 ? "Not found" : "Something went wrong";
    const back = h("a.button", { href: "#/studies" }, "Go to the studies");
    const again = error.status !== 404 && button("Try again", navigate);
    leave();
    show(title, h("section.card", {}, empty(title, sentence(error.message), again, back)));
    if (!(error instanceof ServerError)) throw error;
  }
}

connection.addEventListener("refused", () =>
  signOut("Your token is unknown, has expired or has been revoked. Sign in with another."),
);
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
window.addEventListener("hashchange", navigate);
navigate();
