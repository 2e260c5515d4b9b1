// Keeps the audit page's rows fresh. Every page works without it.
"use strict";

const REFRESH_MILLISECONDS = 2000;
const MAX_ROWS = 1000;

/**
 * Shows an answer of `/audit/rows`, which has either the rows that are new or a whole first page.
 * @param {HTMLElement} rows The table's body.
 * @param {Headers} headers
 * @param {string} html
 */
function show(rows, headers, html) {
  const parsed = new DOMParser().parseFromString(`<table><tbody>${html}</tbody></table>`, "text/html");
  const [counted, older] = [headers.get("x-counted"), headers.get("x-older")];
  rows.dataset.newest = headers.get("x-newest") ?? "";
  if (counted !== "new" || older !== null) {
    rows.replaceChildren(...parsed.querySelectorAll("tr"));
    document.getElementById("older")?.setAttribute("href", `/audit?${older ?? ""}`);
    document.getElementById("older")?.toggleAttribute("hidden", older === null);
  } else if (!parsed.querySelector(".empty")) {
    rows.querySelector(".empty")?.parentElement?.remove();
    rows.prepend(...parsed.querySelectorAll("tr"));
  }
  if (counted === null) document.getElementById("counts")?.remove();
  for (const name of ["records", "requests"]) {
    const figure = document.getElementById(name);
    const before = counted === "new" ? Number(figure?.textContent) : 0;
    figure?.replaceChildren(String(before + Number(headers.get(`x-${name}`))));
  }
}

/**
 * @param {HTMLElement} rows The table's body.
 * @param {HTMLInputElement} live The switch that pauses refreshing.
 * @param {HTMLElement} stale The notice for when it fails.
 */
async function follow(rows, live, stale) {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, REFRESH_MILLISECONDS));
    if (!live.checked || document.hidden) continue;
    try {
      const query = new URLSearchParams(location.search);
      query.set("after", rows.children.length > MAX_ROWS ? "" : (rows.dataset.newest ?? ""));
      const reply = await fetch(`/audit/rows?${query.toString()}`);
      stale.hidden = reply.ok;
      // Asking again without a session would only fill the trail with refusals.
      if (reply.status === 401 || reply.status === 403) live.checked = false;
      const html = await reply.text();
      // Rows must not move under the keyboard's focus.
      if (reply.ok && !rows.contains(document.activeElement)) show(rows, reply.headers, html);
    } catch {
      stale.hidden = false;
    }
  }
}

const [rows, live, stale] = ["rows", "live", "stale"].map((id) => document.getElementById(id));
if (rows && stale && live instanceof HTMLInputElement) {
  live.parentElement?.removeAttribute("hidden");
  void follow(rows, live, stale);
}
