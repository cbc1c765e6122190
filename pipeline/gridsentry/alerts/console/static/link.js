// Talking to the server: requests, signing in, and a stream that mends itself.

import { byId, say } from "./dom.js";

const RETRY_MS = 1500;
const SILENCE_MS = 8000;
const TIMEOUT_MS = 30000;

/** With a body it posts. A refusal is thrown, with the server's words and `status`. */
export async function ask(path, body) {
  const post = body && {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
  };
  const response = await fetch(path, { ...post, signal: AbortSignal.timeout(TIMEOUT_MS) }).catch(() => {
    throw new Error("The console's server does not answer.");
  });
  if (!response.ok) throw Object.assign(new Error(await response.text()), { status: response.status });
  return response.status === 204 ? null : response.json();
}

function signIn() {
  const dialog = byId("sign-in");
  dialog.onsubmit = async (event) => {
    event.preventDefault();
    try {
      await ask("session", { token: byId("token").value });
      event.target.reset();
      dialog.close();
    } catch (error) {
      say(byId("refusal"), error.message, "critical");
    }
  };
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = resolve));
}

/** Ends when the stream fails or falls silent: a cut cable gives no error. */
function listen(views) {
  const source = new EventSource("api/events");
  return new Promise((resolve) => {
    let watchdog = setTimeout(resolve, SILENCE_MS);
    source.onerror = resolve;
    for (const [name, take] of Object.entries(views)) {
      source.addEventListener(name, (event) => {
        clearTimeout(watchdog);
        watchdog = setTimeout(resolve, SILENCE_MS);
        take(JSON.parse(event.data));
      });
    }
  }).finally(() => source.close());
}

/** The site is fetched at each connection, since a restarted server may have another. */
export async function stayConnected({ onSite, views, onLost }) {
  for (;;) {
    try {
      onSite(await ask("api/site"));
      await listen(views);
    } catch (error) {
      if (error.status === 401) {
        await signIn();
        continue;
      }
    }
    onLost();
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}
