import { studyJobsCard } from "../jobs/of-study.js";
import { validationButtons } from "../jobs/validating.js";
import { learnOrganTitles } from "../organs.js";
import { download, get, persist, poll, send, serverTime, watcher } from "../server.js";
import { StudyModel, WHOLE_UP_TO, trialCount } from "../study/model.js";
import { studyView } from "../study/view.js";

const TRIALS_A_PAGE = 5000;
const ADDRESS_DELAY_MS = 200;

export async function studyPage({ id, query, signal, rights, memory, show, reload }) {
  const path = `/studies/${id}`;
  const fetchStudy = watcher(path);
  const first = await persist(signal, fetchStudy);
  const ofCase = () => Promise.all([get(`/cases/${first.case_id}`), get(`/jobs?study=${id}`)]);
  const [stored, jobs] = first.case_id ? await persist(signal, ofCase) : [];
  if (stored) learnOrganTitles(stored);
  const numberIn = (key) => (query.has(key) ? Number(query.get(key)) : null);
  const selection = {
    selected: numberIn("trial"),
    compared: numberIn("compare"),
    refined: query.has("refined"),
  };
  const model = new StudyModel(first, stored ? stored.initial_dice : null, selection);
  let cursor = 0;
  let sampled = 0;
  let shown = false;

  async function catchUp() {
    const study = await fetchStudy();
    signal.throwIfAborted();
    // A revision falls only when the database has been put back to an earlier one.
    if (study.revision < cursor) return reload();
    const changed = [];
    let reached = cursor;
    // At first, and again whenever as many have piled up or changed as a page would draw.
    const crowded = model.byNumber.size - sampled + study.revision - cursor > WHOLE_UP_TO;
    const afresh = trialCount(study) > WHOLE_UP_TO && crowded;
    if (afresh) {
      const sample = await get(`${path}/sample`);
      changed.push(...sample.items);
      [reached, sampled] = [sample.cursor, sample.items.length];
    }
    while (reached < study.revision) {
      const page = await get(`${path}/trials?since=${reached}&limit=${TRIALS_A_PAGE}`);
      changed.push(...page.items);
      reached = page.cursor;
      if (!page.more) break;
    }
    signal.throwIfAborted();
    cursor = reached;
    if (study.revision !== model.study.revision || changed.length)
      model.update(study, changed, afresh);
    if (afresh) await Promise.all([model.wanted, model.comparedNumber].map(fetchIfLeftOut));
    model.emit("polled");
  }

  /** The address may name a trial that the sample lacks. */
  async function fetchIfLeftOut(number) {
    const exists = Number.isInteger(number) && number >= 0 && number < trialCount(model.study);
    if (exists && !model.byNumber.has(number))
      model.update(model.study, [await get(`${path}/trials/${number}`)]);
  }

  /** Does something to the study, and shows the result at once; after a conflict, its cause. */
  async function act(method, action, body) {
    try {
      const answer = await send(method, path + action, body);
      model.update(answer.revision === undefined ? await get(path) : answer);
      return answer;
    } catch (error) {
      if (error.status === 409) model.update(await get(path));
      throw error;
    }
  }

  async function create(action, body, key) {
    const made = await send("POST", path + action, body, { "Idempotency-Key": key });
    location.hash = `#/studies/${made.id}`;
  }

  /** The list takes this page's place in the history, so that Back does not lead to it. */
  async function remove() {
    await send("DELETE", path);
    location.replace(memory.studiesAddress ?? "#/studies");
  }

  let delayed;
  model.addEventListener("selection", () => {
    clearTimeout(delayed);
    // Browsers refuse an address that changes as fast as a held key repeats.
    delayed = setTimeout(() => {
      const kept = [
        ["trial", model.wanted],
        ["compare", model.comparedNumber],
        ["refined", model.wantsRefined ? 1 : null],
      ];
      const text = String(new URLSearchParams(kept.filter(([, number]) => number !== null)));
      // The address changes a moment before the signal is aborted.
      if (signal.aborted || location.hash.split("?")[0] !== `#${path}`) return;
      history.replaceState(history.state, "", `#${path}${text && `?${text}`}`);
    }, ADDRESS_DELAY_MS);
  });
  await poll(signal, async () => {
    await catchUp();
    signal.throwIfAborted();
    if (!shown) {
      const allowed = { act: rights.mayChange(first) && act, mayDelete: rights.mayDelete(first) };
      const upload = (action, body) => send("POST", path + action, body);
      const source = { get, download, upload, create, remove, now: serverTime, signal, ...allowed };
      source.validation = allowed.act ? validationButtons(model, { signal, memory }) : null;
      source.jobs = jobs && studyJobsCard(jobs.items, rights);
      show(first.name || `Study ${first.id}`, studyView(model, source));
    }
    shown = true;
    return model.study.state === "running" || model.study.finishing ? 1000 : 2000;
  });
}
