import { get, poll } from "../api.js";
import { h, show } from "../dom.js";
import * as format from "../format.js";
import { reload } from "../commands.js";
import { session } from "../session.js";
import { HALF_PAGE, button, empty, href, link, note, pager, problemLine, searchBox, state, table } from "../widgets.js";

const reading = (text) => h("span.reading", null, text);
const tally = (counts) => Object.entries(counts).map(([kind, number]) => `${format.count(number)} ${kind.replaceAll("_", " ")}`).join(", ");
const tagTotal = ({ good, uncertain, bad }) => good + uncertain + bad;

const held = (hold) => note([hold.note, `by ${format.who(hold.by)} since ${format.moment(hold.since)}`].filter(Boolean).join(" · "));

export const tagOut = (hold) => hold && h("div", null, state("warn", "Tagged out"), held(hold));

function contact({ online, reason, suspended, scan_stop: stopped }) {
  if (stopped) return [state("warn", "Scan stopped"), held(stopped)];
  if (suspended && online !== false) return [state("idle", "Not polled"), note(suspended)];
  if (online === null) return state("idle", "Waiting");
  return online ? state("normal", "Online") : [state("bad", "Offline"), note(reason)];
}

export const deviceState = (device) => [contact(device), tagOut(device.tag_out)];

/** `counted` is a device or the status. A tag that is not read yet, or not fitted, is no fault. */
export function faults(counted) {
  const [uncertain, bad] = [counted.tags.uncertain, counted.tags.bad - counted.no_fault_tags];
  if (bad) return state("bad", tally(uncertain ? { bad, uncertain } : { bad }));
  return uncertain > 0 && state("warn", tally({ uncertain }));
}

export function lineState(line) {
  if (line.paused) return [state("warn", "Paused"), held(line.paused)];
  if (line.stalled) return [state("bad", "Stalled"), note(line.stalled)];
  if (!line.connected) return [state("bad", "No port"), note(line.reason)];
  if (line.on_backup) return state("warn", "On backup port");
  return state("normal", line.listens ? "Listening" : "Polling");
}

function ports(line) {
  if (line.on_backup) return [line.backup_port, note(`in place of ${line.port}`)];
  return [line.port, note(line.backup_port && `backup: ${line.backup_port}`)];
}

export function errors(line) {
  const recent = line.recent_errors > 0 && state("warn", `${format.count(line.recent_errors)} in the last minute`);
  return Object.keys(line.errors).length ? [recent, note(tally(line.errors))] : h("span.dim.wide", null, "None");
}

const LINES = [
  ["Line", "name", (line) => link(line.name, "monitor", { line: line.name })],
  ["State", "", lineState],
  ["Protocol", "wide dim", (line) => line.protocol],
  ["Port", "wide text dim", ports],
  ["Errors", "text", errors],
  ["Line use", "wide number", ({ use }) => [h("meter", { value: use ?? 0, "aria-hidden": "true" }), h("span.use.reading", null, use == null ? "–" : format.percent(use))]],
];

const DEVICES = [
  ["Device", "name", (device) => [link(device.name, "devices", { device: device.name }), note([device.path, device.description].filter(Boolean).join(" · "))]],
  ["State", "", deviceState],
  ["Line", "wide dim", (device) => device.line],
  ["Tags", "", (device) => faults(device) || h("span.dim.wide", null, `${format.count(device.tags.good)} good`)],
  ["Alarms", "", ({ name, alarms }) => (alarms.active ? link(state("bad", `${format.plural(alarms.active, "alarm")}`), "alarms", { device: name }) : h("span.dim.wide", null, "None"))],
  ["Requests", "wide number", (device) => reading(format.count(device.requests))],
  ["Failed", "wide number", (device) => reading(format.count(device.failures))],
  ["Reply time", "wide number", (device) => reading(format.milliseconds(device.reply_time))],
];

const NORTHBOUNDS = [
  ["Northbound", "name", (north) => north.name],
  ["State", "", (north) => (north.up ? state("normal", "Up") : [state("bad", "Down"), note(north.reason)])],
  ["Address", "wide text dim", (north) => north.address],
  ["Clients", "wide number", (north) => reading(north.clients ?? "–")],
  ["Backlog", "wide number", (north) => reading(north.backlog == null ? "–" : format.count(north.backlog))],
];

function reach({ migrating, samples_since: since }) {
  if (migrating) return "Older history is being converted";
  return since && `History since ${format.moment(since)}`;
}

