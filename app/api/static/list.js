// The server renders the list, and escapes it. This only swaps in what has changed.
const PAUSE_MS = 1000;

async function refresh() {
  const answer = await fetch(location.href, { headers: { Accept: "text/html" } });
  if (answer.redirected) return location.assign(answer.url);
  if (!answer.ok) throw new Error(answer.statusText);
  const page = new DOMParser().parseFromString(await answer.text(), "text/html");
  const [shown, fresh] = [document, page].map((each) => each.getElementById("jobs"));
  const [rows, freshRows] = [shown, fresh].map((each) => [...each.querySelectorAll("tr, nav")]);
  if (rows.length !== freshRows.length) return shown.replaceWith(fresh);
  // Row by row, so that a link or a selection in a finished row is not taken from under the user.
  rows.forEach((row, index) => {
    if (!row.isEqualNode(freshRows[index])) row.replaceWith(freshRows[index]);
  });
}

async function keepFresh() {
  if (!document.hidden) {
    document.getElementById("stale").hidden = await refresh().then(() => true, () => false);
  }
  setTimeout(keepFresh, PAUSE_MS);
}

setTimeout(keepFresh, PAUSE_MS);
