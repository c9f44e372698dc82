// Keeps something that the server derives from a study in step with it.

/**
 * Calls `load(key)` whenever `keyOf()` has changed, one call at a time, and then `show(value, key)`
 * or `fail(error)`. What failed because the server was away is tried again at the next poll.
 */
export function derived(model, { keyOf, load, show, fail }) {
  let settled = Symbol("nothing");
  let busy = false;

  async function refresh() {
    const key = keyOf();
    if (busy || key === settled) return;
    busy = true;
    const [value, error] = await load(key).then(
      (it) => [it],
      (it) => [undefined, it],
    );
    busy = false;
    settled = error?.passing ? Symbol("nothing") : key;
    if (error) fail(error);
    else show(value, key);
    if (!error?.passing) refresh();
  }

  model.on("study selection polled", refresh);
}

/** `load(shape)`, remembering its latest answers. A shape never changes. */
export function remembered(load, most = 200) {
  const known = new Map();
  return async (shape) => {
    if (!known.has(shape)) known.set(shape, await load(shape));
    if (known.size > most) known.delete(known.keys().next().value);
    return known.get(shape);
  };
}

/** A completed trial's shape, or its refinement's, as its path under /trials. Else null. */
export function shapeOf(trial, refined = false) {
  return trial?.objectives ? `${trial.number}${refined ? "/refinement" : ""}` : null;
}

/** Such as "trial 7" or "refined trial 7". */
export function shapeName(shape) {
  const [number, refined] = shape.split("/");
  return `${refined ? "refined " : ""}trial ${number}`;
}

/** For each of a JSON list of shapes, {shape, value} or {shape, error}; null for null. */
export function loadShapes(key, load) {
  const one = async (shape) => {
    if (shape === null) return null;
    try {
      return { shape, value: await load(shape) };
    } catch (error) {
      if (error.passing) throw error;
      return { shape, error };
    }
  };
  return Promise.all(JSON.parse(key).map(one));
}
