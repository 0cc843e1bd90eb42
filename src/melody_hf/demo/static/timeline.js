// A take's spectrogram, with its sections and chords drawn over it, and its position.

import { RATE } from "./server.js";

const CHORD_PIXELS = 56; // a long piece scrolls sideways, so that its chords stay readable
const WIDEST = 8000;
const KEY_SECONDS = { ArrowLeft: -2, ArrowDown: -2, ArrowRight: 2, ArrowUp: 2 };

const clock = (seconds) =>
  `${Math.floor(seconds / 60)}:${String(Math.floor(seconds % 60)).padStart(2, "0")}`;

/** Between two seconds of a sheet that lasts `seconds`. Returns whether any of it is on it. */
export function place(element, start, end, seconds) {
  const [left, right] = [start, end].map((at) => 100 * Math.max(0, Math.min(1, at / seconds)));
  Object.assign(element.style, { left: `${left}%`, width: `${right - left}%` });
  return right > left;
}

export class Timeline {
  /** `seek(frame)` is called when the visitor picks a moment. */
  constructor(root, seek) {
    const find = (selector) => root.querySelector(selector);
    [this.frame, this.sheet, this.slider] = [".timeline", ".sheet", ".seek input"].map(find);
    [this.playhead, this.clock] = [".playhead", ".clock"].map(find);
    const go = (seconds) => seek(Math.round(RATE * Math.max(0, Math.min(seconds || 0, this.seconds))));
    this.slider.addEventListener("input", () => go(this.slider.valueAsNumber));
    this.slider.addEventListener("keydown", (event) => {
      if (!KEY_SECONDS[event.key]) return;
      event.preventDefault();
      go(this.slider.valueAsNumber + KEY_SECONDS[event.key]);
    });
    this.sheet.addEventListener("click", (event) => {
      if (event.target.closest("button, select")) return;
      const { left, width } = this.sheet.getBoundingClientRect();
      go(((event.clientX - left) / width) * this.seconds);
    });
  }

  draw(take, pictureUrl) {
    this.seconds = this.slider.max = (take.frames ?? 0) / RATE;
    const isDone = take.state === "done";
    for (const part of this.sheet.children) part.hidden = !isDone;
    if (!isDone) this.isDrawn = false;
    if (!isDone || this.isDrawn) return;
    this.isDrawn = true;
    this.sheet.querySelector("img").src = pictureUrl;
    const rows = {
      section: take.sections ?? [],
      chord: take.chords ?? [],
      new: take.changed ? [[...take.changed, "new"]] : [],
    };
    const spans = Object.entries(rows).flatMap(([kind, row]) => row.map((x) => this.span(kind, ...x)));
    this.sheet.querySelector(".spans").replaceChildren(...spans.filter(Boolean));
    const lengths = rows.chord.map(([start, end]) => end - start).sort((a, b) => a - b);
    const short = lengths[Math.floor(lengths.length / 4)] ?? Infinity;
    this.sheet.style.width = `${Math.min(WIDEST, (CHORD_PIXELS * this.seconds) / short)}px`;
  }

  span(kind, start, end, name) {
    const span = document.createElement("span");
    span.appendChild(document.createElement("b")).textContent = name;
    Object.assign(span, { className: kind, title: `${name}, from ${clock(start)}` });
    return place(span, start, end, this.seconds) ? span : null;
  }

  /** If it is out of sight. */
  scrollToPlayhead() {
    const x = this.playhead.offsetLeft - this.frame.scrollLeft;
    if (x < 0 || x > 0.9 * this.frame.clientWidth) this.frame.scrollLeft += x - 8;
  }

  show(frame, isPlaying) {
    const seconds = frame / RATE;
    this.slider.value = seconds;
    this.slider.ariaValueText = this.clock.textContent = `${clock(seconds)} / ${clock(this.seconds)}`;
    this.playhead.style.left = `${(100 * seconds) / (this.seconds || 1)}%`;
    // Turn the page as the playhead leaves it, but let a visitor scroll away and stay there.
    const x = this.playhead.offsetLeft - this.frame.scrollLeft;
    const isInside = x >= 0 && x <= this.frame.clientWidth;
    if (isPlaying && this.wasInside && !isInside) this.frame.scrollLeft += x - 8;
    else this.wasInside = isInside;
  }
}
