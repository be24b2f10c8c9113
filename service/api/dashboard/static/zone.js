// The zone in which date-times are shown and typed: the browser's, or UTC if the user prefers.

const KEY = "motes.zone";

let utc = localStorage.getItem(KEY) === "utc";
export const showsUtc = () => utc;

export function switchZone() {
  utc = !utc;
  if (utc) localStorage.setItem(KEY, "utc");
  else localStorage.removeItem(KEY);
}

const offset = (x) => (utc ? 0 : -60_000 * new Date(x).getTimezoneOffset());

/** What a clock in the zone reads at `x` milliseconds since 1970: "2026-01-31T09:30:00.000". */
export const wallClock = (x) => new Date(x + offset(x)).toISOString().slice(0, -1);

/** The inverse, from that reading taken as UTC. Of an hour that comes twice, it is one of the two. */
export const fromWallClock = (wall) => wall - offset(wall - offset(wall));

const NAMES = new Intl.DateTimeFormat(undefined, { timeZoneName: "short" });
export const zoneName = (x) => (utc ? "UTC" : NAMES.formatToParts(x).find(({ type }) => type === "timeZoneName").value);
export const localIsUtc = NAMES.resolvedOptions().timeZone === "UTC";
export const zoneDescription = () => (utc || localIsUtc ? "UTC" : `local (${NAMES.resolvedOptions().timeZone})`);
