// Between a form, what is stored of it, and an order.

const FLAGS = ["loop", "layers"];

/** {name: [value, ...]} of all that is filled in. */
export function valuesOf(form) {
  const values = {};
  for (const [name, value] of new FormData(form)) {
    if (value.trim()) (values[name] ??= []).push(value);
  }
  return values;
}

/** Fields that `values` lacks are emptied. */
export function fill(form, values) {
  for (const field of form.querySelectorAll("[name]")) {
    const own = values[field.name] ?? [];
    if (field.type === "checkbox") field.checked = own.includes(field.value);
    else field.value = own[0] ?? "";
  }
}

/** Its order may have asked for one by the checkbox, or in the prompt. */
export const isLoop = (take) => !!take.order?.loop || Number.isInteger(take.loop_start);

export function labelOf(field) {
  return field.labels?.[0]?.textContent.trim().split("\n")[0] ?? "";
}

/** Texts go as they were typed: the server reads them. */
export function orderOf(form) {
  const order = {};
  for (const [name, values] of Object.entries(valuesOf(form))) {
    if (name === "parts") order.parts = values;
    else if (FLAGS.includes(name)) order[name] = true;
    else order[name] = values[0];
  }
  return order;
}

export function valuesFor(order) {
  const given = Object.entries(order).filter(([, value]) => value !== null && value !== false);
  return Object.fromEntries(
    given.map(([name, value]) => [name, value === true ? ["yes"] : [value].flat().map(String)]),
  );
}

/** Runs `action`, and shows what went wrong in `place`, which covers nothing. */
export async function reporting(place, action) {
  place.textContent = "";
  try {
    await action();
  } catch (error) {
    place.textContent = error.message;
    place.scrollIntoView({ block: "nearest" });
  }
}

/** A live region speaks whenever it is written to, so write only what is new. */
export function say(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function hideUnsupported(root, has) {
  for (const element of root.querySelectorAll("[data-needs]")) {
    if (!has[element.dataset.needs]) element.remove();
  }
}
