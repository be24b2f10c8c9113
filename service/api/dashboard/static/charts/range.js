// A vertical range that shows the data, and is not flattened by a vague start or a wild reading.

const OPENING = 3;

/**
 * The `path` and the `ordinary` values are shown in full, but for bands far wider than usual and
 * a vague opening. `optional` values are shown if they are within 1.5 spans of the rest.
 */
export function verticalRange(path, ordinary = [], optional = []) {
  const points = path.filter((point) => Number.isFinite(point?.mean));
  const sds = points.map(({ sd }) => sd).filter((sd) => sd > 0).sort((a, b) => a - b);
  const widest = 3 * (sds[(sds.length - 1) >> 1] ?? 0);
  const values = points.flatMap(({ mean, sd }, at) => {
    const half = 2 * Math.min(sd || 0, widest);
    return at < OPENING && sd > widest ? [] : [mean - half, mean + half];
  });
  let [low, high] = extent([...values, ...ordinary]);
  const reach = high > low ? 1.5 * (high - low) : Infinity;
  [low, high] = extent([low, high, ...optional.filter((value) => reach === Infinity || (value > low - reach && value < high + reach))]);
  if (low > high) return [0, 1];
  const margin = 0.07 * (high - low) || 0.05 * Math.abs(high) || 1;
  return [low - margin, high + margin];
}

export function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  return [low, high];
}
