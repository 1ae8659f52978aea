// Requests to the gateway, and polling.

export const QUICK = 4000;
const RETRY = 2000;
export const SLOW = 60_000;
const MAX_COMMAND_TIME = 660_000;

/** The gateway refused the request. Any other error means that it did not answer. */
export class Rejection extends Error {
  constructor(status, body) {
    super(body.error ?? body.reason);
    this.status = status;
    this.body = body;
  }
}

export function query(parameters) {
  const given = Object.entries(parameters).filter(([, value]) => value != null && value !== "");
  return given.length ? `?${new URLSearchParams(given)}` : "";
}

// A 64-bit counter would lose its last digits as a Number.
function exactly(key, value, context) {
  const inexact = Number.isInteger(value) && !Number.isSafeInteger(value) && /^-?\d+$/.test(context?.source);
  return inexact ? BigInt(context.source) : value;
}

// `exactly` makes parsing slow, so it runs only on text that has a long integer.
const parsed = (text) => JSON.parse(text, /[:,[]\s*-?\d{16}/.test(text) ? exactly : undefined);

const bodyOf = async (response) => parsed(await response.text());

async function ask(url, patience, options = {}) {
  const headers = { "X-Requested-With": "console", ...options.headers };
  const response = await fetch(url, { ...options, headers, signal: AbortSignal.timeout(patience) });
  if (!response.ok) throw new Rejection(response.status, await bodyOf(response));
  return response;
}

const posting = (body) => ({ method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });

export function get(path, parameters = {}, patience = QUICK) {
  return ask(`api/${path}${query(parameters)}`, patience).then(bodyOf);
}

export function post(path, body = {}, patience = MAX_COMMAND_TIME) {
  return ask(`api/${path}`, patience, posting(body)).then(bodyOf);
}

/** Posts, and has the browser save the answer as a file. */
export async function saveAnswer(path, body) {
  const response = await ask(`api/${path}`, MAX_COMMAND_TIME, posting(body));
  const download = decodeURIComponent(response.headers.get("Content-Disposition").match(/filename="(.*)"/)[1]);
  const href = URL.createObjectURL(await response.blob());
  Object.assign(document.createElement("a"), { href, download }).click();
  URL.revokeObjectURL(href);
}

/**
 * Draws what `load` gives, every `interval()` ms until `signal` aborts. While that fails, or the tab is hidden, `area` is
 * marked stale. Returns a function that refreshes at once, and drops any answer that is still on its way.
 */
export function poll({ signal, area, problem, interval = () => 1000, load, draw }) {
  let turn = 0;
  let complaint = "";
  let timer;

  async function refresh() {
    const mine = ++turn;
    clearTimeout(timer);
    if (signal.aborted) return;
    if (document.hidden) return area.classList.add("stale");
    let answer, failure;
    try {
      answer = await load();
    } catch (error) {
      failure = error;
    }
    if (mine !== turn || signal.aborted) return;
    timer = setTimeout(refresh, failure ? RETRY : interval());
    area.classList.add("stale");
    const before = complaint;
    complaint = failure instanceof Rejection ? sentence(failure.message) : "";
    if (complaint !== before) problem.textContent = complaint; // Several polls may share this element.
    if (failure) return;
    draw(answer);
    area.classList.remove("stale");
  }

  area.classList.add("live");
  document.addEventListener("visibilitychange", refresh, { signal });
  refresh();
  return refresh;
}

export function sentence(text) {
  return /[.!?]$/.test(text) ? text : `${text}.`;
}
