// One take in the list: what it is, how it stands, and its play button.

import { inputsOf, isLoop, reporting, say } from "./fields.js";
import { NOT_YET } from "./player.js";
import { RATE, runUpTo } from "./server.js";
import { UNFINISHED } from "./takes.js";
import { Tools } from "./tools.js";

const SECONDS_IN_HAND = 8;

export class Card {
  frame = 0; // where it was last heard
  source = null;
  tools = null;
  playsWhenReady = false;
  firstFrame = undefined; // where it then starts
  notices = []; // of its last download

  constructor(app, take) {
    Object.assign(this, { app, take });
    this.element = app.find("#card").content.firstElementChild.cloneNode(true);
    const parts = Array.from(this.element.querySelectorAll("[data-part]"));
    this.parts = Object.fromEntries(parts.map((part) => [part.dataset.part, part]));
    const on = (name, action) => this.parts[name].addEventListener("click", () => this.try(action));
    on("play", () => this.playOrPause());
    on("toggle", () => {
      app.takes.update(take, { isOpen: !take.isOpen });
      this.element.scrollIntoView({ block: "nearest" });
    });
    on("retry", () => this.focusAfter(app.takes.makeAgain(take)));
    on("upload", () => this.focusAfter(app.upload(null, take.order ? null : take.id)));
    on("cancel", () => this.focusAfter(app.takes.cancel(take)));
    on("undo", () => this.focusAfter(app.takes.update(take, { removed: false })));
    this.draw();
  }

  try(action) {
    return reporting(this.parts.error, action);
  }

  /** The button that had the focus is about to go. */
  focusAfter(promise) {
    this.element.focus();
    return promise;
  }

  get title() {
    const { order, name, origin, title } = this.take;
    const file = name ?? (order?.midi && this.app.storage.get(`tune/${order.midi}`)?.replace(/, \d+ notes$/, ""));
    const inherited = title ?? this.app.cards.get(order?.source ?? order?.like ?? order?.reference)?.title;
    return order?.prompt ?? file?.replace(/\.\w{2,4}$/, "") ?? inherited ?? origin ?? "music";
  }

  get hasSound() {
    return ["working", "done"].includes(this.take.state) && this.take.frames > 0;
  }

  /** Undefined unless it is playing. */
  get heardFrame() {
    return this.app.player.stateOf(this.source)?.isPaused === false ? this.frame : undefined;
  }

  draw() {
    const { take, parts } = this;
    if (this.source && (take.removed || !this.hasSound)) this.app.player.stop();
    parts.title.textContent = `${take.number}. ${this.title}`;
    parts.facts.textContent = this.facts();
    parts.play.disabled = !this.hasSound;
    parts.play.hidden = parts.toggle.hidden = parts.facts.hidden = !!take.removed;
    parts.toggle.ariaExpanded = !!take.isOpen;
    parts.toggle.ariaLabel = `Tools of take ${take.number}`;
    parts.progress.ariaLabel = `Progress of take ${take.number}`;
    parts.progress.hidden = take.removed || !UNFINISHED.includes(take.state);
    parts.progress.value = take.state === "working" ? (take.progress ?? 0) : 0;
    const isFailed = take.state === "failed" && !take.removed;
    const isGone = take.state === "gone" && !take.removed;
    parts.state.className = isFailed ? "error" : "";
    parts.retry.hidden = !take.order || !(isGone || (isFailed && take.cause !== "refused"));
    parts.upload.hidden = !(take.order ? isFailed && take.cause === "input" : isGone);
    parts.cancel.hidden = take.removed || !UNFINISHED.includes(take.state);
    parts.undo.hidden = !take.removed;
    say(parts.notices, take.removed ? "" : [...(take.notices ?? []), ...this.notices].join("\n"));
    parts.body.hidden = take.removed || !take.isOpen;
    if (!parts.body.hidden) (this.tools ??= new Tools(this)).draw();
    this.drawPosition();
    const start = this.firstFrame ?? runUpTo(take.changed?.[0] ?? 0);
    if (this.playsWhenReady && this.hasSound && (take.state === "done" || start < take.frames)) {
      this.playsWhenReady = false;
      this.seek(start < take.frames ? start : 0);
      if (!this.app.player.isPlaying) this.play();
    }
  }

