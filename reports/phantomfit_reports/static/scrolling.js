// Brings a page back to where it was scrolled, after Back, Forward or a reload. The browser would
// try that too early, while the page is still loading.

// Browsers refuse changes to the history that come as fast as scroll events.
const NOTE_DELAY_MS = 200;

history.scrollRestoration = "manual";

/** Scrolls to where this entry of the history was left, and notes the place until `signal` ends. */
export function keepPlace(signal) {
  window.scrollTo(0, history.state?.scrolled ?? 0);
  let delayed;
  const note = () => history.replaceState({ scrolled: window.scrollY }, "");
  const noteSoon = () => {
    clearTimeout(delayed);
    delayed = setTimeout(note, NOTE_DELAY_MS);
  };
  window.addEventListener("scroll", noteSoon, { signal });
  window.addEventListener("click", note, { signal, capture: true });
  signal.addEventListener("abort", () => clearTimeout(delayed));
}
