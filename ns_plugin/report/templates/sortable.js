// A click on a column's name sorts by it, and a second click reverses that. Empty cells stay last.
const byText = new Intl.Collator(undefined, { numeric: true }).compare;
for (const table of document.querySelectorAll("table.sortable")) {
  const headers = [...table.querySelectorAll("th[scope=col]")];
  headers.forEach((header, column) => header.addEventListener("click", () => {
    const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headers.forEach((each) => each.removeAttribute("aria-sort"));
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const body = table.tBodies[0];
    const cells = [...body.rows].map((row) => row.cells[column]);
    const isNumeric = cells.some((cell) => cell.dataset.sort);
    const key = (cell) => (isNumeric ? cell.dataset.sort : cell.textContent);
    cells.sort((a, b) => {
      const [x, y] = [key(a), key(b)];
      return x && y ? sign * (isNumeric ? x - y : byText(x, y)) : !x - !y;
    });
    body.append(...cells.map((cell) => cell.parentElement));
  }));
}
