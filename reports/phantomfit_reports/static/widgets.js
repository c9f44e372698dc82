// The parts that pages are put together from.

import { fill, h, svg } from "./dom.js";
import { capital, sentence } from "./format.js";

const ICONS = {
  previous: "M10 3 5 8l5 5",
  next: "m6 3 5 5-5 5",
  pause: "M5.5 3v10M10.5 3v10",
  resume: "M4.5 2.8v10.4L13 8z",
  add: "M8 3v10M3 8h10",
  download: "M8 2v8M4.5 7 8 10.5 11.5 7M3 13.5h10",
  upload: "M8 11V3M4.5 6 8 2.5 11.5 6M3 13.5h10",
  star: "m8 1.8 1.9 4 4.3.6-3.1 3 .7 4.4L8 11.7l-3.8 2.1.7-4.4-3.1-3 4.3-.6z",
  tick: "m2.5 8.5 3.5 3.5 7.5-8",
  close: "m4 4 8 8M12 4l-8 8",
  warning: "M8 2 1.5 13.5h13zM8 6.5v3M8 11.5v.1",
  info: "M8 1.75a6.25 6.25 0 1 0 0 12.5 6.25 6.25 0 0 0 0-12.5M8 7.5V11M8 5v.1",
};

export function icon(name) {
  const shape = svg("path", { d: ICONS[name] });
  return svg("svg", { class: `icon ${name}`, viewBox: "0 0 16 16", "aria-hidden": "true" }, shape);
}

export function brand() {
  const mark = svg(
    "svg",
    { viewBox: "0 0 32 32", "aria-hidden": "true" },
    svg("rect", { width: 32, height: 32, rx: 8, fill: "#111a26" }),
    svg("circle", { cx: 11.5, cy: 19, r: 5.5, fill: "none", stroke: "#56b4e9" }),
    svg("path", { d: "M20 26c4-6 5-14-3-19", fill: "none", stroke: "#f5913e" }),
  );
  return [mark, "phantomfit"];
}

export function footer() {
  return h("footer", {}, "phantomfit is research software, not a medical device.");
}

/** `kind` adds classes. An action that takes time blocks further clicks, and its error is shown. */
export function button(text, action, { kind, symbol, key, ...attributes } = {}) {
  const onclick = ({ currentTarget }) => whileBusy(currentTarget, action, toast);
  return h(
    kind ? `button.${kind}` : "button",
    { type: "button", "data-key": key ?? text, onclick, ...attributes },
    symbol && icon(symbol),
    text,
  );
}

/** Not `disabled`, which would throw the keyboard's focus off the button. */
async function whileBusy(element, action, onError) {
  if (element.ariaBusy === "true" || element.ariaDisabled === "true") return;
  try {
    const pending = action();
    if (!(pending instanceof Promise)) return;
    element.ariaBusy = "true";
    await pending;
  } catch (error) {
    onError(error.message);
  } finally {
    element.removeAttribute("aria-busy");
  }
}

/** A form whose `submit(values, form)` may throw; the message then stands above `buttons`. */
export function form(fields, buttons, submit) {
  const problem = h("div", { role: "alert" });
  const onsubmit = (event) => {
    event.preventDefault();
    fill(problem);
    whileBusy(
      element.querySelector("[type=submit]"),
      () => submit(Object.fromEntries(new FormData(element)), element),
      (message) => fill(problem, notice("error", null, sentence(message))),
    );
  };
  const element = h("form", { onsubmit }, fields, problem, h("div.buttons", {}, buttons));
  return element;
}

export function submitButton(text, kind = "primary") {
  return h(`button.${kind}`, { type: "submit" }, text);
}

export function field(text, input, hint) {
  return h("label.field", {}, h("span", {}, text), input, hint && h("small", {}, hint));
}

export function checkbox(text, attributes) {
  return h("label.check", {}, h("input", { type: "checkbox", ...attributes }), text);
}

