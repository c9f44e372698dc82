// The server words its advice for a terminal too. This rewords it for somebody at a browser.

const REWORDINGS = [
  [/Look at `phantomfit case check`/g, "Look at the contours under Anatomy"],
  [/ \(`phantomfit [^`]*`\)/g, ""],
  // A last clause that names a command, such as ", or run `phantomfit study resimulate 1 2`".
  [/(, or|[:;]) (run |see )?`phantomfit [^`]*`[^.]*/g, ""],
];

export function withoutCommands(text) {
  return REWORDINGS.reduce((result, [from, to]) => result.replace(from, to), text);
}
