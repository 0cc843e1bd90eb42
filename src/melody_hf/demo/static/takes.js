// The visitor's list of takes, kept in the browser and in step with the server.
//
// A take's state is sending, waiting, working, done, failed, or gone from the server.

import { inputsOf } from "./fields.js";
import { checksumOf } from "./files.js";
import { Offline, Refusal, newId, sleep } from "./server.js";

export const UNFINISHED = ["sending", "waiting", "working"];
const POLL_SECONDS = 0.4;
const NUDGE_SECONDS = 3;
const BATCH = 100;
const VERSION = 2; // of a stored take; those of version 1 state none

/** In version 1, a slash in chords with no bar lines was a bar. Now it is a beat. */
function migrated(take) {
  const chords = take.order?.chords ?? "";
  const words = chords.split(/(?:[\s,;→>]|->)+(?![^()]*\))|-(?=[A-G])/);
  const hasSlashes = !chords.includes("|") && words.some((word) => ["/", "."].includes(word));
  if (take.version || !hasSlashes) return take;
  const bars = words.filter((word) => word && word !== "-").join(" | ");
  return { ...take, order: { ...take.order, chords: bars } };
}

export const randomSeed = () => Math.floor(Math.random() * 2 ** 31);

export class Takes extends EventTarget {
  /** `work(id)` puts a take into Gradio's queue. Doing so twice does no harm. */
  constructor(server, storage, work) {
    super();
    Object.assign(this, { server, storage, work });
    this.byId = new Map();
    this.sending = new Set();
    this.nudged = new Map();
    this.removed = new Set(); // before this visit, so past undoing
    this.cancelled = new Set(); // which the server has yet to hear
    this.asksAll = true;
    server.addEventListener("away", () => this.lose());
    for (const take of storage.allUnder("take/").sort((a, b) => a.number - b.number)) {
      if (take.removed) this.removed.add(take.id);
      else this.byId.set(take.id, migrated(take));
    }
    storage.addEventListener("elsewhere", ({ detail: name }) => {
      const take = name.startsWith("take/") && storage.get(name);
      const own = this.byId.get(name.slice("take/".length));
      if (!take && own?.removed) own.state = "gone"; // another tab has had it deleted
      if (!take) return;
      this.byId.set(take.id, Object.assign(own ?? {}, migrated(take)));
      this.announce("change", this.byId.get(take.id));
    });
  }

  announce(kind, detail) {
    this.dispatchEvent(new CustomEvent(kind, { detail }));
  }

  update(take, changes) {
    Object.assign(take, changes);
    this.storage.set(`take/${take.id}`, take);
    this.announce("change", take);
  }

  create(facts) {
    const numbers = Array.from(this.byId.values(), (take) => take.number);
    const number = 1 + Math.max(this.storage.get("count") ?? 0, ...numbers);
    const take = { version: VERSION, id: newId(), number, ...facts };
    this.byId.set(take.id, take);
    return take;
  }

  /** Throws the server's refusal, and then lists nothing. Without a connection, it waits. */
  async order(order, facts) {
    const keepsSeed = order.like && !order.redo;
    if (!keepsSeed) order = { ...order, seed: order.seed ?? randomSeed() };
    const take = this.create({ order, ...facts, state: "sending" });
    this.storage.set(`take/${take.id}`, take);
    try {
      await this.send(take);
    } catch (error) {
      if (!(error instanceof Offline)) {
        this.byId.delete(take.id);
        this.storage.set(`take/${take.id}`, null);
        throw error;
      }
    }
    this.add(take);
    return take;
  }

  /**
   * Resolves to its take; or for MIDI, which is not listed, to the server's facts of it.
   * A file always gets the same id, so that the takes made from it find it again.
   */
  async upload(file, lostId) {
    const checksum = await checksumOf(file);
    const id = lostId ?? this.idOfFile(checksum, file.name) ?? newId();
    await this.server.call("PUT", `/uploads/${id}?${new URLSearchParams({ name: file.name })}`, file);
    const facts = { id, ...(await this.server.status([id])).takes[id], error: null, removed: false };
    this.storage.set(`upload/${id}`, { id, checksum });
    this.resume(id);
    if (facts.tune) return facts;
    return this.add(Object.assign(this.byId.get(id) ?? this.create({ id }), facts));
  }

  /** An earlier release kept no checksums, so its lost uploads go by their names. */
  idOfFile(checksum, name) {
    const same = this.storage.allUnder("upload/").find((upload) => upload.checksum === checksum);
    const isIt = (take) => take.state === "gone" && take.name === name && !this.storage.get(`upload/${take.id}`);
    return (same ?? [...this.byId.values()].find(isIt))?.id;
  }

