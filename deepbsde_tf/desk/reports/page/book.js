for (const button of document.querySelectorAll("#trades th button")) {
  button.addEventListener("click", () => {
    const heading = button.parentElement;
    const body = heading.closest("table").tBodies[0];
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const isText = heading.classList.contains("name");
    const keyed = [...body.rows].map((row) => {
      const cell = row.cells[heading.cellIndex];
      return { row, key: isText ? cell.textContent : parseFloat(cell.dataset.number) };
    });
    const order = (a, b) => (isText ? a.localeCompare(b, undefined, { numeric: true }) : a - b);
    // A cell without a number goes last, either way.
    keyed.sort((a, b) => Number.isNaN(a.key) - Number.isNaN(b.key) || sign * order(a.key, b.key));
    for (const { row } of keyed) body.append(row);
  });
}
