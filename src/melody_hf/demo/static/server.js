// Calls to the routes of web.py.

export const RATE = 48000;
const RUN_UP_SECONDS = 2;

/** The frame from which to hear what is new at that second. */
export const runUpTo = (seconds) => Math.round(RATE * Math.max(0, seconds - RUN_UP_SECONDS));

/** The server said no, and why. */
export class Refusal extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

/** The server did not answer. The same call may work later. */
export class Offline extends Error {
  constructor() {
    super("The server cannot be reached. Try again in a moment.");
  }
}

export const sleep = (seconds) => new Promise((resolve) => setTimeout(resolve, 1000 * seconds));

/** Whoever knows an id can hear its take, so it must not be guessable. */
export function newId() {
  const bytes = crypto.getRandomValues(new Uint8Array(16));
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

/** It announces "away" whenever a call gets no answer. */
export class Server extends EventTarget {
  constructor(base) {
    super();
    this.base = base;
  }

  /** Resolves to the whole answer: {bytes, notices}, with no bytes if it had no content. */
  async call(method, path, body, patience = 180) {
    const isJson = body !== undefined && !(body instanceof Blob);
    let response, bytes;
    try {
      response = await fetch(this.base + path, {
        method,
        body: isJson ? JSON.stringify(body) : body,
        headers: isJson ? { "Content-Type": "application/json" } : {},
        signal: body instanceof Blob ? null : AbortSignal.timeout(1000 * patience),
      });
      bytes = await response.arrayBuffer();
    } catch {
      response = null;
    }
    if (!response || response.status > 500) {
      this.dispatchEvent(new Event("away")); // with a status, a proxy speaks for it
      throw new Offline();
    }
    if (!response.ok) throw new Refusal(reason(bytes, response.status), response.status);
    const notices = JSON.parse(response.headers.get("X-Notices") ?? "[]");
    return { bytes: response.status === 204 ? null : bytes, notices };
  }

  async get(path) {
    return parsed((await this.call("GET", path)).bytes);
  }

  async status(ids) {
    return parsed((await this.call("POST", "/status", ids, 10)).bytes);
  }
}

const parsed = (bytes) => JSON.parse(new TextDecoder().decode(bytes));

function reason(bytes, status) {
  try {
    const { detail } = parsed(bytes);
    if (typeof detail === "string") return detail;
  } catch {
    // It is not one of our answers.
  }
  return `The server failed, with status ${status}. Try again.`;
}
