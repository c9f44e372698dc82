import { fill, h } from "../dom.js";
import { fixed, moment } from "../format.js";
import { get, persist, send } from "../server.js";
import { dropZone, uploadOf } from "../uploading.js";
import { card, empty, field, form, notice, pageHead, submitButton, table } from "../widgets.js";

export async function casesPage({ signal, rights, memory, show }) {
  const [{ items }, catalog] = await persist(signal, () =>
    Promise.all([get("/cases"), get("/catalog")]),
  );
  const organs = new Set(items.flatMap((it) => Object.keys(it.initial_dice)));
  const dice = (organ) => ({
    title: [...new Set(items.map((it) => it.organ_titles[organ]).filter(Boolean))].join(" or "),
    cell: (it) => fixed(it.initial_dice[organ], 3),
    kind: "figure",
  });
  const name = (it) => [
    h("a.name", { href: `#/cases/${it.id}` }, it.name || `Case ${it.id}`),
    h("small", {}, `Case ${it.id}${rights.where(it)} · ${moment(it.created_at)}`),
  ];
  const columns = [{ title: "Case", cell: name }, ...[...organs].map(dice)];
  const none = empty(
    "No cases yet",
    "A case holds one patient's organs before and after the applicator was placed.",
  );
  const list = h(
    "section.card.flush",
    { "aria-label": "Cases" },
    items.length ? table(columns, items) : none,
  );
  const { writable } = rights;
  const open = (stored) => {
    if (signal.aborted) return;
    memory.uploadedCase = stored;
    location.hash = `#/cases/${stored.id}`;
  };
  const upload = writable.length > 0 && uploadCard(catalog.limits, writable, open);
  const head = pageHead(
    "Cases",
    "Open a case to see it, and to start a study of it. The figures are Dice before fitting.",
  );
  show("Cases", head, h(upload ? "div.columns.with-form" : "div", {}, list, upload));
}

function uploadCard(limits, projects, open) {
  const zone = dropZone("the case", "A planning system's export, or case.toml with its files");
  const status = h("div", { role: "status" });
  const option = (name) => h("option", {}, name);
  const fields = [
    zone.element,
    field(
      "Name",
      h("input", { name: "name", maxlength: 200, autocomplete: "off" }),
      "Optional. Do not use the patient's name.",
    ),
    projects.length > 1 && field("Project", h("select", { name: "project" }, projects.map(option))),
    status,
  ];
  async function submit(values) {
    if (!zone.chosen().length) throw new Error("choose a zip or a folder first");
    const body = new FormData();
    body.append("file", await uploadOf(zone.chosen(), [], limits), "case.zip");
    if (values.name.trim()) body.append("name", values.name.trim());
    if (values.project) body.append("project", values.project);
    fill(status, notice("info", null, "Reading and meshing the case. This can take a minute."));
    try {
      open(await send("POST", "/cases", body));
    } finally {
      fill(status);
    }
  }
  const hint = "Only geometry is stored: no names, dates or files.";
  return card("upload", "Upload a case", { hint }, form(fields, submitButton("Upload"), submit));
}
