// A processor's states. Those that clients may write can be typed or ticked.

import { attempt, cells, count, h } from "./dom.js";
import { call } from "./link.js";

const words = (value) =>
  typeof value === "boolean"
    ? value
      ? "yes"
      : "no"
    : Number.isInteger(value)
      ? count(value)
      : (value?.toPrecision?.(4) ?? value);

export class States {
  #fields = new Map();

  /** `values` are all the graph's, which tell each state's type. */
  rows(processor, states, values) {
    return states.map(({ name, help, unit, writable }) => {
      const key = `${processor}.${name}`,
        isFlag = typeof values[key] === "boolean";
      const onchange = () => {
        const value = isFlag ? field.checked : field.value;
        field.blur();
        attempt(() => call("set", { name: key, value }));
      };
      const field = writable
        ? h("input", {
            type: isFlag ? "checkbox" : "text",
            onchange,
            "aria-label": key,
            style: isFlag ? "" : "width: 5em; padding: 1px 6px",
          })
        : h("span");
      this.#fields.set(key, field);
      return h("tr", { title: help }, cells([name, [field, unit && h("span.hint", ` ${unit}`)]]));
    });
  }

  show(values) {
    for (const [key, field] of this.#fields) {
      if (field.tagName === "SPAN") field.textContent = words(values[key]);
      else if (field !== document.activeElement)
        Object.assign(field, { checked: values[key] === true, value: values[key] });
    }
  }
}
