// The waterfall, with the bars and names above it. Channels run across, and the newest slot is on top.
//
// A pixel always shows one real cell. Where channels outnumber pixels some are left out rather
// than blended, for a blend would paint what was not heard in the colours of what was.

import { BUSY, IDLE, MISSED, NO_CHANNEL, UNHEARD, levelOf } from "./feed.js";
import { $, BARS, count, duration, reason, si, some, write } from "./words.js";

const FEWEST_ZOOMED = 16, MOST_JOINED_PATHS = 8, NARROWEST_LABEL = 40, WIDEST_LABEL = 130, GLIDE_MS = 260;
const LINK_COLOURS = ["#ffffff", "#ff9de2", "#7df9ff", "#b6ff6b", "#b9a7ff", "#ff6b5e", "#ffe86b", "#6ba8ff"];
const RAMP = [[24, 30, 92], [30, 84, 140], [32, 146, 140], [110, 200, 90], [250, 230, 60]];

export const linkColour = (link) => LINK_COLOURS[link % LINK_COLOURS.length];

const style = (name) => getComputedStyle(document.documentElement).getPropertyValue(name).trim();
const pixel = (rgb) => new Uint32Array(Uint8Array.of(...rgb, 255).buffer)[0];
const styled = (name) => pixel(style(name).match(/\w\w/g).map((pair) => parseInt(pair, 16)));
const CELL_PIXELS = Uint32Array.of(0, styled("--missed"), styled("--busy"), styled("--idle"));
const LEVEL_PIXELS = Uint32Array.from({ length: 256 }, (_, step) => {
  const place = (step / 256) * (RAMP.length - 1), below = Math.floor(place);
  return pixel(RAMP[below].map((part, n) => part + (RAMP[below + 1][n] - part) * (place - below)));
});

/** A cleared context, with a pixel for each of the screen's. */
export function surface(canvas) {
  canvas.width = Math.max(1, Math.round(canvas.clientWidth * devicePixelRatio));
  canvas.height = Math.max(1, Math.round(canvas.clientHeight * devicePixelRatio));
  return canvas.getContext("2d");
}

function paint(canvas, pixels, width) {
  canvas.width = width;
  canvas.height = pixels.length / width;
  canvas.getContext("2d").putImageData(new ImageData(new Uint8ClampedArray(pixels.buffer), width), 0, 0);
  return canvas;
}

/** Links are named in the legend while each has a colour of its own. */
function keyPaths(links) {
  const names = links.length > LINK_COLOURS.length ? ["each link's channel"] : links.length ? links : ["the chosen channel"];
  $("key-paths").replaceChildren(...names.map((name, link) => {
    const key = Object.assign(document.createElement("span"), { textContent: name, title: name });
    key.style.borderColor = linkColour(link);
    return key;
  }));
}

export class Waterfall {
  #frame = null;
  #rows = []; // newest first, with holes for those that were not fetched
  #first = 0;
  #shown = 0;
  #paused = false;
  #wantsLevels = null; // until the viewer says
  #showsLevels = false;
  #range = null; // of the levels' colours, in dB
  #pointer = null;
  #cells = document.createElement("canvas");

