// Commissioning: who may, which step is open, and the first page, with the site file's lines.

import { SLOW, get } from "../../api.js";
import { h, show } from "../../dom.js";
import * as format from "../../format.js";
import { mayCommission, session, signIn } from "../../session.js";
import { button, empty, href, link, note, problemLine, table } from "../../widgets.js";
import { causeOf } from "./fields.js";
import { changesOf, choicesInWords, forget, hasChoices, jobs, subjectOf, titleOf } from "./jobs.js";
import { pointsPage } from "./points.js";
import { reviewPage } from "./review.js";
import { scanPage } from "./scan.js";

const MAX_DEVICES_SHOWN = 12;

/** A link that looks like a button, and says what it is for to a screen reader. */
const action = (text, parameters, label) => h("a.button", { href: href("commission", parameters), "aria-label": label }, text);

function obstacle({ commissioning, user }) {
  if (!commissioning) return empty("Commissioning is off", "To turn it on, set “commissioning: true” under “web” in the site file, and add a user with “role: engineer”.");
  if (user) return empty("This needs an engineer", `${user.name} has the role ${user.role}.`);
  return empty("This needs an engineer", h("p", null, button("Sign in as an engineer", signIn)));
}

function deviceLinks({ devices }) {
  if (typeof devices === "string") return h("span.dim", null, `In the table ${devices}`);
  if (!devices?.length) return h("span.dim", null, "The gateway discovers them");
  const links = devices.slice(0, MAX_DEVICES_SHOWN).map((device) => action(device, { device }, `Tags of ${device}`));
  const more = devices.length > MAX_DEVICES_SHOWN && link(`Find others of the ${format.count(devices.length)}`, "overview");
  return h("div.bar", null, links, more);
}

function lineActions({ name, keys, devices }) {
  const isPolled = devices?.length > 0 && keys.mode !== "listen";
  const change = isPolled ? action("Add devices", { line: name }, `Add devices to ${name}`) : action("Profile", { line: name }, `Profile of ${name}`);
  return h("span.buttons", null, action("Remove", { remove_line: name }, `Remove line ${name}`), change);
}

const LINES = [
  ["Line", "name", (line) => line.name],
  ["Port", "text", ({ keys }) => [h("code", null, keys.port), note([keys.protocol, keys.radio && `by ${keys.radio} radio`, keys.baud && `${keys.baud} baud`, keys.mode === "listen" && "only listens"].filter(Boolean).join(" · "))]],
  ["Add tags to a device", "text", deviceLinks],
  ["", "number", lineActions],
];

function home({ site }, signal, reopen) {
  const unfinished = [...jobs().values()].filter((job) => changesOf(job).length > 0 && (job.subject.port || [...job.devices.values()].some(hasChoices)));
  const columns = [
    ["Job", "name", (job) => link(titleOf(job.subject), "commission", job.subject)],
    ["Chosen", "text dim", (job) => [...job.devices.values()].filter(hasChoices).map((device) => `${device.name}: ${choicesInWords(device)}`).join("; ")],
    ["", "number", (job) => button("Discard", () => reopen(forget(job.subject)), { "aria-label": `Discard ${titleOf(job.subject)}` })],
  ];
  const none = empty("No lines yet", "Add a line: the gateway scans its port, and you tick the points that you want.");
  const add = h("a.button.primary", { href: href("commission", { step: "scan" }) }, "Add a line");
  return [
    h("div.bar", null, h("h1", null, "Commission"), site.can_restore && action("Restore the last version", { step: "restore" }), add),
    !site.writable && h("p.caution", null, `${site.file} is read-only here. You can prepare a change, and download the result.`),
    unfinished.length > 0 && h("section.panel", { "aria-label": "Not applied yet" }, h("div.bar", null, h("h2", null, "Not applied yet")), table(columns, unfinished, { cards: true })),
    h("section.panel.site-lines", { "aria-label": "Lines" }, h("div.bar", null, h("h2", null, `Lines in ${site.file}`)), site.lines.length ? table(LINES, site.lines, { cards: true }) : none),
  ];
}

function stepOf({ step, port, line, device, found, remove_line: oldLine, remove_device: oldDevice }) {
  if (step === "review" || step === "restore" || oldLine || oldDevice) return reviewPage;
  if (device || found) return pointsPage;
  return step === "scan" || port || line ? scanPage : home;
}

export function commission(parameters, signal) {
  const page = h("div.stack.commission");
  let leaving = new AbortController();
  let shownFor;

  async function open() {
    leaving.abort();
    const mine = (leaving = new AbortController());
    const { status } = session;
    const title = h("h1", null, "Commission");
    if (!mayCommission(status)) return page.replaceChildren(title, h("section.panel", null, obstacle(status)));
    const step = stepOf(parameters);
    let content;
    try {
      show(page, title, h("p.dim", null, "Reading the site file…"));
      const [site, choices] = await Promise.all([get("site", {}, SLOW), step !== home && step !== reviewPage && get("scan/choices", {}, SLOW)]);
      if (mine.signal.aborted || signal.aborted) return;
      content = step({ ...parameters, subject: subjectOf(parameters), site, choices }, AbortSignal.any([signal, mine.signal]), open);
    } catch (error) {
      const problem = Object.assign(problemLine(), { textContent: causeOf(error) });
      content = [title, problem, h("div.bar", null, button("Try again", open))];
    }
    if (mine.signal.aborted) return;
    page.replaceChildren(...content.filter(Boolean));
    page.querySelector("[autofocus]")?.focus();
  }

  function follow() {
    const who = session.status && JSON.stringify([session.status.commissioning, session.status.user]);
    if (who && who !== shownFor) open();
    shownFor = who ?? shownFor;
  }

  session.addEventListener("change", follow, { signal });
  follow();
  return [page];
}
