// The form controls of commissioning.

import { Rejection, sentence } from "../../api.js";
import { h } from "../../dom.js";
import { capital } from "../../format.js";
import { choice, note } from "../../widgets.js";
import { save } from "./jobs.js";

/** A refusal may start with a file's name, so only a whole word gets a capital. */
export const inWords = (text) => sentence(/^[a-z]+:? /.test(text) ? capital(text) : text);
export const causeOf = (error) => (error instanceof Rejection ? inWords(error.message) : "The gateway did not answer.");

/** A text box that keeps `owner[key]` up to date. */
export function textBox(owner, key, attributes) {
  const oninput = (event) => save((owner[key] = event.target.value.trim()));
  return h("input", { value: owner[key], autocomplete: "off", autocapitalize: "none", spellcheck: "false", oninput, ...attributes });
}

export function checkBox(checked, changed, attributes) {
  return h("input", { type: "checkbox", checked: Boolean(checked), onclick: (event) => save(changed(event.target.checked)), ...attributes });
}

export const field = (label, control, hint) => h("div.field", null, h("label", null, label, control), note(hint));

/** Null if no profile is for the protocol. */
export function profileField(profiles, protocol, chosen, changed) {
  const fitting = profiles.filter((profile) => profile.protocol === protocol);
  const options = fitting.map(({ name, description }) => [name, description ? `${name}: ${description}` : name]);
  if (chosen && !fitting.some(({ name }) => name === chosen)) options.push([chosen, chosen]);
  const select = choice("Profile", [["", "None"], ...options], chosen ?? "", (name) => save(changed(name)));
  return options.length ? field("Profile", select, "The tags and logs that like devices share.") : null;
}