/** A modal question. It closes once `submit(values, form)` has succeeded. */
export function ask({ title, body, confirm, kind, dismiss = "Cancel", submit }) {
  const close = () => dialog.close();
  const dialog = h(
    "dialog",
    { "aria-label": title, onclose: () => dialog.remove() },
    h("h2", {}, title),
    form(body, [button(dismiss, close), submitButton(confirm, kind)], async (...given) => {
      await submit(...given);
      close();
    }),
  );
  document.body.append(dialog);
  dialog.showModal();
}

export function toast(message) {
  document.querySelector(".toast")?.remove();
  const dismiss = { kind: "quiet", symbol: "close", "aria-label": "Dismiss" };
  const element = h(
    "div.toast",
    { role: "alert" },
    icon("warning"),
    sentence(message),
    button("", () => element.remove(), dismiss),
  );
  document.body.append(element);
}

/** `kind` is info, warning or error. */
export function notice(kind, title, ...text) {
  const words = h("p", {}, title && [h("strong", {}, title), " "], text);
  return h(`div.notice.${kind}`, {}, icon(kind === "info" ? "info" : "warning"), words);
}

export function card(name, title, { hint, tools } = {}, ...content) {
  return h(
    `section.card.${name}`,
    { "aria-label": title },
    h(
      "header",
      {},
      h("div", {}, h("h2", {}, title), hint && h("p.hint", {}, hint)),
      tools && h("div.tools", {}, tools),
    ),
    content,
  );
}

export function pageHead(title, detail, ...actions) {
  const heading = h("div", {}, h("h1", {}, title), detail && h("p.hint", {}, detail));
  return h("div.page-head", {}, heading, h("div.buttons", {}, actions));
}

export function empty(title, text, ...actions) {
  const buttons = actions.length > 0 && h("div.buttons", {}, actions);
  return h("div.empty", {}, h("h3", {}, title), h("p", {}, text), buttons);
}

export function pill(state, text = capital(state)) {
  return h(`span.pill.${state}`, {}, text);
}

/** Entries are [classes of the sample, text]. */
export function legendItems(entries) {
  return entries.filter(Boolean).map(([kind, text]) => h("li", {}, h(`i.key.${kind}`), text));
}

export function legend(entries = []) {
  return h("ul.legend", {}, legendItems(entries));
}

/** Buttons of which one is pressed. `options` are [value, text]. */
export function segments(name, options, current, choose) {
  const one = ([value, text]) =>
    button(text, () => choose(value), { key: value, "aria-pressed": String(value === current) });
  return h("div.segments", { role: "group", "aria-label": name }, options.map(one));
}

/**
 * Columns are {title, cell(row), kind, sort}. The first cell heads its row. On a phone, a table of
 * three or more columns is stacked: each row is a block, and each cell has its column's title.
 */
export function table(columns, rows, rowAttributes = () => ({})) {
  const head = ({ title, kind, sort }) =>
    h("th", { scope: "col", class: kind, "aria-sort": sort }, title);
  const titles = columns.map(head);
  const line = (row) =>
    columns.map(({ cell, kind }, i) =>
      i
        ? h("td", { class: kind, "data-title": titles[i].textContent }, cell(row))
        : h("th", { class: kind, scope: "row" }, cell(row)),
    );
  const body = rows.map((row) => h("tr", rowAttributes(row), line(row)));
  const parts = [h("thead", {}, h("tr", {}, titles)), h("tbody", {}, body)];
  return h("div.scrolls", {}, h(columns.length > 2 ? "table.stacks" : "table", {}, parts));
}

/** A study's budget, by what became of it. */
export function progressBar(study) {
  const states = ["completed", "infeasible", "failed", "cancelled", "running"];
  const part = (state) =>
    h(`i.${state}`, { style: { width: `${(100 * study[state]) / study.budget}%` } });
  const values = { "aria-valuemax": study.budget, "aria-valuenow": study.evaluations };
  const parts = states.filter((state) => study[state]).map(part);
  return h("div.progress", { role: "progressbar", "aria-label": "Trials", ...values }, parts);
}
