const list = document.getElementById("plan");
const slider = document.getElementById("slider");

function show(key) {
  list.value = key;
  for (const part of document.querySelectorAll("[data-shows]")) {
    part.hidden = part.dataset.shows !== key;
  }
  for (const mark of document.querySelectorAll("[data-plan]")) {
    mark.classList.toggle("picked", mark.dataset.plan === key);
  }
  if (key.startsWith("smooth-")) slider.value = Number(key.split("-")[1]);
}

/** Shows a plan, and notes it in the history so that Back and a reload return to it. */
function pick(key) {
  show(key);
  history.replaceState({ plan: key }, "");
}

/** Shows the noted plan, unless the page has since been written anew without it. */
function restore() {
  const noted = [...list.options].find((it) => it.value === history.state?.plan);
  show(noted?.value ?? list.value);
}

for (const mark of document.querySelectorAll("[data-plan]")) {
  mark.addEventListener("click", () => pick(mark.dataset.plan));
}
list.addEventListener("change", () => pick(list.value));
slider?.addEventListener("input", () => pick(`smooth-${slider.value.padStart(2, "0")}`));
// A browser may put old values into the controls after this script has run, and sends no event.
window.addEventListener("pageshow", restore);
restore();
