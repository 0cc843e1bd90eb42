// Puts the page together, in a shadow root that Gradio's styles do not reach.

import { Card } from "./card.js";
import { CreateForm } from "./create.js";
import { clearErrors, hideUnsupported, reporting } from "./fields.js";
import { chooseFile, saveFile, startRecording } from "./files.js";
import { Player } from "./player.js";
import { RadioForm } from "./radio.js";
import { Server } from "./server.js";
import { Storage } from "./storage.js";
import { Takes } from "./takes.js";

const OFFLINE = "The server cannot be reached. Unfinished takes go on when it is back.";
const KEPT = "Finished ones are safe on its disk.";
const EXPIRING = "If it restarts, finished ones must be made or uploaded again.";
const UNSTORED = "This browser will not store your list, so a reload may lose it. Download what you like.";
const REPEAT_MILLISECONDS = 600; // the same order within so long is a slip of the finger

class App {
  cards = new Map();

  constructor(root, base, settings, work) {
    this.settings = settings;
    this.find = (selector) => root.querySelector(selector);
    this.server = new Server(base);
    this.storage = new Storage();
    this.player = new Player();
    this.takes = new Takes(this.server, this.storage, work);
    this.find("#about").textContent = settings.about;
    this.find("#fine-print").textContent = settings.finePrint;
    this.listen(root);
    this.createForm = new CreateForm(this);
    this.radioForm = new RadioForm(this);
    for (const take of this.takes.byId.values()) this.draw(take);
    this.takes.keepInStep(settings.keepsTakes);
  }

  listen(root) {
    // The first click of two may have moved the page, so the second could land on any button.
    const dropSecondClick = (event) => {
      if (event.detail < 2 || !event.target.closest("button:not(.play)")) return;
      event.preventDefault();
      event.stopPropagation();
    };
    root.addEventListener("click", dropSecondClick, true);
    root.addEventListener("keydown", (event) => {
      const isHeld = event.repeat && event.key === "Enter";
      if (isHeld && !event.target.matches("[name=plan]")) event.preventDefault();
    });
    root.addEventListener("input", ({ isTrusted }) => isTrusted && clearErrors(root));
    const troubles = new Set();
    const offline = `${OFFLINE} ${this.settings.keepsTakes ? KEPT : EXPIRING}`;
    const note = (trouble, holds) => {
      if (holds === troubles.has(trouble)) return;
      troubles[holds ? "add" : "delete"](trouble);
      this.find("#trouble").classList.toggle("away", troubles.has(offline));
      this.find("#trouble").textContent = [...troubles].join(" ");
    };
    this.storage.addEventListener("refused", () => note(UNSTORED, true));
    this.takes.addEventListener("connection", () => {
      if (troubles.has(offline) && !this.takes.isAway) for (const card of this.cards.values()) card.draw();
      note(offline, !!this.takes.isAway);
    });
    this.takes.addEventListener("change", ({ detail }) => this.draw(detail));
    this.takes.addEventListener("new", ({ detail }) => this.reveal(detail));
    this.player.addEventListener("change", () => {
      for (const card of this.cards.values()) if (card.source) card.drawPosition();
    });
    this.find("#choose-clip").addEventListener("click", () =>
      reporting(this.find("#upload-error"), () => this.uploadAny()),
    );
    this.find("#record").addEventListener("click", ({ target }) =>
      reporting(this.find("#upload-error"), () => this.record(target, "your recording")),
    );
  }

  draw(take) {
    if (this.cards.has(take.id)) return this.cards.get(take.id).draw();
    const card = new Card(this, take);
    const earlier = [...this.cards.values()].filter((other) => other.take.number <= take.number);
    const next = earlier.sort((a, b) => a.take.number - b.take.number).at(-1);
    this.cards.set(take.id, card);
    this.find("#takes").insertBefore(card.element, next?.element ?? null);
    this.find("#empty").hidden = true;
  }

