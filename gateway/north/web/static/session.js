// The gateway's latest status, and the sign-in.

import { QUICK, Rejection, get, post, sentence } from "./api.js";
import { h } from "./dom.js";
import { capital } from "./format.js";
import { button, dialog, notice, problemLine } from "./widgets.js";

/** Sends "change" after each attempt to reach the gateway. */
export const session = Object.assign(new EventTarget(), { status: null, locked: false, lost: null, heardAt: 0 });

let asked = 0;
let shown = 0;

/** Fetches the status. A response that arrives out of order never replaces a newer one. */
export async function refreshStatus() {
  const mine = ++asked;
  let news;
  try {
    news = { status: await get("status"), locked: false, lost: null, heardAt: performance.now() };
  } catch (error) {
    const why = error instanceof Rejection ? sentence(capital(error.message)) : "Trying again.";
    news = error.status === 401 ? { status: null, locked: true, lost: null } : { lost: why };
  }
  if (mine < shown) return;
  shown = mine;
  Object.assign(session, news).dispatchEvent(new Event("change"));
}

/** The gateway's time in ms. The browser's own clock may be wrong. */
export const gatewayTime = () => Date.parse(session.status.time) + performance.now() - session.heardAt;

export const mayCommission = ({ commissioning, user }) => commissioning && user?.role === "engineer";

export async function signOut() {
  try {
    await post("sign-out", {}, QUICK);
  } catch (error) {
    const why = error instanceof Rejection ? sentence(capital(error.message)) : "The gateway did not answer.";
    if (error.status !== 401) notice("You are still signed in", h("p", null, `${why} Sign out again when it does.`));
  }
  await refreshStatus();
}

export function signInForm(close) {
  const name = h("input", { autocomplete: "username", autocapitalize: "none", required: true, autofocus: true });
  const password = h("input", { type: "password", autocomplete: "current-password", required: true });
  const problem = problemLine();
  const submit = h("button.primary", null, "Sign in");

  async function onsubmit(event) {
    event.preventDefault();
    submit.disabled = true;
    try {
      await post("sign-in", { name: name.value, password: password.value });
      await refreshStatus();
      close?.();
    } catch (error) {
      problem.textContent = error instanceof Rejection ? sentence(capital(error.message)) : "The gateway did not answer.";
      password.select();
    }
    submit.disabled = false;
  }

  return h(
    "form.stack",
    { onsubmit },
    h("h2", null, "Sign in to the gateway"),
    h("label", null, "Name", name),
    h("label", null, "Password", password),
    problem,
    h("div.bar", null, close && button("Cancel", close), submit),
  );
}

export const signIn = () => dialog("Sign in", signInForm);
