// The form that makes a new piece.

import { fill, labelOf, orderOf, replaceIn, reporting, valuesFor, valuesOf } from "./fields.js";

export class CreateForm {
  constructor(app) {
    this.app = app;
    this.form = app.find("#create");
    this.prompt = this.form.elements.prompt;
    this.error = this.form.querySelector("[data-error]");
    const stored = app.storage.get("form") ?? {};
    this.origin = stored.origin; // the number of the take that is being changed
    fill(this.form, stored.values ?? {});
    for (const [name, value] of Object.entries(app.settings.defaults)) {
      if (this.form.elements[name]) this.form.elements[name].placeholder = value;
    }
    this.listen();
    this.changed();
  }

  listen() {
    const { form, app } = this;
    const on = (selector, action) =>
      app.find(selector)?.addEventListener("click", () => reporting(this.error, action));
    form.addEventListener("input", () => this.changed());
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      const origin = this.origin && form.elements.seed.value ? `take ${this.origin}, changed` : null;
      reporting(this.error, () => app.order({ verb: "generate", ...orderOf(form) }, origin));
    });
    this.prompt.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
      event.preventDefault();
      if (!event.repeat) form.requestSubmit();
    });
    const examples = Array.from(app.find("#examples").children);
    for (const example of examples) {
      example.addEventListener("click", () => {
        const isOwn = this.prompt.value.trim() && !examples.some((each) => each.textContent === this.prompt.value);
        if (isOwn) replaceIn(form, { ...valuesOf(form), prompt: [example.textContent] });
        else this.prompt.value = example.textContent;
        this.changed();
        form.requestSubmit();
      });
    }
    on("#choose-tune", async () => this.useTune(await app.upload()));
    on("#hum", async () => this.useTune(await app.record(app.find("#hum"), "your humming")));
    on("#choose-reference", async () => {
      const take = await app.uploadClip();
      if (take) this.add({ reference: take.id });
    });
  }

  /** A take's order, with its seed, ready for one change. */
  load(take) {
    replaceIn(this.form, valuesFor(take.order));
    this.origin = take.number;
    this.changed();
    this.prompt.focus();
  }

  /** These fields of an order join what is filled in. */
  add(order) {
    fill(this.form, { ...valuesOf(this.form), ...valuesFor(order) });
    this.changed();
    this.prompt.focus();
  }

  /** A recording is listed as a take too, even if no tune is found in it. */
  async useTune(upload) {
    if (!upload) return;
    const { notes, notices } = await this.app.server.get(`/takes/${upload.id}/tune`);
    this.app.storage.set(`tune/${upload.id}`, `${upload.name}, ${notes} notes`);
    this.form.elements.melody.value = upload.id;
    this.error.textContent = notices.join(" ");
    this.changed();
    this.app.find("#chips").scrollIntoView({ block: "nearest" });
  }

  changed() {
    const values = valuesOf(this.form);
    if (!values.seed) this.origin = null;
    this.app.storage.set("form", { values, origin: this.origin });
    const count = Array.from(this.prompt.value).length;
    const most = this.app.settings.promptCharacters;
    this.app.find("#length").textContent =
      count > most ? `That is ${count} characters. Shorten it to ${most} or fewer.` : "";

    // Every option that counts is in sight, beside the button, even while the options are folded.
    const names = Object.keys(values).filter((name) => name !== "prompt");
    const chips = names.map((name) => this.chip(`${this.describe(name, values[name])} ×`, [name]));
    if (names.length > 1) chips.push(this.chip("Clear all", names));
    this.app.find("#chips").replaceChildren(...chips);
  }

  describe(name, values) {
    const field = this.form.querySelector(`[name="${name}"]`);
    if (name === "plan") return "An edited plan";
    if (name === "melody") return `Tune: ${this.app.storage.get(`tune/${values[0]}`) ?? "a file"}`;
    if (name === "midi") return `MIDI: ${this.app.storage.get(`tune/${values[0]}`) ?? "a file"}`;
    if (name === "reference") return `Style of ${this.app.nameOf(values[0])}`;
    if (name === "parts") return `Only ${values.join(", ")}`;
    if (field.type === "checkbox") return labelOf(field);
    return `${labelOf(field)}: ${field.selectedOptions?.[0].text ?? values[0]}`;
  }

  chip(text, names) {
    const chip = document.createElement("button");
    Object.assign(chip, { type: "button", className: "small", textContent: text });
    if (names.length === 1) chip.ariaLabel = `Clear ${text.slice(0, -2)}`;
    chip.addEventListener("click", () => {
      const values = valuesOf(this.form);
      for (const name of names) delete values[name];
      replaceIn(this.form, values);
      this.form.querySelector(".primary").focus();
    });
    return chip;
  }
}
