// What survives a reload. The number in the prefix is the layout's version; takes have their own.

const PREFIX = "melody-hf/1/";

export class Storage extends EventTarget {
  constructor() {
    super();
    addEventListener("storage", ({ key }) => {
      if (!key?.startsWith(PREFIX)) return;
      this.dispatchEvent(new CustomEvent("elsewhere", { detail: key.slice(PREFIX.length) }));
    });
  }

  get(name) {
    try {
      return JSON.parse(localStorage.getItem(PREFIX + name));
    } catch {
      return null;
    }
  }

  /** Null deletes. */
  set(name, value) {
    try {
      if (value === null) localStorage.removeItem(PREFIX + name);
      else localStorage.setItem(PREFIX + name, JSON.stringify(value));
    } catch {
      this.dispatchEvent(new Event("refused"));
    }
  }

  allUnder(folder) {
    try {
      const keys = Object.keys(localStorage).filter((key) => key.startsWith(PREFIX + folder));
      return keys.map((key) => this.get(key.slice(PREFIX.length))).filter(Boolean);
    } catch {
      return [];
    }
  }
}
