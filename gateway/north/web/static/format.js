// Numbers and times as people read them. Times are in the browser's zone.

const two = (number) => String(number).padStart(2, "0");

/** toLocaleString would take longer than all else in a large table. */
export const count = (whole) => String(whole).replace(/\B(?=(\d{3})+$)/g, ",");
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const percent = (share) => `${Math.round(share * 100)} %`;
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** Seven digits, which is all that a device's 32-bit float has. */
export function value(given) {
  if (given == null) return "–";
  const rounds = typeof given === "number" && !Number.isInteger(given) && Math.abs(given) < 1e7;
  return String(rounds ? Number(given.toPrecision(7)) : given);
}

/** A tag's value, as the name of its state where it has one. */
export const reading = (tag) => tag.state ?? value(tag.value);

/** `web:olga` is "olga (web)". */
export const who = (sender) => sender.replace(/^([^:]+):(.+)$/s, "$2 ($1)");

export function duration(seconds) {
  if (seconds == null) return "–";
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86_400)} d`;
}

export const milliseconds = (seconds) => (seconds == null ? "–" : `${count(Math.round(seconds * 1000))} ms`);

export function bytes(number) {
  const power = Math.min(3, Math.floor(Math.log10(Math.max(1, number)) / 3));
  return `${Number((number / 1000 ** power).toPrecision(3))} ${["B", "kB", "MB", "GB"][power]}`;
}

export function clock(time) {
  const date = new Date(time);
  return `${two(date.getHours())}:${two(date.getMinutes())}:${two(date.getSeconds())}`;
}

export function day(time) {
  const date = new Date(time);
  return `${date.getFullYear()}-${two(date.getMonth() + 1)}-${two(date.getDate())}`;
}

export const moment = (time) => (time == null ? "unknown" : `${day(time)} ${clock(time)}`);

export function zone(time) {
  const parts = new Intl.DateTimeFormat("en-US", { timeZoneName: "short" }).formatToParts(new Date(time));
  return parts.find((part) => part.type === "timeZoneName").value;
}
