import { SLOW, get, poll } from "../api.js";
import { h, show } from "../dom.js";
import * as format from "../format.js";
import { acknowledge, acknowledgeAll, lifeOf, shelve, unshelve } from "../commands.js";
import { HALF_PAGE, PAGE_SIZE, button, download, empty, link, note, pager, problemLine, state, table } from "../widgets.js";

const SEVERITIES = [[900, "Critical"], [700, "High"], [500, "Medium"], [300, "Low"], [0, "Event"]];

const severity = (alarm) => SEVERITIES.find(([least]) => alarm.severity >= least)[1];
const tone = (alarm) => (alarm.severity >= 700 ? "bad" : "warn");
const stage = ({ active, acknowledged }) => `${active ? "Active" : "Cleared"}${acknowledged ? ", acknowledged" : ""}`;
const life = (alarm) => lifeOf(alarm).map(([what, time, who]) => h("div.life", null, h("span.dim", null, what), " ", h("span.time", null, format.moment(time)), who && ` by ${who}`));

/** What the first release stored has no `change`. */
function change(alarm) {
  if (!alarm.change) return stage(alarm);
  const who = { acknowledged: alarm.acknowledged_by, shelved: alarm.shelved_by }[alarm.change];
  const what = alarm.change === "raised" && alarm.first_seen ? "First seen" : format.capital(alarm.change);
  return [what, who && ` by ${format.who(who)}`, alarm.shelved_until && note(`shelved until ${format.moment(alarm.shelved_until)}`)];
}

const DEVICE = ["Device", "", ({ device }) => (device === "_gateway" ? device : link(device, "devices", { device }))];
const SUBJECT = [
  ["Alarm", "name text", (alarm) => [alarm.name, note(alarm.message)]],
  ["Value", "wide number", (alarm) => format.value(alarm.value)],
];

/** The standing alarms, or the shelved ones, of one device or of all. */
export function alarmList({ device, shelved, signal, problem }) {
  const [bar, list] = [h("div.bar"), h("div")];
  const area = h("section.panel", { hidden: shelved, "aria-label": shelved ? "Shelved alarms" : "Standing alarms" }, bar, list);
  let offset = 0;

  const offer = (text, command, alarm) => button(text, () => command(alarm).then(refresh), { "aria-label": `${text} ${alarm.name} of ${alarm.device}` });
  // The button stays when its alarm is acknowledged, so that it keeps the focus.
  const acknowledger = (alarm) => (alarm.acknowledged ? button("Acknowledged", null, { "aria-disabled": "true" }) : offer("Acknowledge", acknowledge, alarm));
  const columns = [
    ["Severity", "", (alarm) => h("span", { title: alarm.severity }, state(alarm.active && !shelved ? tone(alarm) : "idle", severity(alarm)))],
    ...(device ? [] : [DEVICE]),
    ...SUBJECT,
    ["When", "text", life],
    ["State", "reading", stage],
    ["", "number", (alarm) => h("span.buttons", null, shelved ? offer("Unshelve", unshelve, alarm) : [offer("Shelve", shelve, alarm), acknowledger(alarm)])],
  ];
  const marks = (alarm) => ({ class: !shelved && alarm.active && !alarm.acknowledged && tone(alarm) });
  const key = (alarm) => [alarm.device, alarm.name];

  function draw({ total, alarms, unacknowledged }) {
    const none = empty("No alarms stand", !device && "An alarm stays here until it has both cleared and been acknowledged.");
    const all = !shelved && button("Acknowledge all", () => acknowledgeAll(unacknowledged).then(refresh), { disabled: !Object.keys(unacknowledged).length });
    area.hidden = Boolean(shelved) && !total;
    show(bar, h("h2", null, shelved ? "Shelved alarms" : "Standing alarms"), all);
    show(list, total ? table(columns, alarms, { cards: true, marks, key }) : none, pager(offset, total, (to) => refresh((offset = to)), HALF_PAGE));
  }

  const refresh = poll({ signal, area, problem, load: () => get("alarms", { device, shelved, by_device: true, offset, limit: HALF_PAGE }), draw });
  return area;
}

export function alarms({ device }, signal) {
  const [past, problem] = [h("div"), problemLine()];
  const columns = [["Severity", "dim", severity], ["Time", "time dim", (alarm) => format.moment(alarm.time)], DEVICE, ...SUBJECT, ["Change", "", change]];

  function draw({ rows, complete }) {
    const more = !complete && h("p.bar.pager", null, "These are the newest. The CSV has them all.");
    show(past, rows.length ? table(columns, rows, { cards: true, key: (row) => [row.id, row.time] }) : empty("The journal holds no alarms"), more);
  }

  poll({ signal, area: past, problem, interval: () => 3000, load: () => get("history/alarms", { device, limit: PAGE_SIZE }, SLOW), draw });
  return [
    h("div.bar", null, h("h1", null, device ? [link("Alarms", "alarms"), ` / ${device}`] : "Alarms")),
    problem,
    alarmList({ device, signal, problem }),
    alarmList({ device, shelved: true, signal, problem }),
    h("section.panel", { "aria-label": "History" }, h("div.bar", null, h("h2", null, "History"), download("alarms", { device })), past),
  ];
}
