// The devices' own logs: archives, events and trip logs.

import { SLOW, get, poll, query } from "../api.js";
import { chart } from "../chart.js";
import { h, show } from "../dom.js";
import * as format from "../format.js";
import { PAGE_SIZE, download, empty, link, note, pager, problemLine, remember, searchBox, table } from "../widgets.js";
import { TRIP_COLUMNS, isTripLog, tripChart } from "./trip.js";

const LISTED = 2000;
const SURVEY_LIFE = 60_000;
const MAX_CHARTS = 12;
const CODES = /(^|[_. ])(sequence|seq|type|code|serial|number|id|index|status|raw)$/i;

export const records = (parameters, signal) => (parameters.device ? oneLog(parameters, signal) : allLogs(signal));

function allLogs(signal) {
  const [area, problem] = [h("section.panel.index"), problemLine()];
  let [search, latest, surveyedAt] = ["", null, -Infinity];

  function draw([{ devices, total }, { rows, complete }]) {
    const logs = new Map();
    const enter = (entry) => logs.set(JSON.stringify([entry.device, entry.log]), entry);
    for (const device of devices) for (const log of device.logs) enter({ device: device.name, log });
    const sought = (row) => search.toLowerCase().split(" ").every((word) => row.device.toLowerCase().includes(word));
    rows.filter(sought).reverse().forEach(enter);
    const columns = [
      ["Log", "name", ({ device, log }) => link(`${device} / ${log}`, "records", { device, log })],
      ["Last record", "time dim", (entry) => (entry.id ? format.moment(entry.time) : complete ? "None yet" : "–")],
      ["Fields", "wide text dim", (entry) => Object.keys(entry.values ?? {}).slice(0, 8).join(", ")],
    ];
    const departed = ["A device that has left keeps its records. ", link(`Look for “${search}” in the journal`, "records", { device: search })];
    const none = search ? empty("No such device has a log now", departed) : empty("No logs", "Give a device “logs” in the site file, and its records are collected here.");
    const more = total > devices.length && h("p.bar.pager", null, "There are more devices. Search for one by name.");
    show(area, logs.size ? table(columns, [...logs.keys()].sort().map((key) => logs.get(key))) : none, more);
  }

  async function survey() {
    if (performance.now() - surveyedAt > SURVEY_LIFE) [latest, surveyedAt] = [await get("history/records", { limit: LISTED }, SLOW), performance.now()];
    return latest;
  }

  const load = () => Promise.all([get("devices", { search, with_logs: true }), survey()]);
  const refresh = poll({ signal, area, problem, interval: () => 5000, load, draw });
  return [h("div.bar", null, h("h1", null, "Records"), searchBox("Find a device", "", (text) => refresh((search = text.trim())))), problem, area];
}

const withUnit = (field, column) => (column?.unit ? `${field} (${column.unit})` : field);

/**
 * A field with a unit is a quantity, and one with states is not. Of the others, codes are known by their names. Records
 * that hold text, as an audit's do, each tell of something else, so their numbers make no curve.
 */
function quantities(rows, fields, columns) {
  const areEvents = fields.some((field) => !columns.has(field) && !field.endsWith(".raw") && rows.some(({ values }) => typeof values[field] === "string"));
  return fields.filter((field) => !columns.get(field)?.states.length && (columns.get(field)?.unit || !(areEvents || CODES.test(field))));
}

