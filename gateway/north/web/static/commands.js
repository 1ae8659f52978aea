// Writes, actions and the reload. Each is asked for, confirmed, sent once, and answered in the same dialog.

import { Rejection, get, post, sentence } from "./api.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { gatewayTime, session, signIn } from "./session.js";
import { button, choice, dialog, facts, notice, problemLine, state } from "./widgets.js";

const COMMAND_LIFETIME = 30_000;
const COMMANDS_AT_ONCE = 4;
const MAX_PAGE = 500;
const SHELVING = [
  ["30 min", { for: "30m" }],
  ["2 h", { for: "2h" }],
  ["8 h", { for: "8h" }],
  ["1 day", { for: "1d" }],
  ["7 days", { for: "7d" }],
  ["Until it clears, at most 1 day", { for: "1d", one_shot: true }],
];
const OUTCOMES = {
  done: ["normal", "The command was carried out."],
  refused: ["warn", "Nothing happened."],
  failed: ["bad", "It was tried, and did not act."],
  unknown: ["bad", "It may have acted. Look before you send it again."],
};

export const outcomeState = (outcome) => state(OUTCOMES[outcome][0], format.capital(outcome));

function obstacle(needsWrites) {
  const { writes, has_users: hasUsers, user } = session.status;
  if (session.lost) return "The gateway cannot be reached.";
  if (needsWrites && !writes) return "This console only reads. To operate from it, set “writes: true” under “web” in the site file.";
  if (!hasUsers) return "This needs an operator, and the site file has no users. Add one, with a hash from “oldwire password”.";
  return user?.role === "viewer" ? `This needs an operator, and ${user.name} is a viewer.` : null;
}

async function mayOperate(needsWrites) {
  if (!obstacle(needsWrites) && !session.status.user) await signIn();
  const why = obstacle(needsWrites);
  if (why) await dialog("Not possible", (close) => h("div.stack", null, h("p", null, why), closeBar(close)));
  return !why && Boolean(session.status.user);
}

// Not "Close", which is what the same dialog may have offered for a breaker.
const closeBar = (close) => h("div.bar", null, button("OK", close, { autofocus: true }));

/** `read()` throws an error message if the text is not of the type. Nothing is guessed: an empty box is not zero. */
function field(name, type, { optional = false, hint } = {}) {
  const booleans = [["", "Choose…"], ["true", "true"], ["false", "false"]];
  const input = type === "bool" ? choice(name, booleans, "") : h("input", { autocomplete: "off", spellcheck: "false" });

  function read() {
    const text = input.value.trim();
    if (!text && optional) return undefined;
    if (type === "string") return input.value;
    if (["bool", null].includes(type) && /^(true|false)$/.test(text)) return text === "true";
    if (type === "bool") throw new Error("Choose true or false.");
    if (!/^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text)) throw new Error("Enter a number, such as 12 or 0.5.");
    if (Math.abs(Number(text)) > Number.MAX_SAFE_INTEGER) throw new Error("A browser cannot send so large a number exactly.");
    return Number(text);
  }

  const label = [name, optional ? " (optional)" : "", hint ? `, ${hint}` : ""];
  return { name, read, element: h("label", null, h("span", null, label), input) };
}

/**
 * Asks for `fields`, or for one of `options` (`[text, values]`), and then for a confirmation. Cancel has the focus there,
 * so that a held or doubled Enter sends nothing.
 */
async function order({ title, about, fields = [], options, summary, verb, send, needsWrites = true }) {
  if (!(await mayOperate(needsWrites))) return;
  await dialog(title, (close) => {
    const content = h("div.stack");
    const step = (...children) => {
      content.replaceChildren(h("h2", null, title), ...children.flat().filter(Boolean));
      content.querySelector("[autofocus]")?.focus();
    };

    function confirm(values) {
      const onclick = async (event) => {
        if (event.detail > 1) return; // the second half of a double click on the button that was here before
        step(h("p.dim", { role: "status" }, "Sent. Waiting for the answer…"));
        const outcome = await send(values);
        if (content.closest("dialog[open]")) step(outcome, closeBar(close));
        else notice(title.replace(/\?$/, ""), outcome);
      };
      const buttons = [button("Cancel", close, { autofocus: true }), button(verb, onclick, { class: "primary" })];
      step(!fields.length && !options && about && h("p.dim", null, about), summary(values), h("div.bar", null, buttons));
    }

    const problem = problemLine();
    function onsubmit(event) {
      event.preventDefault();
      try {
        confirm(Object.fromEntries(fields.map(({ name, read }) => [name, read()])));
      } catch (error) {
        problem.textContent = error.message;
      }
    }

    if (options) {
      const buttons = options.map(([text, values]) => button(text, () => confirm(values)));
      step(about && h("p.dim", null, about), summary({}), h("div.bar", null, button("Cancel", close, { autofocus: true, class: "quiet" }), buttons));
    } else if (fields.length) {
      const buttons = h("div.bar", null, button("Cancel", close), h("button.primary", null, "Review"));
      step(about && h("p.dim", null, about), h("form.stack", { onsubmit }, fields.map((each) => each.element), problem, buttons));
    } else confirm({});
    return content;
  });
}

