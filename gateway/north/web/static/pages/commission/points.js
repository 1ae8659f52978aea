// One device's tags: ticked among its points, with their live values, or taken from a profile or a sheet.

import { Rejection, SLOW, get, poll, post } from "../../api.js";
import { h, show } from "../../dom.js";
import * as format from "../../format.js";
import { PAGE_SIZE, button, choice, dialog, empty, href, link, note, pager, problemLine, searchBox, state, table } from "../../widgets.js";
import { causeOf, checkBox, field, inWords, profileField, textBox } from "./fields.js";
import { deviceIn, jobFor, save, trail } from "./jobs.js";

const MAX_PAGE = 500;
const OLD_AFTER = 10;
const NUMBER = String.raw`\s*-?\d*\.?\d+(e-?\d+)?\s*`;
const VIEWS = [["all", "All points"], ["ticked", "Ticked only"]];

const tickOf = ({ name, type, unit, description, can_write: canWrite }) => ({ name, offered: name, type, unit, description, canWrite });

function valueOf({ value, unit, problem, age }) {
  if (age == null) return h("span.dim", null, "…");
  const isOld = age > OLD_AFTER;
  const reading = h("span", { class: (problem || isOld) && "doubtful" }, format.value(value), value != null && unit && h("span.dim", null, ` ${unit}`));
  return [reading, note(problem ?? (isOld && `${format.duration(age)} old`))];
}

function columnsFor(ticks, redraw) {
  function toggle(point, on) {
    if (on) ticks.set(point.source, tickOf(point));
    else ticks.delete(point.source);
    redraw();
  }
  const box = (point) => checkBox(point.tag || ticks.has(point.source), (on) => toggle(point, on), { class: "tick", disabled: Boolean(point.tag) });
  const ifTicked = (cell) => (point) => ticks.has(point.source) && cell(ticks.get(point.source), point.source);
  const text = (key, label, more) => (tick, source) => textBox(tick, key, { "aria-label": `${label} of ${source}`, placeholder: key === "name" ? tick.offered : label, ...more });
  const isNumber = (tick) => !["bool", "string"].includes(tick.type);
  const writable = (tick, source) => h("label.check", null, checkBox(tick.writable, (on) => (tick.writable = on), { "aria-label": `${source} is writable` }), h("span.narrow", null, "Writable"));
  return [
    ["Point", "what", (point) => h("label.check", null, box(point), h("span", null, h("code", null, point.source), note(point.description)))],
    ["Type", "type dim wide", (point) => point.type],
    ["Value", "value number reading", (point) => "age" in point && valueOf(point)],
    ["Tag name", "tag-name", (point) => (point.tag ? h("span.dim", null, `Has the tag ${point.tag}`) : ifTicked(text("name", "Name"))(point))],
    ["Unit", "short", ifTicked((tick, source) => isNumber(tick) && text("unit", "Unit")(tick, source))],
    ["Scale", "short", ifTicked((tick, source) => isNumber(tick) && text("scale", "Scale", { pattern: NUMBER })(tick, source))],
    ["Writable", "writable", ifTicked((tick, source) => tick.canWrite && writable(tick, source))],
  ];
}

/** Resolves to the point that was typed in, or to nothing. */
async function askForPoint() {
  const point = { can_write: true };
  let isGiven = false;
  await dialog("Add a point by its source", (close) => {
    function onsubmit(event) {
      event.preventDefault();
      isGiven = true;
      close();
    }
    const source = field("Source", textBox(point, "source", { required: true, autofocus: true }), "As the site file spells it, such as @GV.PRODUCT. or change:00.0");
    const buttons = h("div.bar", null, button("Cancel", close), h("button.primary", null, "Add"));
    return h("form.stack", { onsubmit }, h("h2", null, "Add a point by its source"), source, field("Tag name", textBox(point, "name", { required: true })), buttons);
  });
  return isGiven && point;
}

