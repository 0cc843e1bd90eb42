// The page's only player, so two things never sound at once.
//
// It joins pieces of sound to the sample, which an <audio> element cannot: that is how a take plays
// while it is made, a loop has no gap, and the radio never ends.

import { Offline, RATE, sleep } from "./server.js";

export const NOT_YET = Symbol("not yet");
const LATENCY = 0.08; // seconds

export class Player extends EventTarget {
  context = null;
  run = null;

  /** Browsers allow sound only after a click or a key, so call this from one. */
  wake() {
    if (navigator.audioSession) navigator.audioSession.type = "playback"; // past a mute switch
    this.context ??= new AudioContext({ sampleRate: RATE });
    if (!this.run?.isPaused) this.context.resume();
  }

  /**
   * `source.piece(frame)` resolves to {bytes, frame, label}, NOT_YET, or null at the end.
   * The player keeps `source.ahead` seconds in hand, and calls `source.ended(error)` once.
   */
  play(source, frame = 0) {
    this.stop();
    this.wake();
    const run = (this.run = { source, frame, pieces: [], until: 0, isPaused: false });
    run.ticker = setInterval(() => this.changed(), 100);
    this.changed();
    this.feed(run).then(
      () => this.run === run && this.stop(),
      (error) => this.run === run && this.stop(error),
    );
  }

  stop(error) {
    const run = this.run;
    if (!run) return;
    this.run = null;
    clearInterval(run.ticker);
    for (const { node } of run.pieces) node.stop();
    run.source.ended(error);
    this.changed();
  }

  pause(isPaused = true) {
    if (!this.run) return;
    this.run.isPaused = isPaused;
    if (isPaused) this.context.suspend();
    else this.context.resume();
    this.changed();
  }

  get isPlaying() {
    return this.run !== null && !this.run.isPaused;
  }

  /** {frame, label, isPaused, isStarved} of what is heard now; null if `source` is not on. */
  stateOf(source) {
    if (!source || this.run?.source !== source) return null;
    const { pieces, frame, isPaused } = this.run;
    const piece = pieces.findLast(({ at }) => at <= this.now());
    const played = piece ? Math.min(this.now() - piece.at, piece.length) : 0;
    const isStarved = !piece || played === piece.length;
    return { frame: (piece?.frame ?? frame) + played, label: piece?.label, isPaused, isStarved };
  }

  now() {
    return Math.round(this.context.currentTime * RATE);
  }

  changed() {
    this.dispatchEvent(new Event("change"));
  }

  async feed(run) {
    let frame = run.frame;
    while (this.run === run) {
      const isFed = run.isPaused || run.until - this.now() > run.source.ahead * RATE;
      const piece = isFed ? NOT_YET : await this.patiently(run.source, frame);
      if (piece === null) break;
      if (piece === NOT_YET) {
        await sleep(0.2);
        continue;
      }
      const buffer = await this.context.decodeAudioData(piece.bytes.slice(0));
      if (this.run === run) this.schedule(run, buffer, piece);
      frame = piece.frame + buffer.length;
    }
    while (this.run === run && this.now() < run.until) await sleep(0.05);
  }

  async patiently(source, frame) {
    try {
      return await source.piece(frame);
    } catch (error) {
      if (!(error instanceof Offline)) throw error;
      await sleep(1);
      return NOT_YET;
    }
  }

  schedule(run, buffer, { frame, label }) {
    const at = run.until > this.now() ? run.until : this.now() + LATENCY * RATE;
    const node = new AudioBufferSourceNode(this.context, { buffer });
    node.connect(this.context.destination);
    node.start(at / RATE);
    run.pieces = run.pieces.filter((piece) => piece.at + piece.length >= this.now() - RATE);
    run.pieces.push({ node, at, frame, label, length: buffer.length });
    run.until = at + buffer.length;
  }
}
