// The settings' inputs. Each field follows the configuration until it is edited, and gives its value for a patch.

import { element } from "./dom.js";
import { labelOf, number, parseNumber, spanOf } from "./format.js";

function valueAt(config, path) {
  const [table, key] = path.split(".");
  return config[table]?.[key] ?? null;
}

class Cell {
  constructor(input) {
    this.input = input;
    this.property = input.type === "checkbox" ? "checked" : "value";
    this.inForce = this.typed;
    input.addEventListener("input", () => this.#mark());
  }

  get typed() {
    return this.input[this.property];
  }

  get edited() {
    return this.typed !== this.inForce;
  }

  /** `overwrite(cell)` says whether an edit gives way. */
  follow(value, overwrite) {
    const keep = this.edited && !overwrite(this);
    this.inForce = this.property === "checked" ? value : String(value ?? "");
    if (!keep) this.input[this.property] = this.inForce;
    this.#mark();
  }

  #mark() {
    this.input.classList.toggle("edited", this.edited);
  }
}

export class Single {
  constructor({ path, label, choices }, config) {
    const input = choices
      ? element("select", {}, ...choices.map((choice) => element("option", {}, choice)))
      : element("input", { type: typeof valueAt(config, path) === "boolean" ? "checkbox" : "text", autocomplete: "off" });
    input.title = path;
    Object.assign(this, { path, label, choices, cells: [new Cell(input)] });
    this.node = element("label", { className: "setting" }, label, input);
  }

  follow(config, overwrite) {
    this.cells[0].follow(valueAt(config, this.path), overwrite);
  }

  value() {
    const { typed } = this.cells[0];
    return this.choices || typeof typed === "boolean" ? typed : parseNumber(typed, this.label);
  }
}

export class Column {
  /** `of` is x, u or v. */
  constructor({ path, label }, of, config) {
    Object.assign(this, { path, label, of, names: config[of].names });
    this.cells = this.names.map(
      (name) => new Cell(element("input", { ariaLabel: `${label} of ${name}`, title: path, autocomplete: "off" })),
    );
  }

  follow(config, overwrite) {
    const given = valueAt(config, this.path);
    this.matrix = Array.isArray(given?.[0]) ? given : null;
    const signals = config[this.of];
    this.defaults = this.path.startsWith("cost.") ? this.names.map((_, i) => spanOf(signals, i) ** -2) : null;
    this.cells.forEach((cell, i) => {
      cell.follow(this.matrix ? given[i][i] : given?.[i], overwrite);
      if (this.defaults) cell.input.placeholder = number(this.defaults[i]);
    });
  }

  get empty() {
    return this.cells.every((cell) => !cell.typed.trim());
  }

  #number(i) {
    const { typed, input } = this.cells[i];
    return this.defaults && !typed.trim() ? this.defaults[i] : parseNumber(typed, input.ariaLabel);
  }

  value() {
    if (this.path === "x.setpoint") {
      const edited = this.names.flatMap((name, i) => (this.cells[i].edited ? [[name, this.#number(i)]] : []));
      // With every state named, a list says the same, and is accepted before the plant is learned too.
      return edited.length === this.names.length ? edited.map(([, value]) => value) : Object.fromEntries(edited);
    }
    if (this.empty) return null;
    const values = this.cells.map((_, i) => this.#number(i));
    return this.matrix?.map((row, i) => row.with(i, values[i])) ?? values;
  }
}

export function columnTable(letter, signals, columns) {
  const head = (text, scope) => element("th", { scope }, text);
  const row = (_, i) =>
    element("tr", {}, head(labelOf(signals, i), "row"), ...columns.map((c) => element("td", {}, c.cells[i].input)));
  const heads = [letter, ...columns.map((column) => column.label)].map((text) => head(text, "col"));
  const table = element(
    "table",
    {},
    element("thead", {}, element("tr", {}, ...heads)),
    element("tbody", {}, ...signals.names.map(row)),
  );
  return element("div", { className: "scroll" }, table);
}