function tiles(status) {
  const { devices, tags, alarms, journal } = status;
  const unread = status.no_fault_tags > 0 && note(`${format.count(status.no_fault_tags)} not read yet or not fitted`);
  const shelved = status.shelved_alarms > 0 && note(`${format.count(status.shelved_alarms)} shelved`);
  const tile = (title, to, figure, rest, verdict) =>
    h(`${to ? "a" : "div"}.panel.tile`, { href: to }, h("h2", null, title), h("p.reading", null, figure, " ", h("span", null, rest)), verdict);
  const waiting = devices.total - devices.online;
  const noneOffline = waiting ? state("idle", `${waiting} waiting`) : state("normal", "None offline");
  const storing = journal.dropped ? state("warn", `${format.plural(journal.dropped, "change")} dropped`) : state("normal", "Nothing dropped");
  return [
    tile("Devices", href("devices"), format.count(devices.online), `of ${format.count(devices.total)} online`, devices.offline ? state("bad", `${format.count(devices.offline)} offline`) : noneOffline),
    tile("Tags", href("tags", { quality: faults(status) ? "uncertain,bad" : "" }), format.count(tags.good), `of ${format.count(tagTotal(tags) - status.no_fault_tags)} good`, [faults(status) || state("normal", "None bad"), unread]),
    tile("Alarms", href("alarms"), format.count(alarms.active), "active", [alarms.unacknowledged ? state("bad", `${format.count(alarms.unacknowledged)} unacknowledged`) : state("normal", "None unacknowledged"), shelved]),
    tile("Journal", null, format.bytes(journal.used), `of ${format.bytes(journal.limit)}`, journal.fault ? state("bad", "Cannot be written") : [storing, note(reach(journal))]),
  ];
}

/** The way up from the folder `path`, and the folders in it. */
export function folderBar(path, folders, go) {
  const parts = path.split("/").filter(Boolean);
  if (!parts.length && !folders.length) return null;
  const to = (names) => ({ href: go(names.join("/")), "data-key": `/${names.join("/")}` });
  const above = ["All", ...parts].map((name, depth) => (depth < parts.length ? [h("a", to(parts.slice(0, depth)), name), " / "] : h("strong", null, name)));
  const below = folders.map(({ name, devices, in_trouble: troubled }) =>
    h("a.button", to([...parts, name]), name, h("span.dim", null, format.count(devices)), troubled > 0 && state("warn", `${format.count(troubled)} in trouble`)),
  );
  return h("div.bar.folders", { role: "group", "aria-label": "Folders" }, h("span", null, above), below);
}

export function overview({ path = "" }, signal) {
  const choices = { path, search: "", offset: 0, limit: HALF_PAGE };
  const choose = (changes) => refresh(Object.assign(choices, changes));
  const [summary, lines, devices, northbounds] = [h("div.tiles"), h("section.panel.lines"), h("div.devices"), h("section.panel")];
  const folders = h("div");
  const search = searchBox("Find a device", "", (text) => choose({ search: text, offset: 0 }));
  const area = h("div.stack.overview", null, summary, lines, h("section.panel", null, h("div.bar", null, h("h2", null, "Devices"), search), folders, devices), northbounds);
  const problem = problemLine();

  const refresh = poll({
    signal,
    area,
    problem,
    load: () => Promise.all([get("lines"), get("devices", choices), get("northbounds")]),
    draw([site, found, north]) {
      const none = choices.search ? empty("No device matches") : empty("No devices yet", "Those that a line discovers appear here.");
      show(summary, tiles(session.status));
      show(lines, site.lines.length ? table(LINES, site.lines, { cards: true }) : empty("No lines", session.status.commissioning ? link("Commission the first one", "commission") : "Add one to the site file, or let “oldwire scan” write it."));
      show(devices, found.total ? table(DEVICES, found.devices, { cards: true, key: (device) => device.name }) : none, pager(choices.offset, found.total, (offset) => choose({ offset }), HALF_PAGE));
      show(folders, folderBar(path, found.folders, (to) => href("overview", { path: to })));
      show(northbounds, table(NORTHBOUNDS, north.northbounds, { cards: true }));
    },
  });
  const title = h("div.bar", null, h("h1", null, "Overview"), h("span.note", null, `oldwire ${session.status.version}`), button("Reload site file", reload));
  return [title, problem, area];
}