function base64Of(file) {
  return new Promise((resolve, reject) => {
    const reader = Object.assign(new FileReader(), { onload: () => resolve(reader.result.split("base64,")[1] ?? ""), onerror: () => reject(reader.error) });
    reader.readAsDataURL(file);
  });
}

function sheetField(device, maxBytes, changed) {
  const [area, problem] = [h("div.stack"), problemLine()];

  async function onchange({ target }) {
    const [file] = target.files;
    if (!file) return;
    problem.textContent = file.size > maxBytes ? `${file.name} has ${format.bytes(file.size)}. A sheet may have ${format.bytes(maxBytes)}.` : "";
    const data = !problem.textContent && (await base64Of(file).catch(() => void (problem.textContent = `${file.name} cannot be read.`)));
    if (problem.textContent) target.value = "";
    else use({ name: file.name, data });
  }

  function use(sheet) {
    save((device.sheet = sheet));
    draw();
    area.querySelector("button, input").focus();
    changed();
  }

  function draw() {
    const { sheet } = device;
    const picker = h("input", { type: "file", accept: ".csv,.tsv,.txt,.xls,.xlsx,.xlsm", onchange });
    if (!sheet) return area.replaceChildren(field("Tags from a sheet", picker, "CSV or Excel, with the columns name and source, in place of all the device's own tags."));
    const chosen = h("div.field", null, h("div.bar", null, h("strong", null, sheet.name), button("Remove the sheet", () => use(null))), note("The tags come from this sheet. Any ticks are kept, but not used."));
    const page = /\.xls[xm]?$/i.test(sheet.name) && field("Worksheet", textBox(sheet, "sheet", { placeholder: "The first" }));
    area.replaceChildren(...[chosen, page].filter(Boolean));
  }

  draw();
  return h("div.stack", null, area, problem);
}

