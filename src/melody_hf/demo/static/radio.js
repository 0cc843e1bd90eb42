// The radio. Its status tells what is heard, which is some seconds behind what was asked for.

import { clearErrors, say } from "./fields.js";
import { NOT_YET } from "./player.js";
import { Refusal, newId } from "./server.js";

const SECONDS_IN_HAND = 2.5; // more would make steering slower

export class RadioForm {
  source = null;
  lastWords = "Stopped.";

  constructor(app) {
    this.app = app;
    this.form = app.find("#radio");
    this.field = this.form.elements.prompt;
    this.error = this.form.querySelector("[data-error]");
    this.field.value = app.storage.get("radio") ?? this.field.value;
    this.field.addEventListener("input", () => {
      app.storage.set("radio", this.field.value);
      this.draw();
    });
    this.form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.startOrSteer();
    });
    app.find("#radio-pause").addEventListener("click", () => app.player.pause(app.player.isPlaying));
    app.find("#radio-stop").addEventListener("click", () => {
      app.player.stop();
      app.find("#radio-go").focus();
    });
    app.player.addEventListener("change", () => this.draw());
    addEventListener("pagehide", () => this.source && app.player.stop());
    this.draw();
  }

  startOrSteer() {
    clearErrors(this.form.getRootNode());
    this.wanted = this.field.value.trim();
    if (this.source) return this.app.player.pause(false);
    const path = `/radio/${newId()}`;
    const leave = () =>
      fetch(this.app.server.base + path, { method: "DELETE", keepalive: true }).catch(() => {});
    const source = {
      ahead: SECONDS_IN_HAND,
      // A chunk that was asked for before Stop may have opened the station again.
      piece: (frame) => this.piece(source, path, frame).finally(() => source === this.source || leave()),
      ended: (error) => {
        this.source = null;
        if (error) this.error.textContent = error.message;
        leave();
      },
    };
    this.lastWords = "Stopped.";
    this.source = source;
    this.app.player.play(source);
  }

  async piece(source, path, frame) {
    const prompt = this.wanted;
    try {
      const { bytes, notices } = await this.app.server.call("POST", path, { prompt }, 60);
      if (notices.length) this.error.textContent = notices.join(" ");
      if (!bytes) this.lastWords = `Stopped, as a stream does after ${this.app.settings.radioMinutes} minutes.`;
      source.accepted = prompt;
      return bytes && { bytes, frame, label: prompt };
    } catch (error) {
      if (!(error instanceof Refusal) || [undefined, prompt].includes(source.accepted)) throw error;
      this.error.textContent = error.message; // a slip of the keyboard should not end the music
      if (this.wanted === prompt) this.wanted = source.accepted;
      return NOT_YET;
    }
  }

  draw() {
    const { find, player } = this.app;
    const state = player.stateOf(this.source);
    find("#radio-go").textContent = state ? "Steer" : "Start";
    find("#radio-pause").textContent = state?.isPaused ? "Resume" : "Pause";
    find("#radio-pause").hidden = find("#radio-stop").hidden = !state;
    say(find("#radio-status"), state ? this.inWords(state) : this.lastWords);
  }

  inWords({ label, isPaused, isStarved }) {
    if (isPaused) return "Paused.";
    if (label === undefined && !this.app.takes.isAway) return "Starting…";
    if (isStarved) return "Waiting for the server…";
    if (label !== this.wanted) return `Playing “${label}”. Turning to “${this.wanted}”…`;
    const isEdited = this.field.value.trim() !== this.wanted;
    return `Playing “${label}”.${isEdited ? " Press Enter to steer." : ""}`;
  }
}
