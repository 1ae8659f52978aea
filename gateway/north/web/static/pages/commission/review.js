// A change to the site file as a diff, and then applied, or downloaded where the file is read-only.

import { Rejection, post, saveAnswer } from "../../api.js";
import { h, show } from "../../dom.js";
import { capital } from "../../format.js";
import { button, empty, href, link, note, problemLine, remember, state } from "../../widgets.js";
import { causeOf, inWords } from "./fields.js";
import { changesOf, forget, jobFor, trail } from "./jobs.js";

const CHANGED_MEANWHILE = 409;
const READ_ONLY = 423;
const MAX_LINKS = 12;
const KINDS = { "+": "ins", "-": "del", "@": "span.dim" };

/** Lines of one kind make one element, so that a diff of 10,000 tags opens at once. */
function diffOf(text) {
  const runs = [];
  text.split(/(?<=\n)/).forEach((line, place) => {
    const kind = place < 2 ? "span.dim" : (KINDS[line[0]] ?? "span");
    if (runs.at(-1)?.kind === kind) runs.at(-1).text += line;
    else runs.push({ kind, text: line });
  });
  return h("pre.diff", { tabindex: 0, role: "region", "aria-label": "Diff" }, runs.map((run) => h(run.kind, null, run.text)));
}

const sentences = (texts) => texts.map((text) => h("p", null, inWords(text)));

/** The title of the page, and the changes. Only a `job` has choices to keep. */
function proposalOf({ step, subject, remove_line: line, remove_device: device }) {
  if (step === "restore") return { title: "Restore the last version", changes: [{ op: "restore" }] };
  if (line) return { title: `Remove line ${line}`, changes: [{ op: "remove-line", line }] };
  if (device) return { title: `Remove ${device}`, changes: [{ op: "remove-devices", devices: [device] }] };
  const job = jobFor(subject);
  return { title: "Review", changes: changesOf(job), job };
}

function outcome({ summary, changes, warnings }, job) {
  const names = [...(job?.devices.values() ?? [])].filter((device) => device.wanted).map((device) => device.name);
  const links = names.slice(0, MAX_LINKS).map((device) => h("a.button", { href: href("devices", { device }) }, `Open ${device}`));
  return h(
    "section.panel.padded",
    { "aria-label": "Applied", tabindex: -1 },
    h("h2", null, "The change is applied"),
    h("div", null, sentences(summary), sentences(changes)),
    warnings.map((text) => h("p.caution", null, inWords(text))),
    h("div.bar", null, links, link("Overview", "overview"), link("Back to Commission", "commission")),
  );
}

export function reviewPage(context, signal, reopen) {
  const { site } = context;
  const { title, changes, job } = proposalOf(context);
  const heading = trail(job?.subject, title);
  if (!changes.length) return [heading, h("section.panel", null, empty("Nothing is chosen yet", link("Go back", "commission", job.subject)))];

  const body = { version: site.version, changes };
  const [area, problem, next] = [h("div.stack", null, h("p.dim", null, "Checking the change…")), problemLine(), h("div.bar.next")];
  const back = () => h("a.button", { href: href("commission", job?.subject) }, job ? "Back" : "Cancel");
  const kept = job ? " Your choices are kept." : "";
  let isApplying = false;

  function refuse(error, unanswered = "") {
    const isRefusal = error instanceof Rejection;
    problem.textContent = `${causeOf(error)}${isRefusal ? "" : unanswered}`;
    if (error.status === READ_ONLY) return offer({ writable: false });
    const again = !isRefusal || error.status === CHANGED_MEANWHILE;
    show(next, h("span.lead", null, isRefusal && `Nothing was changed.${kept}`), back(), button(again ? "Compare again" : "Check again", reopen, { class: again && "primary" }));
    next.querySelector(again ? "button" : "a").focus();
  }

  async function apply() {
    if (isApplying) return;
    isApplying = true;
    show(next, h("span.lead", { role: "status" }, state("idle", "Applying…")));
    try {
      const applied = outcome(await post("site/apply", body), job);
      if (job) forget(job.subject);
      if (signal.aborted) return;
      remember("commission", { step: "applied" });
      heading.replaceWith(trail(null, "Applied"));
      area.replaceChildren(applied);
      show(next);
      applied.focus();
    } catch (error) {
      refuse(error, " The change may have been applied: compare again to see.");
    }
    isApplying = false;
  }

  function offer({ writable }) {
    const download = () => saveAnswer("site/download", body).catch(refuse);
    const why = writable ? "Nothing changes until you apply it." : `${site.file} is read-only here. Download the result, and deploy that.`;
    show(next, h("span.lead", { class: writable && "dim" }, why), back(), button("Download", download, { class: !writable && "primary" }), writable && button("Apply", apply, { class: "primary" }));
  }

  function draw(preview) {
    const restarts = !job?.subject.port && !context.remove_line && "A line that changes is restarted, which takes a moment. The others run on.";
    area.replaceChildren(
      h(
        "section.panel.padded",
        { "aria-label": "Summary" },
        h("div", null, preview.summary.map((text) => h("h2", null, capital(text)))),
        h("div", null, job?.effects.map(note), note(restarts)),
        preview.warnings.map((text) => h("p.caution", null, inWords(text))),
      ),
      h("section.panel", null, preview.diff ? diffOf(preview.diff) : empty("The file would stay as it is")),
      h("div", null, note(preview.download_note)),
    );
    offer(preview);
  }

  post("site/preview", body).then(draw, (error) => {
    area.replaceChildren();
    refuse(error);
  });
  return [heading, problem, area, next];
}
