// The report: the dashboard's study page, reading the API's answers from the file itself.

import { h } from "./dom.js";
import { moment } from "./format.js";
import { StudyModel } from "./study/model.js";
import { studyView } from "./study/view.js";
import { brand, footer } from "./widgets.js";

const packed = Uint8Array.from(atob(document.getElementById("data").textContent), (it) =>
  it.charCodeAt(0),
);
const unpacked = new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"));
const data = await new Response(unpacked).json();
const { study, before, trials, written_at: written, answers, provenance } = data;

const source = {
  now: () => written,
  get: async (path) => {
    if (path in answers) return answers[path];
    throw new Error("this report leaves it out: phantomfit serve shows every trial in full");
  },
};

function provenanceCard({ version, seed, settings, inputs }) {
  const chosen = Object.entries(settings).map(([name, it]) => `${name} = ${JSON.stringify(it)}`);
  const lines = [
    `Made by phantomfit ${version}, with seed ${seed}.`,
    `Settings: ${chosen.join("; ")}.`,
    ...Object.entries(inputs).map(([role, { sha256 }]) => `${role}: SHA-256 ${sha256}`),
  ];
  const paragraphs = lines.map((line) => h("p.hint", {}, line));
  return h("section.card", {}, h("h2", {}, "Provenance"), paragraphs);
}

const model = new StudyModel(study, before);
model.update(study, trials);
const bar = [h("span.brand", {}, brand()), h("span.caller", {}, `Report of ${moment(written)}`)];
document.body.replaceChildren(
  h("header.masthead", {}, h("div.within", {}, bar)),
  h("main.within", {}, studyView(model, source), provenanceCard(provenance)),
  footer(),
);