  constructor() {
    paint($("scale-colours"), LEVEL_PIXELS, 256);
    const on = (target, event, change) =>
      target.addEventListener(event, (details) => {
        change(details);
        if (this.#frame) this.#draw();
      });
    on($("zoom-in"), "click", () => this.#zoom(1 / 2));
    on($("zoom-out"), "click", () => this.#zoom(2));
    on($("pan"), "input", () => (this.#first = $("pan").valueAsNumber));
    on($("mode"), "click", () => (this.#wantsLevels = !this.#showsLevels));
    on($("pause"), "click", () => (this.#paused = !this.#paused));
    on(window, "resize", () => {});
    const point = (event) => {
      this.#pointer = event.type === "pointerleave" && event.pointerType === "mouse" ? null : event;
      this.#describePointed();
    };
    for (const event of ["pointermove", "pointerdown", "pointerleave"]) $("window").addEventListener(event, point);
  }

  show(frame) {
    const { layout } = frame, fresh = layout !== this.#frame?.layout;
    if (fresh) {
      [this.#rows, this.#first, this.#shown] = [[], 0, layout.channels.length];
      [this.#paused, this.#range] = [false, null];
      keyPaths(layout.links);
    }
    if (this.#paused) return;
    const added = fresh ? layout.most_rows : Math.min(frame.rows_added - this.#frame.rows_added, layout.most_rows);
    this.#rows = Array(added).concat(this.#rows).slice(0, layout.most_rows);
    for (const row of frame.rows) this.#rows[frame.rows_added - 1 - row.number] ??= row;
    this.#frame = frame;
    this.#fitRange(frame.levels);
    this.#draw();
    const spare = $("waterfall").clientHeight - $("window").clientHeight, drop = added * this.#rowHeight;
    if (added && drop <= spare && !matchMedia("(prefers-reduced-motion)").matches) {
      $("waterfall").animate({ translate: [`0 ${-drop}px`, "0 0"] }, GLIDE_MS);
    }
  }

  get #rowHeight() {
    return this.#frame.layout.slot_seconds >= 0.05 ? 5 : 2;
  }

  /** In steps of 5 dB, and slow to narrow, so that the colours keep their meaning. */
  #fitRange(scale) {
    if (!scale) return;
    const low = 5 * Math.floor(scale.low / 5);
    const high = Math.max(5 * Math.ceil((scale.low + 254 * scale.step) / 5), low + 20);
    const [oldLow, oldHigh] = this.#range ?? [low, high];
    this.#range = [low > oldLow + 15 ? low : Math.min(low, oldLow), high < oldHigh - 40 ? high : Math.max(high, oldHigh)];
  }

  #zoom(factor) {
    const all = this.#frame.layout.channels.length;
    const used = this.#rows[0]?.path.find((channel) => channel >= this.#first && channel < this.#first + this.#shown);
    const middle = used ?? this.#first + this.#shown / 2;
    this.#shown = Math.min(all, Math.max(FEWEST_ZOOMED, Math.ceil(this.#shown * factor)));
    this.#first = Math.max(0, Math.min(all - this.#shown, Math.round(middle - this.#shown / 2)));
  }

  #draw() {
    const canvas = $("waterfall"), { layout } = this.#frame;
    canvas.style.height = `${layout.most_rows * this.#rowHeight}px`;
    const context = surface(canvas);
    const columns = Math.min(this.#shown, canvas.width);
    const channels = Array.from({ length: columns }, (_, n) => this.#first + Math.floor(((n + 0.5) * this.#shown) / columns));
    const hasLevels = this.#rows.some((row) => row?.levels);
    const levels = (this.#showsLevels = hasLevels && (this.#wantsLevels ?? this.#mostHaveLevels()));
    const plain = this.#drawCells(context, channels, levels);
    this.#drawPaths(context);
    this.#drawBars(channels);
    this.#label();

    const all = layout.channels.length;
    $("zoom-in").hidden = $("zoom-out").hidden = all <= FEWEST_ZOOMED;
    $("zoom-in").disabled = this.#shown <= FEWEST_ZOOMED;
    $("zoom-out").disabled = $("pan").hidden = this.#shown === all;
    Object.assign($("pan"), { max: all - this.#shown, value: this.#first });
    $("mode").hidden = !hasLevels;
    write($("mode"), levels ? "Show states" : "Show levels");
    write($("pause"), this.#paused ? "Resume" : "Pause");
    $("scale").hidden = !levels;
    $("key-idle").hidden = $("key-busy").hidden = levels && !plain;
    if (levels) {
      write($("scale-low"), `${this.#range[0]} dB`);
      write($("scale-high"), `${this.#range[1]} dB`);
    }
    write($("caption"), this.#caption(columns));
    this.#describePointed();
  }

  /** Some sources give every channel's state, but the level of the chosen one alone. */
  #mostHaveLevels() {
    let lead = 0;
    for (const row of this.#rows.filter((each) => each?.levels && !each.reason).slice(0, 20)) {
      row.cells.forEach((cell, channel) => (lead += cell < BUSY ? 0 : row.levels[channel] ? 1 : -1));
    }
    return lead > 0;
  }

  /** Returns whether any cell was drawn by its state. */
  #drawCells(context, channels, levels) {
    const width = channels.length, pixels = new Uint32Array(width * this.#frame.layout.most_rows);
    const [low, high] = this.#range ?? [];
    let plain = false;
    this.#rows.forEach((row, y) => {
      for (let x = 0; x < width; x++) {
        const cell = row.cells[channels[x]], level = levels && cell >= BUSY ? levelOf(row, channels[x]) : NaN;
        if (Number.isNaN(level)) {
          pixels[y * width + x] = CELL_PIXELS[cell];
          plain ||= cell >= BUSY;
        } else {
          pixels[y * width + x] = LEVEL_PIXELS[Math.max(0, Math.min(255, Math.floor((256 * (level - low)) / (high - low))))];
        }
      }
    });
    const { width: across, height } = context.canvas;
    context.imageSmoothingEnabled = false;
    context.drawImage(paint(this.#cells, pixels, width), 0, 0, across, height);
    if (across / width >= 12 * devicePixelRatio) {
      context.fillStyle = style("--card");
      for (let x = 1; x < width; x++) context.fillRect(Math.round((x * across) / width) - 1, 0, 2, height);
    }
    return plain;
  }

  #drawPaths(context) {
    const { layout } = this.#frame, paths = layout.links.length || 1, rows = this.#rows;
    const column = context.canvas.width / this.#shown, height = context.canvas.height / layout.most_rows;
    const thickness = Math.max(devicePixelRatio, Math.min(3 * devicePixelRatio, Math.round(column / 4)));
    const x = (channel) => Math.round((channel - this.#first + 0.5) * column - thickness / 2);
    for (let link = 0; link < paths; link++) {
      const on = (y) => rows[y]?.path[link] ?? NO_CHANNEL;
      for (let top = 0, bottom; top < rows.length; top = bottom) {
        for (bottom = top + 1; bottom < rows.length && on(bottom) === on(top); ) bottom++;
        if (on(top) === NO_CHANNEL) continue;
        const left = x(on(top)), y = Math.round(top * height), tall = Math.round(bottom * height) - y;
        if (column > 4 * thickness || paths <= MOST_JOINED_PATHS) {
          context.fillStyle = "#000a";
          context.fillRect(left - 1, y, thickness + 2, tall);
        }
        context.fillStyle = linkColour(link);
        context.fillRect(left, y, thickness, tall);
        // A path that moves in every slot would hide the cells under its own crossings.
        if (paths <= MOST_JOINED_PATHS && tall > 3 * height && on(bottom) !== NO_CHANNEL) {
          context.fillStyle = `${linkColour(link)}80`;
          context.fillRect(left, y + tall - 1, x(on(bottom)) - left, 1);
        }
      }
    }
  }

  #drawBars(channels) {
    const context = surface($("bars")), { width, height } = context.canvas;
    const { bars, blocked, silent } = this.#frame, [low, high] = bars.range;
    const column = width / channels.length, gap = column >= 6 ? Math.min(2, column / 6) : 0;
    const barred = new Set([...blocked, ...silent]), words = BARS[bars.kind];
    const [accent, line, text] = ["--accent", "--line", "--text"].map(style);
    const roomy = column >= 44 * devicePixelRatio, full = height - (roomy ? 18 * devicePixelRatio : 0);
    Object.assign(context, { font: `${12 * devicePixelRatio}px system-ui, sans-serif`, textAlign: "center" });
    channels.forEach((channel, n) => {
      const value = bars.values[channel], left = Math.round(n * column + gap / 2);
      const wide = Math.round((n + 1) * column - gap / 2) - left;
      context.fillStyle = `${line}70`;
      context.fillRect(left, height, wide, -full);
      context.fillStyle = barred.has(channel) ? "#59626f" : `${accent}b0`;
      context.fillRect(left, height, wide, (-full * (value - low)) / (high - low || 1));
      if (!roomy) return;
      context.fillStyle = text;
      context.fillText(blocked.includes(channel) ? "blocked" : words.say(value), left + wide / 2, 13 * devicePixelRatio);
    });
    write($("bars-title"), words.title);
  }

  /** Each name is centred on its channel. */
  #label() {
    const axis = $("axis"), names = this.#frame.layout.channels, column = axis.clientWidth / this.#shown;
    const longest = Math.max(...names.slice(this.#first, this.#first + this.#shown).map((name) => name.length));
    const room = Math.min(8 * longest + 8, this.#shown > 8 ? WIDEST_LABEL : NARROWEST_LABEL);
    const step = Math.min(this.#shown, Math.ceil(room / column) | 1); // odd, to have a middle
    const labels = Math.floor(this.#shown / step);
    while (axis.children.length > labels) axis.lastChild.remove();
    for (let n = 0; n < labels; n++) {
      const label = axis.children[n] ?? axis.appendChild(document.createElement("span"));
      const place = n * step + Math.floor(step / 2);
      write(label, (label.title = names[this.#first + place]));
      Object.assign(label.style, { left: `${(place + 0.5 - step / 2) * column}px`, width: `${step * column}px` });
    }
  }

  #caption(columns) {
    const { slot_seconds: seconds, stride, channels } = this.#frame.layout;
    const rows = $("window").clientHeight / this.#rowHeight;
    const which = stride === 1 ? "a row for each slot" : `one slot in ${count(stride)}`;
    const parts = [stride ? `${duration(rows * stride * seconds)}, newest on top, ${which}.` : "A sample of the slots, newest on top."];
    if (this.#paused) parts.unshift("Paused.");
    if (columns < this.#shown) parts.push(`${count(columns)} of ${some(this.#shown, "channel")} fit; zoom in for the rest.`);
    else if (this.#shown < channels.length) parts.push(`${count(this.#shown)} of ${some(channels.length, "channel")}.`);
    return parts.join(" ");
  }

  #describePointed() {
    if (!this.#pointer || !this.#frame) return write($("pointed"), "Point at a cell to read it.");
    const box = $("waterfall").getBoundingClientRect(), { layout, bars } = this.#frame;
    const across = Math.floor(((this.#pointer.clientX - box.left) / box.width) * this.#shown);
    const channel = this.#first + Math.max(0, Math.min(this.#shown - 1, across));
    const row = this.#rows[Math.floor((this.#pointer.clientY - box.top) / this.#rowHeight)];
    const hertz = layout.centers_hz[channel], place = hertz === null ? "" : si(hertz, "Hz", 12);
    const parts = [layout.channels[channel], place === layout.channels[channel] ? "" : place];
    if (row) {
      const missed = row.reason ? `missed (${reason(row.reason)})` : "missed";
      const state = { [UNHEARD]: "not heard", [MISSED]: missed, [BUSY]: "busy", [IDLE]: "idle" }[row.cells[channel]];
      const level = levelOf(row, channel), link = row.path.indexOf(channel);
      parts.push(`slot ${count(row.slot)}: ${state}`, Number.isNaN(level) ? "" : `${Math.round(level)} dB`);
      if (link >= 0) parts.push(layout.links.length ? `link ${layout.links[link]}` : "chosen");
    }
    parts.push(`${BARS[bars.kind].column.toLowerCase()} now ${BARS[bars.kind].say(bars.values[channel])}`);
    write($("pointed"), parts.filter(Boolean).join(" · "));
  }
}
