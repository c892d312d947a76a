// Keep a view current. An event only says that it is time to ask again, so a missed one loses nothing.

const EVENTS = ["next-hour", "alert"];
const LEAST_PAUSE_MS = 300;
// A forecast is published a moment before it is stored, so each event is followed by a second look.
const SETTLE_MS = 1000;
const RETRY_MS = 2000;
// History publishes nothing, and a dead link raises no error.
const IDLE_MS = 10_000;

/**
 * Call `load` now and after each event that matches `filter`, one call at a time, and `show` what it gives.
 * `report` gets the outcome of each call: `{error}` or `{isStreaming}`. Returns a function that stops it all.
 */
export function follow({ filter, load, show }, report) {
  const query = new URLSearchParams([...Object.entries(filter), ...EVENTS.map((kind) => ["kind", kind])]);
  let source = null;
  let isStopped = false;
  let isStirred = false;
  let wake = () => {};

  function stir() {
    isStirred = true;
    wake();
  }

  function listen() {
    source = new EventSource(`events?${query}`);
    for (const name of [...EVENTS, "gap", "open"]) source.addEventListener(name, stir);
    source.addEventListener("error", () => {
      // The browser would not try again after a refusal, so the loop below does.
      source.close();
      stir();
    });
  }

  async function refresh() {
    try {
      const answer = await load();
      if (isStopped) return true;
      show(answer);
      report({ isStreaming: source.readyState === EventSource.OPEN });
      return true;
    } catch (error) {
      if (!isStopped) report({ error });
      return false;
    }
  }

  async function run() {
    let listenedAt = -Infinity;
    while (!isStopped) {
      const started = performance.now();
      if (!source || (source.readyState === EventSource.CLOSED && started - listenedAt >= RETRY_MS)) {
        listenedAt = started;
        listen();
      }
      const wasStirred = isStirred;
      isStirred = false;
      const isWell = (await refresh()) && source.readyState === EventSource.OPEN;
      // A service that is slow to answer is asked less often.
      const pause = Math.min(IDLE_MS, Math.max(LEAST_PAUSE_MS, 2 * (performance.now() - started)));
      await new Promise((resolve) => setTimeout(resolve, pause));
      if (isStirred) continue;
      await new Promise((resolve) => {
        wake = resolve;
        setTimeout(resolve, !isWell ? RETRY_MS : wasStirred ? SETTLE_MS : IDLE_MS);
      });
    }
  }

  run();
  return () => {
    isStopped = true;
    source.close();
  };
}
