// Scanning a new port, or a line that runs, and choosing among the devices that answer.

import { SLOW, get, poll, post } from "../../api.js";
import { h, show } from "../../dom.js";
import * as format from "../../format.js";
import { button, choice, empty, href, note, problemLine, state, table } from "../../widgets.js";
import { causeOf, checkBox, field, inWords, profileField, textBox } from "./fields.js";
import { changesOf, choicesInWords, deviceIn, hasChoices, jobFor, save, trail } from "./jobs.js";

const PARITIES = [["", "none"], ["even", "even"], ["odd", "odd"]];
const ENDINGS = { finished: ["normal", "Finished"], stopped: ["idle", "Stopped"], failed: ["bad", "Failed"] };

function portButtons(ports, input) {
  function pick(port) {
    input.value = port;
    input.dispatchEvent(new Event("input"));
    input.focus();
  }
  const offer = ({ port, description, line }) =>
    button([h("code", null, port), h("span.dim", null, line ? `line ${line} has it` : description)], () => pick(port), { disabled: Boolean(line) });
  return ports.length ? h("div.bar.ports", { role: "group", "aria-label": "Serial ports" }, ports.map(offer)) : note("This machine has no serial port. Plug the adapter in, or name a terminal server.");
}

/** `line` is the site file's entry for a line that runs. */
function optionFields(options, { ports, protocols }, line) {
  const text = (key, label, placeholder, hint) => field(label, textBox(options, key, { placeholder }), hint);
  const select = (key, label, items) => field(label, choice(label, items, options[key] ?? "", (value) => (options[key] = value)));
  const names = protocols.filter((each) => !line || each.has_addresses).map(({ name }) => [name, name]);
  const protocol = select("protocol", "Protocol", [["", line ? "Those on the line" : "Any"], ...names]);
  const address = text("address", "Address", "The likeliest", "Such as 7, or 1-20,99");
  const timeout = text("timeout", "Timeout", "Automatic", "For a reply to begin, such as 2s");
  const station = text("station", "Station", line ? "" : "The likeliest", "Behind an RDS92 radio, such as 5,9");
  if (line) return h("div.fields", null, line.keys.radio && station, address, protocol, timeout);

  const port = textBox(options, "port", { required: true, autofocus: !options.port, placeholder: "/dev/ttyUSB0 or tcp://192.0.2.10:4001" });
  const more = [
    select("parity", "Parity", PARITIES),
    timeout,
    text("listen", "Listen", "10s", "For another master, before anything is sent"),
    station,
    text("rts", "RTS", "Not keyed", "Lead and tail, such as 150ms,20ms"),
  ];
  const open = ["parity", "timeout", "listen", "station", "rts"].some((key) => options[key]);
  return [
    field("Port", port, "A serial device, or tcp://, udp:// or rfc2217://host:port"),
    portButtons(ports, port),
    h("div.fields", null, protocol, text("baud", "Baud", "Any", "Such as 9600, or 1200,9600"), address),
    h("details", { open }, h("summary", null, "More options"), h("div.fields", null, more)),
  ];
}

function progressOf(report, stop, again) {
  const { progress, doing, seconds, seconds_left: left, devices } = report;
  const found = !devices.length ? "" : ` ${format.plural(devices.length, "new device")} found.`;
  if (progress !== "running") {
    const [kind, ending] = ENDINGS[progress];
    return h("div.bar", null, h("span.lead", { role: "status" }, state(kind, `${ending} after ${format.duration(seconds)}.`), found), again);
  }
  return [
    h("div.bar", null, h("div.lead", null, h("strong", null, doing), note(left >= 1 && `Up to ${format.duration(left)} left, if nothing more answers`)), button("Stop", stop)),
    h("progress", { value: seconds, max: seconds + left + 1, "aria-label": "Scan" }),
  ];
}

/** The lines of `advice` that start with a dash are a list. */
function adviceOf(advice) {
  return advice.map((text) => (/^\s*- /.test(text) ? h("p.item", null, text.replace(/^\s*- /, "")) : h("p", null, text)));
}

function deviceTable(job, redraw) {
  const columns = [
    ["Add", "what", ([, device]) => h("label.check", null, checkBox(device.wanted, (on) => redraw((device.wanted = on)), { class: "tick" }), format.capital(device.label))],
    ["Name", "", ([, device]) => textBox(device, "name", { "aria-label": `Name of ${device.label}`, disabled: !device.wanted })],
    ["Tags", "dim", ([, device]) => format.capital(choicesInWords(device) || "none chosen yet")],
    ["", "number", ([found, device]) => h("a.button", { href: href("commission", { ...job.subject, found }), class: device.wanted && !hasChoices(device) && "primary", "aria-label": `Choose points of ${device.label}` }, "Choose points")],
  ];
  return table(columns, [...job.devices], { cards: true, key: ([id]) => id });
}

function unusedName(site) {
  let number = site.lines.length + 1;
  while (site.lines.some(({ name }) => name === `line${number}`)) number += 1;
  return `line${number}`;
}

const reviewLink = (subject, isNext = true) => h("a.button", { href: href("commission", { ...subject, step: "review" }), class: isNext && "primary" }, "Review the change");