export function pointsPage({ subject, found, site, choices }, signal) {
  const job = jobFor(subject);
  if (found && !job.devices.has(found)) return [trail(subject, "Points"), h("section.panel", null, empty("Scan first", link("Go to the scan", "commission", subject)))];

  const device = deviceIn(job, found ?? subject.device);
  const { ticks } = device;
  const browsed = found ? { ...subject, found } : subject;
  const view = { search: "", offset: 0, only: "all" };
  const [status, list, next, problem, trouble] = [h("div.bar.listing"), h("div"), h("div.bar.next"), problemLine(), problemLine()];
  const columns = columnsFor(ticks, draw);
  let listing = { progress: "running", points: [], listed: 0, total: 0, notes: [] };
  let refusal = null;

  async function start() {
    try {
      await post("browse", browsed, SLOW);
      refusal = null;
    } catch (error) {
      if (!(error instanceof Rejection)) throw error;
      refusal = error.message;
    }
  }

  async function load() {
    const ask = () => get("browse", { ...browsed, search: view.search, offset: view.offset, limit: PAGE_SIZE, values: view.only === "all" && !device.sheet });
    const answer = await ask();
    return answer.progress || refusal ? answer : start().then(ask);
  }

  const attempt = (work) => () => work().then(() => refresh((trouble.textContent = "")), (error) => (trouble.textContent = causeOf(error)));
  const choose = (changes) => refresh(Object.assign(view, { offset: 0 }, changes));

  function tickedMatches() {
    const words = view.search.toLowerCase().split(/\s+/);
    const points = [...ticks].map(([source, tick]) => ({ source, ...tick }));
    return points.filter((point) => words.every((word) => [point.name, point.source, point.type, point.unit, point.scale, point.description].join(" ").toLowerCase().includes(word)));
  }

  async function everyMatch() {
    const [{ search }, matches] = [view, []];
    for (let total = 1; matches.length < total; ) {
      const page = await get("browse", { ...browsed, search, offset: matches.length, limit: MAX_PAGE }, SLOW);
      if (!page.points?.length) break;
      matches.push(...page.points);
      total = page.total;
    }
    return matches;
  }

  async function tickAll() {
    for (const point of await everyMatch()) if (!point.tag && !ticks.has(point.source)) ticks.set(point.source, tickOf(point));
    save();
  }

  async function untickAll() {
    const matches = view.only === "all" && view.search ? await everyMatch() : tickedMatches();
    for (const { source } of matches) ticks.delete(source);
    save();
  }

  async function addBySource() {
    const point = await askForPoint();
    if (!point) return;
    save(ticks.set(point.source, tickOf(point)));
    [filter.value, search.value] = ["ticked", ""];
    choose({ only: "ticked", search: "", offset: Math.floor((ticks.size - 1) / PAGE_SIZE) * PAGE_SIZE });
  }

  function drawStatus(total) {
    const { progress, listed } = listing;
    const words = { running: `Listing: ${format.plural(listed, "point")} so far`, finished: format.plural(listed, "point") }[progress];
    const again = progress === "running" ? button("Stop listing", attempt(() => post("browse/stop", browsed, SLOW))) : button("List again", attempt(start));
    const which = view.search ? `the ${format.count(total)} that match` : "all";
    show(
      status,
      h("span.lead.bar", null, words ?? (progress && state("warn", `Only ${format.plural(listed, "point")} were listed`)), again),
      button(`Tick ${which}`, attempt(tickAll), { disabled: !total || view.only === "ticked" }),
      button(`Untick ${which}`, attempt(untickAll), { disabled: !total }),
      button("Add by source", addBySource),
    );
  }

  function nothing() {
    if (view.search) return empty("No point matches", "A search looks in sources, names, types, units and descriptions.");
    if (view.only === "ticked") return empty("Nothing is ticked");
    if (!listing.progress) return empty("The points cannot be listed", inWords(refusal ?? "try again"));
    return empty(listing.progress === "running" ? "Asking the device…" : "No points were listed");
  }

  function draw() {
    const mine = view.only === "ticked" && tickedMatches();
    const [points, total] = mine ? [mine.slice(view.offset, view.offset + PAGE_SIZE), mine.length] : [listing.points, listing.total];
    const cause = listing.progress && (refusal ?? listing.problem);
    const marks = (point) => ({ class: ticks.has(point.source) && "ticked" });
    panel.hidden = Boolean(device.sheet);
    drawStatus(total);
    show(
      list,
      h("p.problem", null, cause && inWords(cause)),
      total ? table(columns, points, { cards: true, marks, key: (point) => point.source }) : nothing(),
      pager(view.offset, total, (offset) => choose({ offset })),
      listing.notes.length > 0 && h("div.notes", null, listing.notes.map(note)),
    );
    const hasChange = Boolean(found || ticks.size || device.sheet);
    show(
      next,
      h("strong.lead", { role: "status" }, !device.sheet && `${format.count(ticks.size)} ticked`),
      found && h("a.button", { href: href("commission", subject) }, "Back"),
      hasChange && h("a.button.primary", { href: href("commission", { ...subject, step: "review" }) }, "Review the change"),
    );
  }

  const search = searchBox("Search points", "", (text) => choose({ search: text }));
  const filter = choice("Show", VIEWS, "all", (only) => choose({ only }));
  const panel = h("section.panel.points", { "aria-label": "Points" }, h("div.bar", null, h("h2", null, "Points"), search, filter), status, list);
  const profile = found && profileField(choices.profiles, device.protocol, device.profile, (name) => (device.profile = name));
  const sources = h("section.panel.padded", { "aria-label": "Profile and sheet" }, h("div.fields.roomy", null, sheetField(device, site.max_sheet_bytes, draw), profile));
  const remove = !found && h("a.button", { href: href("commission", { remove_device: subject.device }) }, "Remove the device");
  draw();
  const refresh = poll({ signal, area: list, problem, load, draw: (answer) => draw((listing = { points: [], listed: 0, total: 0, notes: [], ...answer })) });
  return [h("div.bar", null, trail(subject, found && device.name), remove), problem, trouble, sources, panel, next];
}
