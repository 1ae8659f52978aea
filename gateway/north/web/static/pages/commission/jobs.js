// What an engineer has chosen and not yet applied. It outlasts a refusal, a new sign-in and a reload of the page.

import { query } from "../../api.js";
import { h } from "../../dom.js";
import { plural } from "../../format.js";
import { session } from "../../session.js";
import { link } from "../../widgets.js";

const SAVE_DELAY = 300;
/** By user, and then by subject. */
const stores = new Map();
let timer;

// Maps, because a key may be a device's own text, such as "__proto__".
const packed = (key, value) => (value instanceof Map ? { pairs: [...value] } : value);
const unpacked = (key, value) => (value?.pairs ? new Map(value.pairs) : value);

export function jobs() {
  const key = `commission/${session.status.site}/${session.status.user.name}`;
  if (!stores.has(key)) stores.set(key, JSON.parse(sessionStorage.getItem(key), unpacked) ?? new Map());
  return stores.get(key);
}

function store() {
  for (const [key, each] of stores) {
    try {
      sessionStorage.setItem(key, JSON.stringify(each, packed));
    } catch {
      sessionStorage.removeItem(key); // It is too large. It stays in memory, and no older copy must come back.
    }
  }
}

export function save() {
  clearTimeout(timer);
  timer = setTimeout(store, SAVE_DELAY);
}

addEventListener("pagehide", store);

/** A job's subject is a new line on a `port`, new devices on a `line`, or new tags of a `device`. */
export const subjectOf = ({ port, line, device }) => (device ? { device } : line ? { line } : { port });

export function jobFor(subject) {
  const key = query(subject);
  if (!jobs().has(key)) jobs().set(key, { subject, options: {}, devices: new Map(), effects: [] });
  return jobs().get(key);
}

export function forget(subject) {
  jobs().delete(query(subject));
  save();
}

/** `id` is that of a found device, or else the name of one in the site file. */
export function deviceIn(job, id, name = id) {
  if (!job.devices.has(id)) job.devices.set(id, { name, wanted: true, ticks: new Map() });
  return job.devices.get(id);
}

export const hasChoices = (device) => device.ticks.size > 0 || Boolean(device.sheet || device.profile);

export function choicesInWords({ ticks, sheet, profile }) {
  const tags = sheet ? `sheet ${sheet.name}` : ticks.size > 0 && plural(ticks.size, "point");
  return [profile && `profile ${profile}`, tags].filter(Boolean).join(" and ");
}

export function titleOf({ port, line, device }) {
  if (device) return `Tags of ${device}`;
  return line ? `Devices on ${line}` : port ? `New line on ${port}` : "New line";
}

/** The heading, with a link to each level above. `last` is left out on the job's first page. */
export function trail(subject, last) {
  const job = subject && [" / ", last ? link(titleOf(subject), "commission", subject) : titleOf(subject)];
  return h("h1", null, link("Commission", "commission"), job, last && ` / ${last}`);
}

const given = (keys) => Object.fromEntries(Object.entries(keys).filter(([, value]) => value != null && value !== "" && value !== false));

function tagsOf({ ticks, sheet }) {
  if (sheet || !ticks.size) return null;
  return [...ticks].map(([source, { name, offered, type, unit, scale, writable, description }]) => {
    const factor = scale && Number.isFinite(Number(scale)) ? Number(scale) : scale;
    // A scaled whole number is no longer an int.
    return { name: name || offered, source, ...given({ type: !scale && type, unit, scale: factor, writable, description }) };
  });
}

function deviceKeys(device, lineProtocol) {
  const protocol = lineProtocol && device.protocol !== lineProtocol && device.protocol;
  return { name: device.name, ...given({ protocol }), ...device.keys, ...given({ profile: device.profile, tags: tagsOf(device) }) };
}

/** The job as the changes that `site/preview` and `site/apply` take. */
export function changesOf(job) {
  const { port, line, device } = job.subject;
  const devices = job.lineKeys?.mode === "listen" ? [] : [...job.devices.values()].filter((each) => each.wanted);
  const sheets = devices.filter((each) => each.sheet).map((each) => ({ op: "set-sheet", device: each.name, ...given(each.sheet) }));
  const listed = devices.map((each) => deviceKeys(each, job.lineKeys?.protocol));
  if (device) return [...devices.filter(tagsOf).map((each) => ({ op: "add-tags", device, tags: tagsOf(each) })), ...sheets];
  if (line && job.profile !== undefined) return [{ op: "change-line", line, keys: { profile: job.profile || null } }];
  if (line) return listed.length ? [{ op: "add-devices", line, devices: listed }, ...sheets] : [];
  if (!port || !job.lineKeys) return [];
  return [{ op: "add-line", line: { name: job.name, ...job.lineKeys, ...given({ profile: job.profile, devices: listed.length > 0 && listed }) } }, ...sheets];
}
