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

for (const mark of document.querySelectorAll("[data-plan]")) {
  mark.addEventListener("click", () => show(mark.dataset.plan));
}
list.addEventListener("change", () => show(list.value));
slider?.addEventListener("input", () => show(`smooth-${slider.value.padStart(2, "0")}`));
show(list.value);
