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

/** `load(number)`, remembering its latest answers. A trial's results never change. */
export function remembered(load, most = 200) {
  const known = new Map();
  return async (number) => {
    if (!known.has(number)) known.set(number, await load(number));
    if (known.size > most) known.delete(known.keys().next().value);
    return known.get(number);
  };
}

/** A key that changes with the completed trials that are selected and compared. */
export function selectionKey(model) {
  return JSON.stringify(
    [model.selected, model.other].map((it) => (it?.objectives ? it.number : null)),
  );
}

/** For each trial in such a key, {number, value} or {number, error}; null where there is none. */
export function loadSelection(key, load) {
  const one = async (number) => {
    if (number === null) return null;
    try {
      return { number, value: await load(number) };
    } catch (error) {
      if (error.passing) throw error;
      return { number, error };
    }
  };
  return Promise.all(JSON.parse(key).map(one));
}
