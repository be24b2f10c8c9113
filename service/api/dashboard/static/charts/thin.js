// Choosing which rows to draw, so that the cost does not grow with their number.

/** The first index whose value is at least `x`, in a sorted column. */
export function firstAtLeast(column, x) {
  let [low, high] = [0, column.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (column[middle] < x) low = middle + 1;
    else high = middle;
  }
  return low;
}

/**
 * Rows from `from` up to `to`: the last, and of each of about `buckets` runs the first, the lowest
 * and the highest, so that no spike is lost. `offset` is the seq of row 0: runs that are aligned
 * to it hold still while the chart scrolls.
 */
export function thin(values, from, to, buckets, offset = 0) {
  const size = to - from <= 3 * buckets ? 1 : Math.ceil((to - from) / buckets);
  const rows = [];
  for (let start = from, end; start < to; start = end) {
    end = Math.min(to, start + size - ((start + offset) % size));
    let [low, high] = [start, start];
    for (let row = start + 1; row < end; row++) {
      if (values[row] < values[low] || Number.isNaN(values[low])) low = row;
      if (values[row] > values[high] || Number.isNaN(values[high])) high = row;
    }
    for (const row of [start, Math.min(low, high), Math.max(low, high)]) if (row !== rows.at(-1)) rows.push(row);
  }
  if (to > from && rows.at(-1) !== to - 1) rows.push(to - 1);
  return rows;
}

/** The rows whose flag is set; if there are over `most`, one from each of that many runs. */
export function flagged(flags, from, to, most) {
  const rows = [];
  for (let row = from; row < to; row++) if (flags[row] > 0) rows.push(row);
  const run = (row) => Math.floor((row * most) / (to - from));
  return rows.length <= most ? rows : rows.filter((row, at) => !at || run(row) !== run(rows[at - 1]));
}
