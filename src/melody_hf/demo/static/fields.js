// Between a form, what is stored of it, and an order.

const FLAGS = ["loop", "layers", "mix"];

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

/** Whether `like=` keeps its music. Takes of an earlier release do not say. */
export const isRevisable = (take) => take.revisable ?? (take.order?.verb === "generate" && !!take.plan);

/** The ids of the takes and files that its order reads. */
export const inputsOf = ({ order }) =>
  ["source", "like", "reference", "melody", "midi"].map((name) => order?.[name]).filter(Boolean);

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

/** Fills the form anew. Until the next typing, its Undo button brings back what it had. */
export function replaceIn(form, values) {
  const [undo, before] = [form.querySelector("[data-undo]"), valuesOf(form)];
  const put = (values) => {
    fill(form, values);
    form.dispatchEvent(new Event("input", { bubbles: true }));
  };
  put(values);
  if (JSON.stringify(valuesOf(form)) === JSON.stringify(before)) return;
  undo.hidden = Object.keys(before).length === 0;
  undo.onclick = () => {
    put(before);
    undo.hidden = true;
    form.elements[0].focus();
  };
  form.oninput = ({ isTrusted }) => void (undo.hidden ||= isTrusted);
}

/** An error stands only until the visitor tries something else. */
export function clearErrors(root) {
  for (const place of root.querySelectorAll("[data-error]")) say(place, "");
}

/** Runs `action`, and shows what went wrong in `place`, which covers nothing. */
export async function reporting(place, action) {
  clearErrors(place.getRootNode());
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
