// The names of an array's elements: `x[0]`, `F[0,1]`.

export const arrayOf = (name) => name.split("[")[0];

/** Names by their array, in order. A scalar is an array of its own. */
export function byArray(items, nameOf = (name) => name) {
  const arrays = new Map();
  for (const item of items) {
    const array = arrayOf(nameOf(item));
    (arrays.get(array) ?? arrays.set(array, []).get(array)).push(item);
  }
  return arrays;
}

/** From its last element's name: [] for a scalar, [3] for a vector, [2, 3] for a matrix. */
export const shapeOf = (elements) => elements.at(-1).match(/\[(.*)\]/)?.[1].split(",").map((index) => Number(index) + 1) ?? [];
