// Keyboard navigation in tables.

const STOPS = "a, button:enabled, input.tick:enabled";
const MOVES = {
  ArrowDown: (stops, place) => stops[place + 1],
  ArrowUp: (stops, place) => stops[place - 1],
  Home: (stops) => stops[0],
  End: (stops) => stops.at(-1),
};

/** A row's last control is the one that acts on it. The pager counts as a last row. */
function stopsOf(panel) {
  const rows = [...(panel?.querySelectorAll("tbody tr, .pager") ?? [])];
  return rows.map((row) => [...row.querySelectorAll(STOPS)].at(-1)).filter(Boolean);
}

function destination({ key, target }) {
  const search = document.querySelector("input[type=search]");
  if (target === search) return key === "ArrowDown" && stopsOf(search.closest(".panel") ?? search.closest("main"))[0];
  if (target.closest("input:not(.tick), select, dialog")) return null;
  if (key === "/") return search;
  const row = target.closest("tbody tr, .pager");
  if (!row || !Object.hasOwn(MOVES, key)) return null;
  const stops = stopsOf(row.closest(".panel"));
  return MOVES[key](stops, stops.findIndex((stop) => row.contains(stop)));
}

export function shortcut(event) {
  const next = !event.ctrlKey && !event.altKey && !event.metaKey && destination(event);
  if (!next) return;
  event.preventDefault();
  next.focus();
  next.select?.();
}
