// A vertical range that shows the data, and is not flattened by a vague start or a wild reading.

const median = (values) => values.filter(Number.isFinite).sort((a, b) => a - b)[values.filter(Number.isFinite).length >> 1];

/**
 * `path` and `ordinary` values are shown in full, but for bands far wider than the usual one.
 * `optional` values are shown if they are within about one and a half spans of the rest.
 */
export function verticalRange(path, ordinary = [], optional = []) {
  const points = path.filter((point) => Number.isFinite(point?.mean));
  const usual = Math.min(median(points.map(({ sd }) => sd)), 3 * points.at(-1)?.sd || Infinity);
  const settled = points.filter(({ sd }) => !(sd > 5 * usual && usual > 0));
  const values = [...ordinary, ...settled.flatMap(({ mean, sd }) => [mean - 2 * (sd || 0), mean + 2 * (sd || 0)])];
  let [low, high] = extent(values.some(Number.isFinite) ? values : optional);
  if (low > high) return [0, 1];
  const reach = 1.5 * (high - low) || Infinity;
  [low, high] = extent([low, high, ...optional.filter((value) => value > low - reach && value < high + reach)]);
  const margin = 0.07 * (high - low) || 0.05 * Math.abs(high) || 1;
  return [low - margin, high + margin];
}

export function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  return [low, high];
}
