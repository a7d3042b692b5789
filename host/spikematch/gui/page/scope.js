// Scrolling traces. They are painted pixel by pixel, since 128 of them change 30 times a second.

import { h } from "./dom.js";

const BEFORE_PEAK_US = 400,
  AFTER_PEAK_US = 900;
const pixelOf = (colour) =>
  0xff000000 | parseInt(colour.slice(1).match(/../g).reverse().join(""), 16);
const [PAPER, STRIPE, TRACE, PULSE] = ["#ffffff", "#f4f6f9", "#5c6878", "#dc1f33"].map(pixelOf);

export class Scope {
  canvas = h("canvas");
  element = h(".scope", this.canvas);

  /** With `centred`, each trace is drawn around its own mean. */
  constructor(centred) {
    this.centred = centred;
  }

  reset(lanes, width) {
    Object.assign(this, { lanes, width, newest: -Infinity });
    this.extremes = new Float32Array(2 * lanes * width).fill(NaN);
  }

  /** `values` are [column, lane, (least, most)]. */
  add(columns, values) {
    const stride = 2 * this.lanes,
      { extremes: ring, width } = this;
    const at = (column) => (column % width) * stride;
    columns.forEach((column, place) => {
      if (column < this.newest || column > this.newest + width) {
        ring.fill(NaN);
        this.newest = column - 1;
      }
      for (let skipped = this.newest + 1; skipped <= column; skipped++)
        ring.fill(NaN, at(skipped), at(skipped) + stride);
      for (let n = 0, to = at(column), from = place * stride; n < stride; n += 2) {
        if (!(ring[to + n] < values[from + n])) ring[to + n] = values[from + n];
        if (!(ring[to + n + 1] > values[from + n + 1])) ring[to + n + 1] = values[from + n + 1];
      }
      this.newest = column;
    });
  }

  /** `matches` are [time, lanes, colour], and `pulses` are times. */
  paint(laneUv, columnUs, matches, pulses) {
    const { width, lanes, canvas } = this,
      height = this.element.clientHeight;
    if (!width || !height) return;
    if (canvas.width !== width || canvas.height !== height || !this.image) {
      Object.assign(canvas, { width, height });
      this.image = new ImageData(width, height);
    }
    const pixels = new Int32Array(this.image.data.buffer),
      first = this.newest - width + 1,
      pitch = height / lanes;
    for (let y = 0; y < height; y++)
      pixels.fill(Math.floor(y / pitch / 4) % 2 ? STRIPE : PAPER, y * width, (y + 1) * width);
    const xOf = (timeUs) => Math.floor(timeUs / columnUs) - first;
    const levels = Array.from({ length: lanes }, (_, lane) =>
      this.centred ? this.#mean(lane) : 0,
    );
    const trace = (lane, from, to, colour, thick) => {
      const middle = (lane + 0.5) * pitch,
        gain = pitch / laneUv,
        level = levels[lane],
        ring = this.extremes;
      const highest = Math.max(0, middle - 1.5 * pitch),
        lowest = Math.min(height - 1, middle + 1.5 * pitch);
      for (
        let x = Math.max(0, from), lastTop = NaN, lastBottom = NaN;
        x <= Math.min(width - 1 - thick, to);
        x++
      ) {
        const at = 2 * (((first + x + width) % width) * lanes + lane);
        const top = middle - gain * (ring[at + 1] - level),
          bottom = middle - gain * (ring[at] - level);
        const start = Math.max(highest, lastBottom < top ? lastBottom : top),
          end = Math.min(lowest, lastTop > bottom ? lastTop : bottom);
        if (start <= end)
          for (let y = start | 0; y <= end; y++)
            pixels[y * width + x] = pixels[y * width + x + thick] = colour;
        lastTop = top;
        lastBottom = bottom;
      }
    };
    if (Number.isFinite(first))
      for (let lane = 0; lane < lanes; lane++) trace(lane, 0, width, TRACE, 0);
    for (const [timeUs, own, colour] of matches)
      for (const lane of own)
        trace(lane, xOf(timeUs - BEFORE_PEAK_US), xOf(timeUs + AFTER_PEAK_US), pixelOf(colour), 1);
    // Last and dashed, so that neither a pulse nor the artefact that it causes hides the other.
    for (const x of pulses.map(xOf).filter((each) => each >= 0 && each < width - 1))
      for (let y = 0; y < height; y++)
        if (y % 10 < 7) pixels[y * width + x] = pixels[y * width + x + 1] = PULSE;
    const context = canvas.getContext("2d", { alpha: false });
    context.putImageData(this.image, 0, 0);
    for (const [timeUs, own, colour] of matches) {
      context.fillStyle = colour;
      context.fillRect(
        xOf(timeUs) - 2,
        Math.round(Math.min(...own) * pitch) + 1,
        5,
        Math.min(7, pitch),
      );
    }
  }

  #mean(lane) {
    let total = 0,
      known = 0;
    for (let at = 2 * lane; at < this.extremes.length; at += 2 * this.lanes) {
      const both = this.extremes[at] + this.extremes[at + 1];
      if (Number.isNaN(both)) continue;
      total += both;
      known += 2;
    }
    return total / known;
  }
}
