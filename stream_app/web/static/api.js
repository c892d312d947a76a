// Call the service. Paths are relative, so the page also works under a proxy's prefix.

const PATIENCE_MS = 15_000;

export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** The route's answer. Throws a `Refusal` if that is an error, and something else if there is none. */
export async function call(path, options = {}) {
  const response = await fetch(path, { cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS), ...options });
  if (response.ok) return response.json();
  const answer = await response.json().catch(() => ({}));
  throw new Refusal(response.status, answer.error ?? `the answer was HTTP ${response.status}`);
}

export const meterPath = (meter) => `meters/${encodeURIComponent(meter)}`;
