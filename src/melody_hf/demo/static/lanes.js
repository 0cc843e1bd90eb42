// A take's score: its sections and their intensity, and under those a lane for each instrument.

import { place } from "./timeline.js";

const FEWEST_PITCHES = 14; // so that a lane with few does not draw them as slabs

/** What `redo` calls each of the named sections, such as "chorus 2". */
export function sectionNames(names) {
  const counted = (all, name) => all.filter((other) => other === name).length;
  return names.map((name, index) =>
    name && counted(names, name) > 1 ? `${name} ${counted(names.slice(0, index + 1), name)}` : name,
  );
}

export class Lanes {
  /** `revise(changes, how, seconds)` orders a revision. Without it, the lanes have no controls. */
  constructor(app, root, revise) {
    Object.assign(this, { app, root, revise });
  }

  draw({ lanes, intensities }, seconds) {
    this.lanes = lanes;
    const names = sectionNames(intensities.map(([, , name]) => name));
    const sections = document.createElement("div");
    Object.assign(sections, { className: "sections", role: "group", ariaLabel: "Sections and intensity" });
    sections.append(...intensities.map((each, index) => this.section(each, names[index], seconds)));
    sections.hidden = intensities.every(([, , name, intensity]) => !name && intensity === null);
    this.root.replaceChildren(sections, ...lanes.map((lane) => this.lane(lane, seconds)));
  }

  section([start, end, , intensity], name, seconds) {
    const isRedone = this.revise && name;
    const section = document.createElement(isRedone ? "button" : "span");
    const level = intensity === null ? "" : `, intensity ${Math.round(100 * intensity)}%`;
    const label = section.appendChild(document.createElement("b"));
    label.textContent = isRedone ? `Redo ${name}` : name;
    label.appendChild(document.createElement("small")).textContent = level.slice(2);
    section.title = `${name ?? "A section"}${level}`;
    section.style.setProperty("--level", `${100 * intensity}%`);
    place(section, start, end, seconds);
    if (!isRedone) return section;
    Object.assign(section, { type: "button", ariaLabel: `Redo ${name}${level}` });
    section.addEventListener("click", () => this.revise({ redo: name }, `with a new ${name}`, start));
    return section;
  }

  lane(lane, seconds) {
    const { part, instrument, name, notes } = lane;
    const element = this.app.find("#lane").content.firstElementChild.cloneNode(true);
    const find = (selector) => element.querySelector(selector);
    Object.assign(element, { ariaLabel: `${instrument}, ${part}` }).dataset.plays = part;
    find(".name").textContent = this.revise ? part : `${part}: ${instrument}`;
    drawNotes(find("svg"), notes, seconds);
    for (const control of element.querySelectorAll("button, select")) control.hidden = !this.revise;
    if (!this.revise) return element;

    const others = this.lanes.filter((other) => other !== lane);
    const fellows = others.filter((other) => other.part === part).map((other) => other.instrument);
    const on = (action, changes, how) =>
      find(`[data-lane=${action}]`).addEventListener("click", () => this.revise(changes, how));
    on("mute", { mute: [name] }, `without the ${instrument}`);
    on("solo", { mute: others.map((other) => other.name) }, `the ${instrument} alone`);
    on("redo", { redo: name }, `with the ${instrument} rewritten`);
    find("[data-lane=mute]").hidden = find("[data-lane=solo]").hidden = !others.length;

    // Arrow keys change a select at each step, so a button confirms the choice.
    const [select, confirm] = [find("select"), find("[data-lane=recast]")];
    const choices = this.app.settings.instruments[part].filter((each) => !fellows.includes(each));
    select.append(...[...new Set([...choices, instrument])].map((each) => new Option(each)));
    select.value = instrument;
    confirm.hidden = true;
    select.addEventListener("change", () => (confirm.hidden = select.value === instrument));
    confirm.addEventListener("click", () => {
      const chosen = select.value;
      select.focus();
      select.value = instrument;
      confirm.hidden = true;
      this.revise({ band: { [part]: [...fellows, chosen] } }, `with ${chosen} for ${instrument}`);
    });
    return element;
  }
}

function drawNotes(svg, notes, seconds) {
  const pitches = [...new Set(notes.map(([, , pitch]) => pitch))];
  const [low, high] = [Math.min(...pitches), Math.max(...pitches)];
  const rows = Math.max(FEWEST_PITCHES, high - low + 1);
  const thickness = Math.max(1, rows / FEWEST_PITCHES);
  const top = (high + low + rows - 1) / 2;
  const bars = notes.map(([start, length, pitch]) => `M${start} ${top - pitch}h${0.9 * length}v${thickness}H${start}z`);
  svg.setAttribute("viewBox", `0 0 ${seconds} ${rows + thickness - 1}`);
  svg.firstElementChild.setAttribute("d", bars.join(""));
}
