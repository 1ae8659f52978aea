// Every page is built here, from text nodes and attributes. No string is ever parsed as HTML.

const SVG = "http://www.w3.org/2000/svg";

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (name.startsWith("on")) element[name] = value;
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...nodes(children));
  return element;
}

function nodes(children) {
  const present = children.flat(Infinity).filter((child) => child != null && child !== false && child !== "");
  return present.map((child) => (child instanceof Node ? child : document.createTextNode(String(child))));
}

/** `h("td.number", {title: "…"}, children…)` */
export function h(selector, attributes, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = fill(document.createElement(tag), attributes, children);
  if (classes.length) element.classList.add(...classes);
  return element;
}

export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS(SVG, tag), attributes, children);
}

const keyOf = (node) => node.dataset?.key;

/** Brings the element with this key to `place`. The one that has the focus is never moved, as that would end the focus. */
function arrange(parent, place, wanted) {
  const rest = [...parent.childNodes].slice(place);
  const found = rest.findIndex((node) => keyOf(node) === keyOf(wanted));
  if (found === 0) return;
  if (rest[found]?.contains(document.activeElement)) rest[found].after(...rest.slice(0, found));
  else parent.insertBefore(rest[found] ?? wanted.cloneNode(), rest[0] ?? null);
}

/**
 * Makes `parent` hold these children by changing only what differs, so that focus and selected text survive.
 * An element with `data-key` stays with its key, so a row that has the focus never becomes another row.
 */
export function show(parent, ...children) {
  const wanted = nodes(children);
  wanted.forEach((node, place) => {
    if (keyOf(node)) arrange(parent, place, node);
    const present = parent.childNodes[place];
    if (!present) parent.append(node);
    else if (present.nodeName !== node.nodeName) present.replaceWith(node);
    else if (node instanceof Element) mend(present, node);
    else if (present.data !== node.data) present.data = node.data;
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function mend(present, wanted) {
  for (const name of present.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) present.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (present.getAttribute(name) !== value) present.setAttribute(name, value);
  }
  for (const name of ["onclick", "oninput", "onchange"]) present[name] = wanted[name];
  if (wanted.type === "checkbox") present.checked = wanted.checked;
  show(present, [...wanted.childNodes]);
}
