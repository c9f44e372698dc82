// What the token may do in each of its projects. The server decides; this only hides the buttons.

export function rightsOf({ projects }) {
  const writable = Object.keys(projects).filter((name) => projects[name] !== "viewer");
  const several = Object.keys(projects).length > 1;
  return {
    projects: Object.keys(projects),
    writable,
    mayChange: ({ project }) => writable.includes(project),
    mayDelete: ({ project }) => projects[project] === "owner",
    /** To follow the id of a case or a study. */
    where: ({ project }) => (several ? ` · ${project}` : ""),
  };
}
