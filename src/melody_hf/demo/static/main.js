// Puts the page together, in a shadow root that Gradio's styles do not reach.

import { Card } from "./card.js";
import { CreateForm } from "./create.js";
import { hideUnsupported, reporting } from "./fields.js";
import { chooseFile } from "./files.js";
import { Player } from "./player.js";
import { RadioForm } from "./radio.js";
import { Server } from "./server.js";
import { Storage } from "./storage.js";
import { Takes } from "./takes.js";

const OFFLINE = "The server cannot be reached. Unfinished takes go on when it is back.";
const KEPT = "Finished ones are safe on its disk.";
const EXPIRING = "If it restarts, finished ones must be made or uploaded again.";
const UNSTORED = "This browser will not store your list, so a reload may lose it. Download what you like.";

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
    this.listen();
    this.createForm = new CreateForm(this);
    this.radioForm = new RadioForm(this);
    for (const take of this.takes.byId.values()) this.draw(take);
    this.takes.keepInStep(settings.keepsTakes);
  }

  listen() {
    const troubles = new Set();
    const offline = `${OFFLINE} ${this.settings.keepsTakes ? KEPT : EXPIRING}`;
    const note = (trouble, holds) => {
      if (holds === troubles.has(trouble)) return;
      troubles[holds ? "add" : "delete"](trouble);
      this.find("#trouble").textContent = [...troubles].join(" ");
    };
    this.storage.addEventListener("refused", () => note(UNSTORED, true));
    this.takes.addEventListener("connection", ({ detail }) => note(offline, !detail));
    this.takes.addEventListener("change", ({ detail }) => this.draw(detail));
    this.takes.addEventListener("new", ({ detail }) => this.reveal(detail));
    this.player.addEventListener("change", () => {
      for (const card of this.cards.values()) if (card.source) card.drawPosition();
    });
    this.find("#choose-clip").addEventListener("click", () =>
      reporting(this.find("#upload-error"), () => this.upload()),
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
    for (const other of this.takes.byId.values()) {
      const isOpen = other === take || !!(other.isOpen && other.tool);
      if (isOpen !== !!other.isOpen) this.takes.update(other, { isOpen });
    }
    this.cards.get(take.id).element.scrollIntoView({ block: "nearest" });
  }

  async order(order, origin) {
    this.player.wake();
    const take = await this.takes.order(order, origin);
    this.player.pause();
    this.cards.get(take.id).playsWhenReady = true;
  }

  async upload() {
    const file = await chooseFile(this.settings.uploadMegabytes);
    if (!file) return null;
    this.find("#upload-status").textContent = `Reading ${file.name}…`;
    try {
      return await this.takes.upload(file);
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