/** Each quantity that was recorded at more than one time gets a chart of its own, since their units differ. */
function charter() {
  const element = h("div.charts");
  const [plots, trip] = [new Map(), tripChart()];

  function draw(rows, fields, columns) {
    const timed = rows.filter((row) => row.time).map((row) => [Date.parse(row.time), row.values]).reverse().sort(([one], [other]) => one - other);
    if (isTripLog(fields)) {
      if (!trip.element.isConnected) element.replaceChildren(trip.element);
      plots.clear();
      return trip.draw(timed);
    }
    trip.element.remove();
    const pointsOf = (field) => timed.filter(([, values]) => field in values).map(([time, values]) => [time, values[field], "good"]);
    const timesOf = (field) => new Set(pointsOf(field).filter(([, value]) => typeof value === "number").map(([time]) => time));
    const charted = quantities(rows, fields, columns).filter((field) => timesOf(field).size > 1).slice(0, MAX_CHARTS);
    if (String(charted) !== String([...plots.keys()])) {
      plots.clear();
      for (const field of charted) plots.set(field, chart());
      element.replaceChildren(...charted.map((field) => h("section.panel", null, h("h2", null, withUnit(field, columns.get(field))), plots.get(field).element)));
    }
    for (const [field, plot] of plots) plot.draw({ label: field, unit: columns.get(field)?.unit, series: [{ points: pointsOf(field) }], since: timed[0][0], until: timed.at(-1)[0] });
  }

  return { element, draw };
}

function oneLog({ device, log, from = "", to = "" }, signal) {
  const [charts, list, exporter, problem] = [charter(), h("section.panel"), h("span.bar"), problemLine()];
  const days = { from, to };
  const instant = (day, time) => (Date.parse(`${day}T${time}`) ? new Date(`${day}T${time}`).toISOString() : null);
  const selection = () => ({ device, name: log, since: instant(days.from, "00:00:00"), until: instant(days.to, "23:59:59.999") });
  let offset = 0;

  function draw([{ rows, complete }, mapped]) {
    rows.sort((one, other) => (one.time && other.time ? Date.parse(other.time) - Date.parse(one.time) : 0));
    const described = new Map(mapped.columns.filter((column) => !log || column.log === log).map((column) => [column.name, column]));
    const stored = new Set(rows.flatMap((row) => Object.keys(row.values)));
    const fields = [...stored].filter((field) => !(field.endsWith(".state") && stored.has(field.slice(0, -".state".length))));
    for (const column of isTripLog(fields) ? TRIP_COLUMNS : []) if (!described.has(column.name)) described.set(column.name, column);
    const isNumber = (field) => rows.every(({ values }) => typeof values[field] !== "string");
    const columns = [
      ["Time", "time dim", (row) => format.moment(row.time)],
      ...(log ? [] : [["Log", "", (row) => row.log]]),
      ...fields.map((field) => [withUnit(field, described.get(field)), isNumber(field) ? "number" : "time", ({ values }) => values[`${field}.state`] ?? format.value(values[field])]),
    ];
    const none = empty("No records", days.from || days.to ? "The journal has none for these days." : "They appear here as they are collected from the device.");
    const more = !complete && h("div.bar.pager", null, note(`These are the last ${format.count(rows.length)} collected. Choose days to see others; the CSV has them all.`));
    const turn = (next) => {
      offset = next;
      draw([{ rows, complete }, mapped]);
    };
    const report = h("a.button", { href: `api/trip-report${query({ ...selection(), name: null })}`, target: "_blank" }, "Trip report");
    show(exporter, isTripLog(fields) && report, download("records", selection()));
    charts.draw(rows, fields, described);
    show(list, rows.length ? table(columns, rows.slice(offset, offset + PAGE_SIZE)) : none, pager(offset, rows.length, turn), more);
  }

  function dayBox(key, label) {
    const onchange = (event) => {
      [days[key], offset] = [event.target.value, 0];
      remember("records", { device, log, ...days });
      refresh();
    };
    return h("span.bar.dim", null, label, h("input", { type: "date", "aria-label": label, value: days[key], onchange }));
  }

  const area = h("div.stack", null, charts.element, list);
  // A device that has left the site keeps its records, but has no columns.
  const loadColumns = () => get("columns", { device }).catch((error) => (error.status === 404 ? { columns: [] } : Promise.reject(error)));
  const load = () => Promise.all([get("history/records", { ...selection(), limit: LISTED }, SLOW), loadColumns()]);
  const refresh = poll({ signal, area, problem, interval: () => 10_000, load, draw });
  const title = h("h1", null, link("Records", "records"), ` / ${device}`, log && ` / ${log}`);
  return [h("div.bar", null, title, dayBox("from", "From"), dayBox("to", "To"), exporter), problem, area];
}
