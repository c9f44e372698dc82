// The server words its advice for a terminal too. This rewords it for somebody at a browser.

// The fields that set the options which a job's messages name.
const FIELDS = {
  align: "Rigid alignment",
  budget: "Budget",
  chance: "Chance that each aim must hold with",
  contour_sd_mm: "Error of a contour",
  delivery: "Delivery",
  external: "Uniform external beam",
  fractions: "Fractions",
  planned_fractions: "Fractions in the whole course",
  prescription: "Prescription",
  reference: "Reference scan",
  same_patient: "Accept differing patient IDs",
  seconds: "Search time",
  source_tables: "The source's tables",
  tets: "Mesh elements",
};

const REWORDINGS = [
  [/`(\w+)(?:=([^`]+))?`/g, asField],
  [/The reason is in each one.{1,5}s error\.txt[^.]*/g, "Patients, below, says why"],
  [/\(`refined=true`\)/g, "(press “Refined” on the study's page)"],
  [/set delivered = false/g, "mark it as not delivered"],
  [
    /Confirm a draft of the course first\./g,
    "Press “Correct and run again” on its page to decide.",
  ],
  [/Look at `phantomfit case check`/g, "Look at the contours under Anatomy"],
  [/ \(`phantomfit [^`]*`\)/g, ""],
  // A last clause that names a command, such as ", or run `phantomfit study resimulate 1 2`".
  [/(, or|[:;]) (run |see )?`phantomfit [^`]*`[^.]*/g, ""],
];

export function withoutCommands(text) {
  return REWORDINGS.reduce((result, [from, to]) => result.replace(from, to), text);
}

function asField(text, option, value) {
  if (!Object.hasOwn(FIELDS, option)) return text;
  return `${value && value !== "true" ? `${value} as ` : ""}“${FIELDS[option]}”`;
}
