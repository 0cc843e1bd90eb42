// What can be done with a take. Each has its own forms, so nothing typed is ever replaced.

import { fill, hideUnsupported, isLoop, orderOf, valuesFor, valuesOf } from "./fields.js";
import { saveFile, stemOf } from "./files.js";
import { RATE } from "./server.js";
import { Timeline } from "./timeline.js";

const DONE_TO = { extend: "extended", inpaint: "inpainted", vary: "varied" };
// A plan settles the rest of an order.
const BESIDE_A_PLAN = [
  "seed", "negative_prompt", "reference", "loop", "layers",
  "num_inference_steps", "guidance_scale", "temperature",
];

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
  }

  keep(tool, values) {
    this.app.takes.update(this.take, { drafts: { ...this.take.drafts, [tool]: values } });
  }

  draw() {
    const { take } = this;
    const done = take.state === "done";
    const isPiece = take.order?.verb === "generate";
    const holds = {
      done,
      heard: !["failed", "gone"].includes(take.state), // so that a card has its height from the start
      ordered: !!take.order,
      planned: done && !!take.plan,
      coded: done && !!take.python,
      layered: take.layers?.length > 0,
      loopable: isPiece && !isLoop(take),
      layerable: isPiece && !take.order.layers,
    };
    for (const element of this.all("[data-when]")) element.hidden = !holds[element.dataset.when];
    for (const each of this.all("[data-opens]")) each.ariaExpanded = each.dataset.opens === take.tool;
    for (const form of this.all("form")) form.hidden = !done || form.dataset.tool !== take.tool;
    this.timeline.draw(take, `${this.app.server.base}/takes/${take.id}/picture`);
    if (done && !this.isFilled) this.fillForms();
  }

  fillForms() {
    const { take } = this;
    this.isFilled = true;
    const [start, end] = [1 / 3, 2 / 3].map((share) => ((share * take.frames) / RATE).toFixed(1));
    const usual = {
      inpaint: valuesFor({ start, end }),
      plan: valuesFor({ plan: take.plan ?? null, prompt: take.order?.prompt ?? null }),
    };
    for (const [tool, values] of Object.entries({ ...usual, ...take.drafts })) {
      fill(this.form(tool), values);
    }
    this.form("python").querySelector("textarea").value = take.python ?? "";
  }

  submit(tool, form, choice) {
    const { take, app } = this;
    if (tool === "download") return this.download(orderOf(form), choice);
    if (tool !== "plan") {
      const order = { verb: tool, source: take.id, ...orderOf(form) };
      return app.order(order, `take ${take.number}, ${DONE_TO[tool]}`);
    }
    const kept = Object.entries(take.order ?? {}).filter(([name]) => BESIDE_A_PLAN.includes(name));
    const order = { verb: "generate", ...Object.fromEntries(kept), plan: "", ...orderOf(form) };
    return app.order(order, `the plan of take ${take.number}`);
  }

  async download({ kind, loudness }, choice) {
    const [isPlan, layers] = [["mid", "toml"].includes(choice), choice === "layers"];
    const query = new URLSearchParams({ kind: isPlan ? choice : kind, layers });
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
      show(answer?.notices ?? []);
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
    fill(form, valuesFor(order));
    source.tools.keep(order.verb, valuesOf(form));
    form.elements[0].focus();
  }

  again(changes, how) {
    return this.app.order({ ...this.take.order, ...changes }, `take ${this.take.number}, ${how}`);
  }

  reseed() {
    return this.again({ seed: null }, "with a new seed");
  }

  loop() {
    return this.again({ loop: true, ending: null }, "as a loop");
  }

  layers() {
    return this.again({ layers: true }, "in layers");
  }

  follow() {
    this.app.createForm.follow(this.take);
  }

  restore() {
    this.form("plan").elements.plan.value = this.take.plan;
    this.keep("plan", valuesOf(this.form("plan")));
  }

  remove() {
    if (["sending", "waiting"].includes(this.take.state)) this.app.takes.cancel(this.take);
    this.app.takes.update(this.take, { removed: true });
    this.card.parts.undo.focus();
  }
}
