// What can be done with a take. Each has its own forms, so nothing typed is ever replaced.

import {
  fill, hideUnsupported, inputsOf, isLoop, isRevisable, labelOf, orderOf, replaceIn, valuesFor, valuesOf,
} from "./fields.js";
import { saveFile, stemOf } from "./files.js";
import { Lanes, sectionNames } from "./lanes.js";
import { Offline, RATE, runUpTo } from "./server.js";
import { UNFINISHED, randomSeed } from "./takes.js";
import { Timeline } from "./timeline.js";

const DONE_TO = { extend: "extended", inpaint: "inpainted", vary: "varied", fit: "fitted", accompany: "accompanied" };
const UNPLAYED = "This MIDI is the take as it was played, without your edits to its plan. Play the plan first to have them.";

export class Tools {
  constructor(card) {
    Object.assign(this, { card, app: card.app, take: card.take, root: card.parts.body });
    this.root.append(this.app.find("#tools").content.cloneNode(true));
    hideUnsupported(this.root, this.app.settings.has);
    this.timeline = new Timeline(this.root, (frame) => card.seek(frame));
    for (const button of this.all("[data-opens]")) {
      const { opens } = button.dataset;
      button.addEventListener("click", () => this.open(this.take.tool === opens ? null : opens));
    }
    for (const button of this.all("[data-does]")) {
      button.addEventListener("click", () => card.try(() => this[button.dataset.does]()));
    }
    for (const form of this.all("form")) {
      const { tool } = form.dataset;
      form.addEventListener("input", () => this.keep(tool, valuesOf(form)));
      form.addEventListener("submit", (event) => {
        event.preventDefault();
        card.try(() => this.submit(tool, form, event.submitter?.value));
      });
    }
  }

  all(selector) {
    return Array.from(this.root.querySelectorAll(selector));
  }

  form(tool) {
    return this.root.querySelector(`[data-tool="${tool}"]`);
  }

  open(tool) {
    this.app.takes.update(this.take, { tool, isOpen: true });
    if (tool) this.form(tool).scrollIntoView({ block: "nearest" });
  }

  keep(tool, values) {
    this.app.takes.update(this.take, { drafts: { ...this.take.drafts, [tool]: values } });
  }

  draw() {
    const { take } = this;
    const done = take.state === "done";
    const holds = {
      done,
      heard: !["failed", "gone"].includes(take.state), // so that a card has its height from the start
      changeable: !!take.order && !take.order.like,
      seeded: !!take.order && take.order.verb !== "fit",
      planned: done && !!take.plan,
      coded: done && !!take.python,
      revisable: done && isRevisable(take),
      recorded: done && !(take.order && isRevisable(take)),
      layered: take.layers?.length > 0,
      loopable: !isLoop(take),
      layerable: isRevisable(take) && !take.order?.layers,
    };
    for (const element of this.all("[data-when]")) element.hidden = !holds[element.dataset.when];
    for (const each of this.all("[data-opens]")) each.ariaExpanded = each.dataset.opens === take.tool;
    for (const form of this.all("form")) form.hidden = !done || form.dataset.tool !== take.tool;
    this.timeline.draw(take, `${this.app.server.base}/takes/${take.id}/picture`);
    const parent = this.app.cards.get(take.order?.like ?? take.order?.source)?.take;
    const back = this.root.querySelector("[data-does=back]");
    Object.assign(back, { hidden: !parent || parent.removed, textContent: `Back to take ${parent?.number}` });
    if (done && !this.isFilled) this.fillForms();
    if (!done) this.hasLanes = false;
    else if (!this.hasLanes && this.app.settings.has.scores && !this.app.takes.isAway) this.drawLanes();
  }

  /** Its notes are too many for the browser's list, so they are fetched. */
  async drawLanes() {
    const { take, app, card } = this;
    this.hasLanes = true;
    const score = await app.server.get(`/takes/${take.id}/lanes`).catch((error) => {
      if (error instanceof Offline) this.hasLanes = false;
    });
    if (!score) return;
    const revise = (changes, how, seconds) =>
      card.try(() => {
        const frame = seconds === undefined ? card.heardFrame : runUpTo(seconds);
        return this.revise(changes, `take ${take.number}, ${how}`, frame);
      });
    const lanes = new Lanes(app, this.root.querySelector(".lanes"), isRevisable(take) && revise);
    lanes.draw(score, take.frames / RATE);
  }

  fillForms() {
    const { take } = this;
    this.isFilled = true;
    const [start, end] = [1 / 3, 2 / 3].map((share) => ((share * take.frames) / RATE).toFixed(1));
    const names = sectionNames((take.sections ?? []).map(([, , name]) => name));
    this.form("revise").elements.redo.append(...names.map((name) => new Option(name)));
    const usual = {
      inpaint: valuesFor({ start, end }),
      plan: valuesFor({ plan: take.plan ?? null, prompt: take.order?.prompt ?? null }),
    };
    for (const [tool, values] of Object.entries({ ...usual, ...take.drafts })) {
      fill(this.form(tool), values);
    }
    this.form("python").querySelector("textarea").value = this.python();
  }