  /** Opens a new take, folds those that are not being worked on, and brings it on screen. */
  reveal(take) {
    const { element } = this.cards.get(take.id);
    const focused = element.getRootNode().activeElement;
    for (const other of this.takes.byId.values()) {
      const isOpen = other === take || !!(other.isOpen && other.tool);
      if (isOpen !== !!other.isOpen) this.takes.update(other, { isOpen });
    }
    if (focused?.closest("[data-part=body][hidden]")) element.focus({ preventScroll: true });
    element.scrollIntoView({ block: "nearest" });
  }

  /** It plays when it is ready, from `frame` or else from just before what is new. */
  async order(order, origin, frame) {
    const [last, asked] = [this.lastOrder, { text: JSON.stringify(order), at: performance.now() }];
    if (last?.text === asked.text && asked.at - last.at < REPEAT_MILLISECONDS) return;
    this.lastOrder = asked;
    this.find("#upload-status").textContent = "";
    this.player.wake();
    const take = await this.takes.order(order, { origin }).catch((error) => {
      this.lastOrder = null;
      throw error;
    });
    this.player.pause();
    Object.assign(this.cards.get(take.id), { playsWhenReady: true, firstFrame: frame });
  }

  /** MIDI is played at once: note for note, or with no scores as a plan, which needs a prompt. */
  async uploadAny() {
    this.player.wake();
    const { id, tune, name, seconds } = (await this.upload()) ?? {};
    if (!tune) return;
    const { has, pieceSeconds } = this.settings;
    if (!has.plans) throw new Error("This model cannot play MIDI. Upload a recording.");
    this.storage.set(`tune/${id}`, name);
    const order = { verb: "generate", midi: id, ...(seconds > pieceSeconds && { seconds: pieceSeconds }) };
    if (has.scores) return this.order(order, order.seconds ? `the first ${pieceSeconds} s of ${name}` : name);
    this.createForm.add(order);
    this.find("#upload-status").textContent = `Type a prompt, and Generate plays the tune and chords of ${name}.`;
  }

  /** The first press of `button` starts the microphone, and resolves to its take after the next. */
  async record(button, name) {
    if (this.recording) return void (await this.recording).stop();
    const label = button.textContent;
    this.player.pause();
    let file;
    try {
      const recording = await (this.recording = startRecording(name));
      button.textContent = "Stop recording";
      file = await recording.file;
    } finally {
      this.recording = null;
      button.textContent = label;
    }
    return this.upload(file).catch((error) => {
      saveFile(file, `${name}.${file.type.match(/\/(\w+)/)?.[1] ?? "webm"}`);
      throw new Error(`${error.message} The recording was saved as a file, to upload later.`);
    });
  }

  async uploadClip() {
    const take = await this.upload();
    if (take?.tune) throw new Error("That is MIDI. Choose a recording.");
    return take;
  }

  /** Resolves to null if no file is given or chosen. */
  async upload(given, lostId) {
    const file = given ?? (await chooseFile(this.settings.uploadMegabytes));
    if (!file) return null;
    this.find("#upload-status").textContent = `Reading ${file.name}…`;
    try {
      return await this.takes.upload(file, lostId);
    } finally {
      this.find("#upload-status").textContent = "";
    }
  }

  nameOf(id) {
    const take = this.takes.byId.get(id);
    return take ? `take ${take.number}` : "a removed take";
  }
}

export async function start(element, base, settings, work) {
  const root = element.firstElementChild.attachShadow({ mode: "open" });
  const style = Object.assign(document.createElement("link"), { rel: "stylesheet" });
  await new Promise((resolve) => {
    Object.assign(style, { href: `${base}/static/page.css`, onload: resolve, onerror: resolve });
    root.append(style);
  });
  const markup = Object.assign(document.createElement("template"), { innerHTML: settings.markup });
  hideUnsupported(markup.content, settings.has);
  root.append(markup.content);
  new App(root, base, settings, work);
}
