// One device: its state, controls, link quality, alarms, tags and logs.

import { get, poll } from "../api.js";
import { h, show } from "../dom.js";
import * as format from "../format.js";
import { act, pauseLine, write, writeButton } from "../commands.js";
import { mayCommission, session } from "../session.js";
import { PAGE_SIZE, button, empty, facts, link, note, pager, problemLine, table } from "../widgets.js";
import { alarmList } from "./alarms.js";
import { deviceState, errors, faults, lineState } from "./overview.js";
import { condition } from "./tag.js";
import { about } from "./tags.js";

/** The list has no range and no feedback, which the dialog shows. */
const writeTo = async ({ device, tag }) => write(await get("tag", { device, tag }));

const TAGS = [
  ["Tag", "name", (tag) => link(tag.tag, "tags", { device: tag.device, of: tag.device, tag: tag.tag })],
  ["About", "wide text dim", about],
  ["Value", "number reading", (tag) => [h("span", { class: tag.quality !== "good" && "doubtful" }, format.reading(tag)), " ", h("span.dim", null, tag.unit)]],
  ["Quality", "", condition],
  ["Age", "wide number dim reading", (tag) => format.duration(tag.age)],
  ["", "number", (tag) => writeButton(tag, () => writeTo(tag), { "aria-label": `${tag.button ? "Press" : "Write"} ${tag.tag}` })],
];

/** Of two opposite actions, only the one that would change something is offered. */
function controls(device, line) {
  const pointless = [device.tag_out ? "tag-out" : "tag-in", device.scan_stop ? "stop-scan" : "start-scan"];
  const actions = device.actions.filter(({ name }) => !pointless.includes(name));
  return [
    actions.map((action) => button(format.capital(action.name.replaceAll("-", " ")), () => act(device.name, action), { title: action.description })),
    line && button(line.paused ? "Resume line" : "Pause line", () => pauseLine(line)),
  ];
}

function linkQuality({ requests, failures, reply_time: replyTime }, line) {
  return facts([
    ["Line", line && [link(line.name, "monitor", { line: line.name }), " ", lineState(line)]],
    ["Reply time", h("span.reading", null, format.milliseconds(replyTime))],
    ["Requests", h("span.reading", null, format.count(requests), requests > 0 && `, of which ${format.count(failures)} failed (${format.percent(failures / requests)})`)],
    ["Line errors", line && Object.keys(line.errors).length > 0 && errors(line)],
  ]);
}

function summary(device, line) {
  const card = (title, ...content) => h("section.panel", { "aria-label": title }, h("h2", null, title), content);
  const logs = device.logs.map((log) => [link(log, "records", { device: device.name, log }), " "]);
  const described = facts([
    ["State", deviceState(device)],
    ["Tags", faults(device) || `${format.count(device.tags.good)} good`],
    ["Protocol", device.protocol],
    ["Folder", device.path && link(device.path, "overview", { path: device.path })],
    ["Logs", logs.length > 0 && logs],
  ]);
  return [card("Device", note(device.description), described), card("Link quality", linkQuality(device, line)), card("Controls", h("div.bar", null, controls(device, line)))];
}

export function devicePage(name, signal) {
  const [cards, list, problem] = [h("div.device-cards"), h("section.panel.device-tags", { "aria-label": "Tags" }), problemLine()];
  let offset = 0;

  function drawSummary([{ devices: [device] }, { lines }]) {
    const gone = h("section.panel", null, empty("No such device", "It may have left the site. Its alarms and records stay in the journal."));
    show(cards, device ? summary(device, lines.find((line) => line.name === device.line)) : gone);
  }

  function drawTags({ total, tags }) {
    show(list, total ? table(TAGS, tags, { key: (tag) => tag.tag }) : empty("No tags"), pager(offset, total, (to) => refresh((offset = to))));
  }

  poll({ signal, area: cards, problem, load: () => Promise.all([get("devices", { device: name }), get("lines")]), draw: drawSummary });
  const refresh = poll({ signal, area: list, problem, load: () => get("tags", { device: name, offset, limit: PAGE_SIZE }), draw: drawTags });
  const more = [link("Like devices", "devices", { like: name }), link("Alarm history", "alarms", { device: name }), mayCommission(session.status) && link("Add tags", "commission", { device: name })];
  return [
    h("div.bar", null, h("h1", null, link("Devices", "devices"), ` / ${name}`), more),
    problem,
    cards,
    alarmList({ device: name, signal, problem }),
    alarmList({ device: name, shelved: true, signal, problem }),
    list,
  ];
}