  python() {
    const { python = "", files = {} } = this.take;
    const fetches = Object.entries(files).map(
      ([name, route]) => `urlretrieve(${JSON.stringify(this.app.server.base + route)}, "${name}")`,
    );
    if (!fetches.length) return python;
    const note = "# What it was made from. Anyone who has these addresses can fetch it, while the demo has it.";
    return ["from urllib.request import urlretrieve", "", note, ...fetches, "", python].join("\n");
  }

  submit(tool, form, choice) {
    const { take, app } = this;
    if (tool === "download") return this.download(orderOf(form), choice);
    if (tool === "plan") return this.playPlan(orderOf(form));
    if (tool === "revise") return this.reviseBy(form);
    const order = { verb: tool, source: take.id, ...orderOf(form) };
    return app.order(order, `take ${take.number}, ${DONE_TO[tool]}`);
  }

  /** A new take in which all else stays. The take's file holds its settings, but not its reference. */
  revise(changes, origin, frame) {
    const { reference, layers } = this.take.order ?? {};
    const order = { verb: "generate", like: this.take.id, reference, layers, ...changes };
    return this.app.order(order, origin, frame);
  }

  reviseBy(form) {
    const changes = Object.entries(valuesOf(form)).map(
      ([name, [value]]) => `${labelOf(form.elements[name]).toLowerCase()}: ${value}`,
    );
    if (!changes.length) throw new Error("Nothing is filled in. Give what should change.");
    return this.revise(orderOf(form), `take ${this.take.number}, ${changes.join(", ")}`);
  }

  /** To the take that this was made from, and if this plays, to the same moment of that. */
  back() {
    const { like, source } = this.take.order;
    const [card, frame] = [this.app.cards.get(like ?? source), this.card.heardFrame];
    this.app.reveal(card.take);
    card.element.focus({ preventScroll: true });
    if (frame === undefined || !card.hasSound) return;
    card.seek(frame);
    card.play();
  }

  get hasPlanEdits() {
    return this.form("plan").elements.plan.value.trim() !== this.take.plan.trim();
  }

  playPlan({ plan, prompt }) {
    const origin = `the plan of take ${this.take.number}`;
    if (!plan) throw new Error("The plan is empty. Restore it, or write one.");
    if (!isRevisable(this.take)) return this.app.order({ verb: "generate", plan, prompt }, origin);
    return this.revise({ plan: this.hasPlanEdits ? plan : undefined, prompt }, origin);
  }

  /** As it is shown, with any edits. */
  savePlan() {
    saveFile(this.form("plan").elements.plan.value, `${stemOf(this.take, this.card.title)}.toml`);
  }

  async download({ kind, loudness }, choice) {
    const layers = choice === "layers";
    const query = new URLSearchParams({ kind: choice === "mid" ? choice : kind, layers });
    const notices = choice === "mid" && this.hasPlanEdits ? [UNPLAYED] : [];
    if (loudness) query.set("loudness", loudness);
    const show = (notices) => Object.assign(this.card, { notices }).draw();
    show(["Preparing the file…"]);
    let answer;
    try {
      answer = await this.app.server.call("GET", `/takes/${this.take.id}/download?${query}`, undefined, 900);
    } catch (error) {
      if (error.status === 404) this.app.takes.update(this.take, { state: "gone" });
      throw error;
    } finally {
      show(answer ? [...notices, ...answer.notices] : []);
    }
    const ending = layers ? "-layers.zip" : `.${query.get("kind")}`;
    saveFile(answer.bytes, stemOf(this.take, this.card.title) + ending);
  }

  /** Opens the form that made this take, filled in as it was. */
  change() {
    const { order } = this.take;
    if (order.verb === "generate") return this.app.createForm.load(this.take);
    const source = this.app.cards.get(order.source);
    if (source?.take.state !== "done" || source.take.removed) {
      throw new Error("The take that this was made from is gone. Make or upload it again first.");
    }
    this.app.takes.update(source.take, { tool: order.verb, isOpen: true });
    const form = source.tools.form(order.verb);
    replaceIn(form, valuesFor(order));
    form.elements[0].focus();
  }

  reseed() {
    const { order, number } = this.take;
    return this.app.order({ ...order, seed: randomSeed() }, `take ${number}, with a new seed`);
  }

  loop() {
    const origin = `take ${this.take.number}, as a loop`;
    if (isRevisable(this.take)) return this.revise({ loop: true }, origin);
    return this.app.order({ verb: "fit", source: this.take.id, loop: true }, origin);
  }

  layers() {
    return this.revise({ layers: true }, `take ${this.take.number}, in layers`);
  }

  follow() {
    this.app.createForm.add({ reference: this.take.id });
  }

  restore() {
    replaceIn(this.form("plan"), { ...valuesOf(this.form("plan")), plan: [this.take.plan] });
  }

  remove() {
    for (const { take, title } of this.app.cards.values()) {
      if (inputsOf(take).includes(this.take.id)) this.app.takes.update(take, { title });
    }
    if (UNFINISHED.includes(this.take.state)) this.app.takes.cancel(this.take);
    this.app.takes.update(this.take, { removed: true });
    this.card.parts.undo.focus();
  }
}