/** For a line that has no addresses to scan. */
function unscannable({ subject, choices }, line) {
  const job = jobFor(subject);
  const next = h("div.bar.next");
  const draw = () => show(next, changesOf(job).length > 0 && reviewLink(subject));
  const chosen = (name) => draw((job.profile = name === (line.keys.profile ?? "") ? undefined : name));
  const profile = profileField(choices.profiles, line.keys.protocol, job.profile ?? line.keys.profile, chosen);
  const [title, why] =
    line.keys.mode === "listen"
      ? ["This line only listens", "Nothing is sent on it, so it cannot be scanned."]
      : ["There is nothing to scan", line.devices?.length ? `A ${line.keys.protocol} line has one device.` : "The gateway discovers this line's devices by itself."];
  draw();
  return [trail(subject), h("section.panel", null, empty(title, why)), profile && h("section.panel.padded", null, profile), next];
}

export function scanPage(context, signal) {
  const { subject, site, choices } = context;
  const line = site.lines.find(({ name }) => name === subject.line);
  const protocol = choices.protocols.find(({ name }) => name === line?.keys.protocol);
  if (line && (line.keys.mode === "listen" || !(protocol?.has_addresses || protocol?.is_radio))) return unscannable(context, line);

  const isNew = !subject.line && !subject.port;
  const job = isNew ? null : jobFor(subject);
  const options = { ...job?.options, ...subject };
  const [refusal, problem, start] = [problemLine(), problemLine(), h("button.primary", null, "Scan")];
  const [status, result, next] = [h("section.panel.padded", { "aria-label": "Scan", tabindex: -1, hidden: true }), h("section.panel.found", { "aria-label": "Found", hidden: true }), h("div.bar.next")];
  let report;
  let isFormWanted = false;

  async function onsubmit(event) {
    event.preventDefault();
    const place = subject.line ? subject : { port: options.port };
    try {
      if (report?.progress === "running") await post("scan/stop", subject, SLOW);
      await post("scan", options, SLOW);
    } catch (error) {
      refusal.textContent = causeOf(error);
      return;
    }
    const started = jobFor(place);
    started.options = { ...options };
    for (const [id, device] of started.devices) if (!hasChoices(device)) started.devices.delete(id);
    if (!started.devices.size) started.lineKeys = null;
    save();
    refusal.textContent = "";
    isFormWanted = false;
    if (started === job) refresh();
    else location.hash = href("commission", place);
  }

  async function stop() {
    await post("scan/stop", subject, SLOW).catch((error) => (refusal.textContent = causeOf(error)));
    status.focus();
    refresh();
  }

  function take(news) {
    report = news;
    for (const { id, name, label, protocol, keys } of report.devices ?? []) {
      const device = Object.assign(deviceIn(job, id, name), { label, protocol, keys });
      // A device with tags of its own would not inherit the line's profile.
      if (protocol === line?.keys.protocol) device.profile ??= line.keys.profile;
    }
    if (report.line_keys) {
      const port = subject.port.startsWith("/") ? report.line_keys.port : subject.port; // A relative path stays relative.
      Object.assign(job, { lineKeys: { ...report.line_keys, port }, summary: report.summary, name: job.name ?? unusedName(site) });
    }
    if (report.line_keys || report.devices?.length) save((job.effects = report.effects));
    draw();
  }

  function lineSection() {
    const { port, ...keys } = job.lineKeys;
    const profile = !job.devices.size && profileField(choices.profiles, keys.protocol, job.profile, (name) => (job.profile = name));
    const settings = Object.entries(keys).map(([key, value]) => `${key}: ${value}`).join(" · ");
    return h("div.padded", null, job.summary && h("p", null, job.summary), h("div.fields.roomy", null, field("Name of the line", textBox(job, "name"), settings), profile));
  }

  function draw() {
    const isRunning = report.progress === "running";
    const hasDevices = job.devices.size > 0 && job.lineKeys?.mode !== "listen";
    status.hidden = !report.progress;
    result.hidden = !hasDevices && !job.lineKeys;
    // A port's form is long, and would push the progress and the finds off the screen.
    form.hidden = Boolean(subject.port && report.progress && !isFormWanted && (isRunning || !result.hidden));
    start.textContent = report.progress ? "Scan again" : "Scan";
    start.classList.toggle("primary", result.hidden && !isRunning);
    show(status, report.progress && [progressOf(report, stop, form.hidden && button("Scan again…", showForm)), report.problem && h("p.problem", null, inWords(report.problem)), h("div.advice", null, adviceOf(report.advice))]);
    const heading = h("div.bar", null, h("h2", null, "Found"), isRunning && subject.port && hasDevices && note("Choosing points ends the scan."));
    show(result, heading, job.lineKeys && lineSection(), hasDevices && deviceTable(job, draw));
    show(next, changesOf(job).length > 0 && reviewLink(subject, !hasDevices || [...job.devices.values()].some(hasChoices)));
  }

  function showForm() {
    isFormWanted = true;
    draw();
    form.querySelector("input").focus();
  }

  /** The form is there to mend a port that is refused. */
  function load() {
    return get("scan", subject).catch((error) => {
      form.hidden = false;
      throw error;
    });
  }

  const refresh = !isNew && poll({ signal, area: status, problem, interval: () => (report?.progress === "running" ? 500 : 2000), load, draw: take });
  const promise = line ? "The line keeps running, and its devices are passed over. A scan changes nothing in a device." : "It listens first, and stays silent if another master talks. A scan changes nothing in a device.";
  const form = h("form.panel.padded", { onsubmit, hidden: Boolean(subject.port && job.options.port) }, optionFields(options, choices, line), refusal, h("div.bar", null, h("span.lead.note", null, promise), start));
  return [trail(subject), form, problem, status, result, next];
}