// A browser sends a POST again by itself if a connection breaks: the id makes the gateway refuse the second. But a
// gateway that cannot write its journal refuses every id, and the operator must still reach the valve.
function envelope() {
  const id = [...crypto.getRandomValues(new Uint32Array(4))].map((part) => part.toString(16)).join("");
  const expires = new Date(gatewayTime() + COMMAND_LIFETIME).toISOString();
  return session.status.journal.fault ? { expires } : { expires, id };
}

async function submit(path, body) {
  let result;
  try {
    result = await post(path, { ...body, ...envelope() });
  } catch (error) {
    const refusal = error instanceof Rejection && { outcome: "refused", reason: error.message, ...error.body };
    result = refusal || { outcome: "unknown", reason: "the gateway did not answer" };
    if (result.cause === "repeat") result.outcome = "unknown"; // The browser sent it twice, and the first may have acted.
  }
  return result;
}

function told(result) {
  return [
    h("p", { role: "status" }, outcomeState(result.outcome), " ", h("span.dim", null, OUTCOMES[result.outcome][1])),
    result.reason && h("p", null, sentence(result.reason)),
    result.values && facts(Object.entries(result.values).map(([name, value]) => [name, format.value(value)])),
  ];
}

const command = async (path, body) => told(await submit(path, body));
const action = (device, name, given) => submit("action", { device, action: name, arguments: given });

/** The values that a write may choose from, as `[value, name]`. A control with no states takes those of its feedback. */
function statesOf(tag) {
  const named = tag.states.length ? tag.states : (tag.feedback_tag?.states ?? []);
  if (tag.type !== "bool") return tag.states;
  return [false, true].map((value) => [value, named.find(([number]) => number === Number(value))?.[1] ?? String(value)]);
}

/** `tag` is as /api/tag gives it. */
export function write(tag) {
  const withUnit = (text, { unit }) => [text, unit].filter(Boolean).join(" ");
  const bounds = [tag.min != null && `at least ${tag.min}`, tag.max != null && `at most ${tag.max}`, tag.unit && `in ${tag.unit}`];
  const shown = tag.feedback_tag ?? tag;
  const last = shown.value == null ? shown.readable && "unknown" : `${withUnit(format.reading(shown), shown)} (${shown.quality})`;
  const states = tag.button ? [] : statesOf(tag).map(([value, name]) => [format.capital(name), { "New value": value, name }]);
  const subject = [["Device", tag.device], ["Tag", tag.tag], [tag.button || states.length ? "Present state" : "Last read", last], ["Tagged out", tag.tag_out?.note]];
  const send = (value) => command("write", { device: tag.device, tag: tag.tag, value });
  if (tag.button) return order({ title: `Press ${tag.tag} on ${tag.device}`, about: tag.description, summary: () => facts(subject), verb: "Confirm press", send: () => send(true) });
  return order({
    title: `Write ${tag.tag} on ${tag.device}`,
    about: tag.description,
    ...(states.length ? { options: states } : { fields: [field("New value", tag.type, { hint: bounds.filter(Boolean).join(", ") })] }),
    summary: ({ "New value": value, name }) =>
      facts([...subject, ["New value", value != null && h("strong", null, name ? format.capital(name) : withUnit(String(value), tag))]]),
    verb: "Confirm write",
    send: ({ "New value": value }) => send(value),
  });
}

export const writeButton = (tag, onclick, attributes) => tag.writable && button(tag.button ? "Press…" : "Write…", onclick, attributes);

export function act(device, { name, description, arguments: wanted }) {
  const stated = (values) => Object.entries(values).map(([argument, value]) => [argument, value?.toString()]);
  return order({
    title: `Run ${name} on ${device}`,
    about: description,
    fields: wanted.map((argument) => field(argument.name, argument.type, argument)),
    summary: (values) => facts([["Device", device], ["Action", name], ...stated(values)]),
    verb: "Confirm action",
    send: async (values) => told(await action(device, name, values)),
  });
}

/** Pauses the line, or resumes it. */
export function pauseLine({ name, paused }) {
  const about = paused ? "The gateway takes the line's port again." : "The gateway lets go of the line's port, and sends nothing to any device on it until the line is resumed.";
  const send = async () => told(await action("_gateway", paused ? "resume-line" : "pause-line", { line: name }));
  return order({ title: `${paused ? "Resume" : "Pause"} the line ${name}?`, summary: () => h("p", null, about), verb: "Confirm", send });
}

