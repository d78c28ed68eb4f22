"use strict";
const rows = [...document.querySelectorAll("#modules tbody tr")];
const headers = [...document.querySelectorAll("#modules th")];

headers.forEach((header, column) => header.addEventListener("click", () => {
  const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  headers.forEach((other) => other.removeAttribute("aria-sort"));
  header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const compare = (a, b) =>
    "value" in a.dataset ? a.dataset.value - b.dataset.value : a.textContent.localeCompare(b.textContent);
  rows[0].parentNode.append(...[...rows].sort((a, b) => sign * compare(a.cells[column], b.cells[column])));
}));

document.getElementById("search")?.addEventListener("input", (event) => {
  const query = event.target.value.trim().toLowerCase();
  const genes = [...document.querySelectorAll(".genes span")];
  const names = (gene) => [gene.textContent.toLowerCase(), gene.dataset.id.toLowerCase()];
  // A whole name finds that gene alone, and anything else the genes that start with it.
  const exact = genes.some((gene) => names(gene).includes(query));
  const matches = (name) => (exact ? name === query : query !== "" && name.startsWith(query));
  genes.forEach((gene) => gene.classList.toggle("hit", names(gene).some(matches)));
  for (const row of rows) {
    const section = document.getElementById(row.dataset.section);
    row.hidden = section.hidden = query !== "" && !section.querySelector(".hit");
  }
  const count = rows.filter((row) => !row.hidden).length;
  document.getElementById("overview").hidden = query !== "";
  document.getElementById("hits").textContent = query && `in ${count} of ${rows.length} modules`;
});