  facts() {
    const { order, origin, frames, bpm, key, time_signature, state } = this.take;
    const facts = [
      state === "done" && `${Number((frames / RATE).toFixed(1))} s`,
      bpm && `${Math.round(bpm)} bpm`,
      key,
      time_signature,
      isLoop(this.take) && "loop",
      order?.layers && "layers",
      order ? order.seed !== undefined && `seed ${order.seed}` : "uploaded",
      origin && `from ${origin}`,
      order?.reference && `in the style of ${this.app.nameOf(order.reference)}`,
      order?.melody && "on your tune",
    ];
    return facts.filter(Boolean).join(" · ");
  }

  stateInWords() {
    const { state, ahead, error, order, removed, cause } = this.take;
    const inputs = inputsOf(this.take).map((id) => this.app.takes.byId.get(id));
    const awaited = inputs.find((input) => UNFINISHED.includes(input?.state));
    const heard = this.app.player.stateOf(this.source);
    const isStuck = heard?.isStarved && !heard.isPaused && this.app.takes.isAway;
    if (removed) return "Removed. Its sound is deleted when you next open this page.";
    return {
      sending: "Waiting for a connection…",
      waiting: ahead ? `Waiting, with ${ahead} before it…` : "Starting…",
      working: "Making it…",
      done: isStuck ? "Waiting for the server…" : "",
      failed: cause === "input" && awaited ? `Waiting for take ${awaited.number}…` : error,
      gone: error ?? `The server no longer has its sound.${order ? "" : " Upload it again."}`,
    }[state];
  }

  drawPosition() {
    const state = this.app.player.stateOf(this.source);
    const isPlaying = !!state && !state.isPaused;
    if (state) this.frame = state.frame;
    say(this.parts.state, this.stateInWords());
    this.parts.play.dataset.playing = isPlaying;
    this.parts.play.ariaLabel = `${isPlaying ? "Pause" : "Play"} take ${this.take.number}`;
    this.tools?.timeline.show(this.frame, isPlaying);
  }

  playOrPause() {
    const state = this.app.player.stateOf(this.source);
    if (state) this.app.player.pause(!state.isPaused);
    else this.play();
  }

  seek(frame) {
    const state = this.app.player.stateOf(this.source);
    if (state) this.app.player.stop();
    this.frame = frame;
    if (state && !state.isPaused) this.play();
    this.drawPosition();
    this.tools?.timeline.scrollToPlayhead();
  }

  play() {
    const loopPieces = new Map();
    const source = {
      ahead: SECONDS_IN_HAND,
      piece: (frame) => this.piece(frame, loopPieces),
      ended: (error) => {
        if (this.source === source) this.source = null;
        if (this.frame > this.take.frames - RATE / 4) this.frame = 0;
        if (error?.status === 404) this.app.takes.update(this.take, { state: "gone" });
        else if (error) this.parts.error.textContent = error.message;
        this.drawPosition();
      },
    };
    this.source = source;
    this.app.player.play(source, this.frame < this.take.frames ? this.frame : 0);
  }

  async piece(frame, loopPieces) {
    const { id, state, frames, loop_start: loopStart } = this.take;
    const loops = Number.isInteger(loopStart);
    if (state === "done" && frame >= frames) {
      if (!loops) return null;
      frame = loopStart;
    }
    const path = `/takes/${id}/sound?start=${frame}`;
    const bytes = loopPieces.get(frame) ?? (await this.app.server.call("GET", path, undefined, 20)).bytes;
    if (bytes && loops) loopPieces.set(frame, bytes);
    return bytes ? { bytes, frame } : NOT_YET;
  }
}
