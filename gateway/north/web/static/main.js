// The frame: which page is open, who is signed in, and whether the gateway still answers.

import { h, show } from "./dom.js";
import * as format from "./format.js";
import { shortcut } from "./keys.js";
import { mayCommission, refreshStatus, session, signIn, signInForm, signOut } from "./session.js";
import { button, empty, href } from "./widgets.js";

/** A page is a function that is given its address's parameters, and a signal that aborts when it is left. */
const PAGES = ["overview", "devices", "tags", "trends", "alarms", "records", "commands", "monitor", "commission"];
const PREFETCH_DELAY = 2000;

const load = async (name) => (await import(name === "commission" ? "./pages/commission/commission.js" : `./pages/${name}.js`))[name];
const unloaded = () => [h("div.panel", null, empty("This page could not be loaded", button("Try again", () => location.reload())))];

const part = (id) => document.getElementById(id);
let leaving = new AbortController();
let showing = null;
/** The first look-up of a zone's name takes about 50 ms, so it waits for the page. */
let clockDelay = 800;

function address() {
  const [, name, parameters] = location.hash.match(/^#\/(\w+)\??(.*)$/) ?? [];
  return [PAGES.includes(name) ? name : "overview", Object.fromEntries(new URLSearchParams(parameters))];
}

async function open() {
  leaving.abort();
  leaving = new AbortController();
  const [{ signal }, [name, parameters]] = [leaving, address()];
  part("page").replaceChildren(); // The page that was left is no longer live.
  const page = session.locked ? () => [h("div.panel.gate", null, signInForm())] : await load(name).catch(() => unloaded);
  if (signal.aborted) return;
  part("page").replaceChildren(...page(parameters, signal).filter(Boolean));
  if (session.locked) for (const box of document.querySelectorAll("dialog")) box.close();
}

function alarmCount({ active, unacknowledged }) {
  const title = `${active} active, ${unacknowledged} unacknowledged`;
  return active + unacknowledged > 0 && h("span.count", { class: unacknowledged > 0 && "new", title }, unacknowledged || active);
}

function account({ user, has_users: hasUsers }) {
  if (!user) return hasUsers && button("Sign in", signIn);
  return [h("span.name", { title: user.role }, user.name), button("Sign out", signOut)];
}

function warning({ status, lost }) {
  if (lost && !status) return `The gateway does not answer. ${lost}`;
  if (lost) return `No contact with the gateway since ${format.clock(status.time)}. Nothing on this page is live. ${lost}`;
  if (status?.stalled) return `The gateway has stalled, and needs a restart. ${status.stalled}`;
  return status?.journal.fault && `The journal cannot be written: ${status.journal.fault}`;
}

function drawClock() {
  const { status } = session;
  show(part("clock"), status && `${format.clock(status.time)} ${format.zone(status.time)}`);
}

function drawFrame() {
  const { status, lost } = session;
  const [current] = address();
  const tab = (name) =>
    h("a", { href: href(name), "aria-current": name === current && "page" }, format.capital(name), name === "alarms" && alarmCount(status.alarms));
  const isOffered = (name) => name !== "commission" || mayCommission(status) || (status.commissioning && !status.user);
  document.body.classList.toggle("lost", Boolean(lost));
  document.title = [lost && "No contact", status && format.capital(current), status?.site ?? "oldwire"].filter(Boolean).join(" · ");
  show(part("site"), status?.site ?? "oldwire");
  show(part("pages"), status && PAGES.filter(isOffered).map(tab));
  setTimeout(drawClock, clockDelay);
  clockDelay = 0;
  show(part("account"), status && account(status));
  show(part("banner"), warning(session));
}

session.addEventListener("change", () => {
  const wanted = session.locked ? "gate" : session.status && "page";
  if (wanted && wanted !== showing) open();
  showing = wanted ?? showing;
  drawFrame();
});

addEventListener("hashchange", () => {
  if (showing !== "page") return;
  open();
  drawFrame();
  scrollTo(0, 0);
  part("page").focus({ preventScroll: true });
});

addEventListener("keydown", shortcut);

const root = document.documentElement;
root.dataset.theme = localStorage.getItem("theme") ?? "";
part("theme").onclick = () => {
  const dark = root.dataset.theme ? root.dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  root.dataset.theme = dark ? "light" : "dark";
  localStorage.setItem("theme", root.dataset.theme);
};

// The open page comes first. The others follow, so that they still open while the gateway does not answer.
load(address()[0]).then(() => setTimeout(() => Promise.allSettled(PAGES.map(load)), PREFETCH_DELAY), () => {});

(async function listen() {
  await refreshStatus();
  setTimeout(listen, 1000);
})();
