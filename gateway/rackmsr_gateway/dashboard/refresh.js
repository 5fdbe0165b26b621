"use strict";

const PAUSE_MS = 2000;
const TIMEOUT_MS = 10000;

// The cookie has taken over, so the token can leave the address bar and the history.
const address = location.origin + location.pathname;
if (location.search) history.replaceState(null, "", address);

async function refresh() {
  const stale = document.getElementById("stale");
  try {
    const response = await fetch(address, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
    if (!fresh.querySelector("main")) throw new Error(`status ${response.status}`);
    // Only what changed is replaced, so a key can be selected and copied.
    for (const part of fresh.querySelectorAll("[data-live]")) {
      const shown = document.getElementById(part.id);
      if (!shown.isEqualNode(part)) shown.replaceWith(part);
    }
    document.title = fresh.title;
    stale.hidden = true;
  } catch (error) {
    stale.textContent = `The gateway does not answer (${error.message}). What is shown is out of date.`;
    stale.hidden = false;
  }
}

async function tick() {
  if (!document.hidden) await refresh();
  setTimeout(tick, PAUSE_MS);
}

setTimeout(tick, PAUSE_MS);