  /** Sends the orders that failed for lack of this take. */
  resume(id) {
    for (const take of this.byId.values()) {
      const lacksInput = take.state === "failed" && take.cause === "input" && !take.removed;
      if (lacksInput && inputsOf(take).includes(id)) this.sendAgain(take);
    }
  }

  /** With the takes that it is made from, if they are lost too. It then follows them. */
  async makeAgain(take) {
    for (const input of inputsOf(take).map((id) => this.byId.get(id))) {
      if (input?.order && ["gone", "failed"].includes(input.state)) await this.makeAgain(input);
    }
    await this.sendAgain(take);
  }

  add(take) {
    this.storage.set("count", Math.max(take.number, this.storage.get("count") ?? 0));
    this.update(take, {});
    this.announce("new", take);
    return take;
  }

  async send(take) {
    this.sending.add(take.id);
    try {
      await this.server.call("PUT", `/takes/${take.id}`, take.order, 20);
    } finally {
      this.sending.delete(take.id);
    }
    if (take.state !== "sending") return void this.cancelled.add(take.id); // meanwhile
    Object.assign(take, { state: "waiting", error: null, frames: 0, progress: 0 });
    this.nudge(take);
  }

  /** Under its own id, so that the takes made from it still find it. */
  async sendAgain(take) {
    this.cancelled.delete(take.id);
    this.update(take, { state: "sending" });
    try {
      await this.send(take);
      this.update(take, {});
    } catch (error) {
      const cause = error.status === 410 ? "input" : null;
      if (error instanceof Refusal) this.update(take, { state: "failed", error: error.message, cause });
    }
  }

  nudge(take) {
    this.nudged.set(take.id, Date.now());
    this.work(take.id);
  }

  cancel(take) {
    this.update(take, { state: "failed", error: "Cancelled.", cause: null });
    this.cancelled.add(take.id);
    this.stopCancelled().catch(() => {}); // or else when the server is back
  }

  async stopCancelled() {
    for (const id of this.cancelled) {
      await this.server.call("DELETE", `/takes/${id}`, undefined, 20).catch((error) => {
        if (error instanceof Offline) throw error;
      });
      this.cancelled.delete(id);
    }
  }

  lose() {
    this.asksAll = this.isAway = true;
    this.announce("connection");
  }

  /** One that is in use stays until the next visit. */
  async deleteRemoved() {
    for (const id of this.removed) {
      if (this.byId.has(id)) continue; // it was uploaded again
      await this.server.call("DELETE", `/takes/${id}`).then(
        () => this.storage.set(`take/${id}`, null),
        () => {},
      );
    }
  }

  /** Lists the takes that this browser made while the demo had another port. */
  async adoptOwn() {
    for (const id of await this.server.get("/takes")) {
      if (this.byId.has(id) || this.removed.has(id)) continue;
      const facts = (await this.server.status([id])).takes[id];
      if (facts && !this.byId.has(id)) this.update(this.create({ id, ...facts }), {});
    }
  }

  /** Asks about every take after a reload or an outage, and else about the unfinished ones. */
  async keepInStep(keepsTakes) {
    this.deleteRemoved();
    for (; ; await sleep(this.asksAll ? 1 : POLL_SECONDS)) {
      const { asksAll } = this;
      this.asksAll = false;
      const due = [...this.byId.values()].filter(
        ({ state }) => UNFINISHED.includes(state) || (asksAll && state !== "failed"),
      );
      try {
        if (asksAll && keepsTakes) await this.adoptOwn();
        await this.stopCancelled();
        for (let first = 0; first < Math.max(due.length, asksAll); first += BATCH) {
          await this.refresh(due.slice(first, first + BATCH), asksAll);
        }
        this.isAway = this.asksAll;
        this.announce("connection");
      } catch {
        this.lose();
      }
    }
  }

  async refresh(takes, hasReconnected) {
    const states = takes.map(({ id, state }) => !this.sending.has(id) && state);
    const answer = await this.server.status(takes.map(({ id }) => id));
    for (const [index, take] of takes.entries()) {
      const facts = answer.takes[take.id];
      if (take.state !== states[index]) continue; // the answer is older than what we know
      if (take.state === "sending" || (!facts && UNFINISHED.includes(take.state))) {
        await this.sendAgain(take);
      } else if (!facts) {
        this.update(take, { state: "gone", error: null });
      } else if (take.state !== "done" || facts.state !== "done") {
        this.update(take, { error: null, ...facts });
        if (take.state === "done") this.resume(take.id);
        const isLate = Date.now() - (this.nudged.get(take.id) ?? 0) > 1000 * NUDGE_SECONDS;
        // Gradio drops a waiting event when its page is reloaded or cut off.
        if (take.state === "waiting" && isLate && (hasReconnected || answer.idle)) this.nudge(take);
      }
    }
  }
}
