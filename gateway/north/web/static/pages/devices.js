// Like devices side by side: a row for each, a column for each tag, and those in trouble first.

import { get, poll } from "../api.js";
import { h, show } from "../dom.js";
import * as format from "../format.js";
import { gatewayTime } from "../session.js";
import { empty, href, link, note, pager, problemLine, remember, searchBox, state, table } from "../widgets.js";
import { devicePage } from "./device.js";
import { deviceState, folderBar } from "./overview.js";
import { condition } from "./tag.js";
import { MAX_DEVIATION } from "./trip.js";

/** A row has up to 30 values, so a page has fewer rows than other tables. */
const ROWS = 30;
const LEADING = ["set_point", "control_temperature"];
/** A container's logger took these at `reading_time`, which may be long before the gateway fetched them. */
const LOGGED = [...LEADING, "other_temperature", "auxiliary_a", "auxiliary_b", "mode", "mode_number", "recent_defrost"];

export const devices = (parameters, signal) => (parameters.device ? devicePage(parameters.device, signal) : likeDevices(parameters, signal));

function cell(tag, age = tag?.age) {
  if (!tag) return null;
  const abnormal = tag.quality !== "good" || tag.alarm;
  const value = tag.value != null && h("div", { class: tag.quality !== "good" && "doubtful" }, format.reading(tag));
  return [value, abnormal && h("div", { title: tag.reason }, condition(tag)), tag.value != null && age != null && note(format.duration(age))];
}

function alarms({ alarms: { active, unacknowledged } }) {
  if (!active && !unacknowledged) return h("span.dim", null, "None");
  return [state(unacknowledged ? "bad" : "warn", `${active} active`), unacknowledged > 0 && note(`${unacknowledged} unacknowledged`)];
}

function deviation(setPoint, temperature) {
  if (![setPoint, temperature].every((tag) => typeof tag?.value === "number" && tag.quality !== "bad")) return "–";
  const degrees = Number((temperature.value - setPoint.value).toFixed(2));
  const text = degrees > 0 ? `+${degrees}` : String(degrees);
  return Math.abs(degrees) > MAX_DEVIATION ? state("warn", text) : text;
}

function tagColumns({ columns: names, devices: rows }) {
  const tagOf = (device, name) => device.values[names.indexOf(name)];
  const areContainers = [...LEADING, "reading_time"].every((name) => names.includes(name));

  function ageOf(device, name) {
    if (!areContainers || !LOGGED.includes(name)) return undefined;
    const logged = Date.parse(tagOf(device, "reading_time")?.value);
    return Number.isNaN(logged) ? null : Math.max(0, gatewayTime() - logged) / 1000;
  }

  function column(name) {
    const unit = rows.map((device) => tagOf(device, name)?.unit).find(Boolean);
    return [[name, note(unit)], "number reading", (device) => cell(tagOf(device, name), ageOf(device, name))];
  }

  if (!areContainers) return names.map(column);
  const difference = [["Deviation", note("°C")], "number reading", (device) => deviation(...LEADING.map((name) => tagOf(device, name)))];
  return [...LEADING.map(column), difference, ...names.filter((name) => !LEADING.includes(name)).map(column)];
}

function columnsOf(found) {
  return [["Device", "name", ({ name }) => link(name, "devices", { device: name })], ["State", "", deviceState], ["Alarms", "time", alarms], ...tagColumns(found)];
}

function likeDevices({ like, path = "", search = "" }, signal) {
  const choices = { like, path, search };
  const [area, problem] = [h("section.panel.like"), problemLine()];
  let offset = 0;

  function groupLink({ like: model, description, devices: count, chosen }) {
    const title = count > 1 ? (description ?? `Like ${model}`) : model;
    return h("a.button", { href: href("devices", { ...choices, like: model }), "aria-current": chosen && "true", "data-key": model }, title, count > 1 && ` · ${format.count(count)}`);
  }

  function draw(found) {
    show(
      area,
      h("div.bar.groups", { role: "group", "aria-label": "Kinds of device" }, found.groups.map(groupLink)),
      h("div", null, folderBar(path, found.folders, (to) => href("devices", { ...choices, path: to }))),
      found.total ? table(columnsOf(found), found.devices, { key: (device) => device.name }) : empty("No device matches"),
      pager(offset, found.total, (to) => refresh((offset = to)), ROWS),
    );
  }

  function find(text) {
    [choices.search, offset] = [text, 0];
    remember("devices", choices);
    refresh();
  }

  const refresh = poll({ signal, area, problem, interval: () => 2000, load: () => get("like-devices", { ...choices, offset, limit: ROWS }), draw });
  return [h("div.bar", null, h("h1", null, "Devices"), searchBox("Find a device", search, find)), problem, area, note("Under each value is its age.")];
}
