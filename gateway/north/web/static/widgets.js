// Pieces that several pages have.

import { query } from "./api.js";
import { h } from "./dom.js";
import { count } from "./format.js";

export const PAGE_SIZE = 100;
/** For a table that shares its page with another long one. */
export const HALF_PAGE = 50;

export const href = (page, parameters = {}) => `#/${page}${query(parameters)}`;
export const link = (text, page, parameters) => h("a", { href: href(page, parameters) }, text);

/** Keeps a page's choices in the address, for a bookmark, without starting the page again. */
export const remember = (page, parameters) => history.replaceState(null, "", href(page, parameters));

/** `kind` is normal, idle, warn or bad. */
export const state = (kind, word) => h(`span.state.${kind}`, null, word);
export const note = (text) => text && h("div.note", null, text);
export const empty = (title, advice) => h("div.empty", null, h("strong", null, title), advice);
export const problemLine = () => h("p.problem", { role: "status" });

export function button(text, onclick, attributes = {}) {
  return h("button", { type: "button", onclick, ...attributes }, text);
}

export function download(subject, parameters) {
  return h("a.button", { href: `api/history/${subject}.csv${query(parameters)}`, download: true }, "Export CSV");
}

/** A column is `[heading, classes, cell(row)]`. `marks(row)` gives a row's attributes, and `key(row)` what identifies it. */
export function table(columns, rows, { cards = false, marks = () => null, key } = {}) {
  const headings = columns.map(([heading, classes]) => h("th", { class: classes, scope: "col" }, heading));
  const cells = (row) => columns.map(([, classes, cell]) => h("td", { class: classes }, cell(row)));
  const body = h("tbody", null, rows.map((row) => h("tr", { ...marks(row), "data-key": key && JSON.stringify(key(row)) }, cells(row))));
  return h("div.scroll", null, h("table", { class: cards && "cards" }, h("thead", null, h("tr", null, headings)), body));
}

export function pager(offset, total, go, size = PAGE_SIZE) {
  if (total <= size && !offset) return null;
  const end = Math.min(total, offset + size);
  return h(
    "div.bar.pager",
    null,
    h("span.lead", null, `${count(Math.min(total, offset + 1))}–${count(end)} of ${count(total)}`),
    button("Previous", () => go(Math.max(0, Math.min(offset, total) - size)), { disabled: !offset }),
    button("Next", () => go(end), { disabled: end >= total }),
  );
}

export function searchBox(placeholder, value, changed) {
  const input = h("input", { type: "search", placeholder, "aria-label": placeholder, value, maxlength: 200 });
  let timer;
  input.oninput = () => {
    clearTimeout(timer);
    timer = setTimeout(() => input.isConnected && changed(input.value), 150);
  };
  return input;
}

/** `options` are `[value, text]`. */
export function choice(label, options, chosen, changed) {
  const items = options.map(([value, text]) => h("option", { value, selected: value === chosen }, text));
  return h("select", { "aria-label": label, onchange: (event) => changed?.(event.target.value) }, items);
}

/** Resolves once the dialog that it opens has closed. `build(close)` gives its content. */
export function dialog(label, build) {
  const box = h("dialog", { "aria-label": label });
  box.append(build(() => box.close()));
  document.body.append(box);
  box.showModal();
  return new Promise((resolve) => {
    box.onclose = () => resolve(box.remove());
  });
}

/** Stays above the page, whichever is open, until it is dismissed. */
export function notice(title, ...content) {
  const box = h("div.panel.notice", null, h("div", null, h("strong", null, title), content), button("Dismiss", () => box.remove()));
  document.getElementById("notices").append(box);
}

export function facts(pairs) {
  const given = pairs.filter(([, text]) => text != null && text !== "" && text !== false);
  return h("dl.facts", null, given.map(([term, text]) => [h("dt", null, term), h("dd", null, text)]));
}