/** The times in an alarm's life, as `[what, when, by whom]`. */
export function lifeOf(alarm) {
  const acknowledger = alarm.acknowledged_by ? format.who(alarm.acknowledged_by) : "the device";
  return [
    [alarm.first_seen ? "First seen" : "Raised", alarm.raised_at],
    ["Cleared", alarm.cleared_at],
    ["Acknowledged", alarm.acknowledged_at, acknowledger],
    ["Shelved until", alarm.shelved_until, alarm.shelved_by && format.who(alarm.shelved_by)],
  ].filter(([, time]) => time);
}

function alarmFacts(alarm, ...more) {
  const times = lifeOf(alarm).map(([what, time]) => [what, format.moment(time)]);
  return facts([["Device", alarm.device], ["Alarm", alarm.name], ["Message", alarm.message], ...times, ...more]);
}

export function acknowledge(alarm) {
  const { device, name, occurrence } = alarm;

  async function send() {
    const result = await action(device, "acknowledge", { name, occurrence });
    const standing = result.cause === "expired" && (await get("alarms", { device, limit: MAX_PAGE }).catch(() => null));
    const newer = standing && standing.alarms.find((each) => each.name === name && each.occurrence !== occurrence);
    if (!newer) return told(result);
    return [...told({ ...result, reason: "The alarm was raised again, and this new occurrence is not acknowledged" }), alarmFacts(newer)];
  }

  return order({ title: `Acknowledge ${name} of ${device}?`, summary: () => alarmFacts(alarm), verb: "Confirm", send });
}

/** `waiting` has the number of unacknowledged alarms of each device. */
export function acknowledgeAll(waiting) {
  const devices = Object.keys(waiting);
  const total = Object.values(waiting).reduce((sum, count) => sum + count, 0);

  async function send() {
    const results = [];
    for (let first = 0; first < devices.length; first += COMMANDS_AT_ONCE) {
      const some = devices.slice(first, first + COMMANDS_AT_ONCE);
      results.push(...(await Promise.all(some.map(async (device) => ({ device, ...(await action(device, "acknowledge-all", {})) })))));
    }
    const count = results.reduce((sum, { values }) => sum + (values?.acknowledged ?? 0), 0);
    const undone = results.filter(({ outcome }) => outcome !== "done");
    return [
      h("p", { role: "status" }, !undone.length && [outcomeState("done"), " "], `${format.plural(count, "alarm")} acknowledged.`),
      ...undone.map(({ device, outcome, reason }) => h("p", null, outcomeState(outcome), ` ${device}: ${sentence(reason)}`)),
    ];
  }

  const where = devices.length === 1 ? devices[0] : format.plural(devices.length, "device");
  const summary = () => h("p", null, `${format.plural(total, "alarm")} of ${where}, and any more that are raised there before you confirm. Shelved alarms are left out.`);
  return order({ title: "Acknowledge all alarms?", summary, verb: "Confirm", send });
}

export function shelve(alarm) {
  return order({
    title: `Shelve ${alarm.name} of ${alarm.device}`,
    about: "A shelved alarm is still recorded, but is not listed or counted until its time is over.",
    options: SHELVING.map(([text, given]) => [text, { text, given }]),
    summary: ({ text }) => alarmFacts(alarm, ["Shelve", text && h("strong", null, text)]),
    verb: "Confirm",
    send: async ({ given }) => told(await action(alarm.device, "shelve", { name: alarm.name, ...given })),
  });
}

export function unshelve(alarm) {
  const send = async () => told(await action(alarm.device, "unshelve", { name: alarm.name }));
  return order({ title: `Unshelve ${alarm.name} of ${alarm.device}?`, summary: () => alarmFacts(alarm), verb: "Confirm", send });
}

export function reload() {
  async function send() {
    try {
      const { changes } = await post("reload");
      return [h("p", null, state("normal", "Reloaded")), ...(changes.length ? changes : ["Nothing needed a restart"]).map((change) => h("p", null, sentence(change)))];
    } catch (error) {
      if (!(error instanceof Rejection)) return h("p.problem", null, "The gateway did not answer. Its log tells whether it reloaded.");
      return [h("p", null, state("bad", "Not reloaded"), " The old site file still runs."), h("pre.problem", null, error.message)];
    }
  }

  const summary = () => h("p", null, "Only the lines and northbounds whose settings have changed restart. A bad file changes nothing.");
  return order({ title: "Reload the site file?", summary, verb: "Confirm reload", send, needsWrites: false });
}
