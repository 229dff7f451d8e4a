// The figures beside the waterfall: four tiles, the links, the rules, the sensors and the channels.

import { linkColour, surface } from "./waterfall.js";
import { $, BARS, count, duration, percent, reason, si, some, write } from "./words.js";

const RATE_SECONDS = 5, TREND_POINTS = 300, MOST_CHANNELS = 16;
const BASES = {
  exact: "exact, from the true model",
  hindsight: "against the best fixed choice in hindsight",
  estimated: "estimated from the chosen slots alone",
};

const sum = (values) => values.reduce((total, each) => total + each, 0);

/** Reuses the rows that are there. A cell's whole text is also its tooltip, as it may be cut. */
function fill(body, lines, numbers) {
  while (body.rows.length > lines.length) body.deleteRow(-1);
  return lines.map((texts, n) => {
    const row = body.rows[n] ?? body.insertRow();
    texts.forEach((text, place) => {
      const cell = row.cells[place] ?? row.insertCell();
      cell.classList.toggle("number", numbers.includes(place));
      write(cell, (cell.title = text));
    });
    return row;
  });
}

function drawTrend(canvas, values, floor) {
  const context = surface(canvas), { width, height } = canvas, known = values.filter(Number.isFinite);
  const low = Math.min(floor, ...known), span = Math.max(...known) - low || 1, edge = 2 * devicePixelRatio;
  values.forEach((value, n) =>
    context.lineTo((width * n) / Math.max(values.length - 1, 25), height - edge - ((height - 2 * edge) * (value - low)) / span),
  );
  Object.assign(context, { strokeStyle: "#5cc8e0", lineWidth: 1.5 * devicePixelRatio, lineJoin: "round" });
  context.stroke();
}

export class Panels {
  #points = []; // of the frames that this page has seen
  #series = null;

  show(frame) {
    this.#tiles(frame);
    this.#links(frame);
    this.#rules(frame);
    this.#sensors(frame);
    this.#channels(frame);
  }

  #tiles(frame) {
    const { layout, seconds, slots } = frame;
    const acknowledged = frame.links.filter((link) => link.bytes !== null);
    const bits = acknowledged.length ? 8 * sum(acknowledged.map((link) => link.bytes)) : frame.bits;
    const series = `${layout.name} ${acknowledged.length > 0}`;
    if (series !== this.#series || slots < this.#points.at(-1).slots) [this.#series, this.#points] = [series, []];
    const points = this.#points;
    const start = points.findLast((point) => seconds - point.seconds >= RATE_SECONDS) ?? points[0];
    const lately = start && seconds > start.seconds ? seconds - start.seconds : 0;
    const rate = lately ? (bits - start.bits) / lately : NaN;
    if (slots !== points.at(-1)?.slots) points.push({ slots, seconds, bits, rate, regret: frame.regret ?? NaN });
    if (points.length > TREND_POINTS) points.shift();

    const what = acknowledged.length
      ? "Acknowledged by the links"
      : layout.links.length ? "What the grants could carry" : "What the idle slots could carry";
    write($("rate-title"), acknowledged.length ? "Goodput" : "Throughput");
    write($("rate"), si(rate, "bit/s"));
    write($("rate-note"), `${what}${lately ? `, last ${duration(Number(lately.toPrecision(1)))}` : ""}. Whole run: ${si(bits / seconds, "bit/s")}.`);
    drawTrend($("rate-trend"), points.map((point) => point.rate), 0);

    write($("regret"), frame.regret === null ? "–" : count(frame.regret, 1));
    write($("regret-note"), `Reward lost over the whole run; ${BASES[frame.regret_basis]}.`);
    drawTrend($("regret-trend"), points.map((point) => point.regret), Infinity);

    const pace = layout.slot_seconds ? `${duration(layout.slot_seconds)} each` : "At full speed";
    write($("slots"), count(slots));
    write($("slots-note"), `${pace}, ${duration(seconds)} in all; ${some(frame.switches, "change")} of channel.`);

    const missed = Object.entries(frame.missed), total = sum(missed.map(([, number]) => number));
    const reasons = missed.map(([why, number]) => `${count(number)} ${reason(why)}`).join(", ");
    write($("missed"), count(total));
    write($("missed-note"), total ? `${percent(total / slots)} of all: ${reasons}.` : "Every slot was observed.");
  }

  #links({ layout, links, pinned, slots, seconds }) {
    $("links").hidden = !links.length;
    const lines = links.map((link, n) => [
      layout.links[n],
      n in pinned ? `${layout.channels[pinned[n]]} (pinned)` : link.channel ?? "–",
      percent(link.granted / slots),
      percent(link.delivered / link.sent),
      link.bytes === null ? "–" : si((8 * link.bytes) / seconds, "bit/s"),
      percent(link.harm ?? NaN),
    ]);
    fill($("link-rows"), lines, [2, 3, 4, 5]).forEach((row, n) => row.style.setProperty("--colour", linkColour(n)));
  }

  #rules({ rules }) {
    $("rules").hidden = !rules.length;
    // Each line ends with whether its allowance is used up.
    const lines = rules.flatMap((rule, n) => {
      const left = (seconds) => (seconds ? duration(seconds) : "none"), waits = Object.entries(rule.hold_off_left);
      const allowance = rule.duty_cycle * rule.window, found = [];
      if (rule.hold_off) {
        const longest = Math.max(0, ...waits.map(([, seconds]) => seconds));
        found.push([`${n + 1}: hold-off`, waits.map(([name]) => name).join(", ") || "no channel", longest ? duration(longest) : "–", false]);
      }
      for (const [link, seconds] of Object.entries(rule.airtime_left)) {
        found.push([`${n + 1}: airtime`, link || "the node", `${left(seconds)} of ${duration(allowance)}`, seconds < allowance / 100]);
      }
      if (rule.permit_left !== null) {
        found.push([`${n + 1}: permit`, rule.channels.join(", ") || "all channels", left(rule.permit_left), !rule.permit_left]);
      }
      return found;
    });
    fill($("rule-rows"), lines.map((line) => line.slice(0, 3)), [2]).forEach((row, n) => row.classList.toggle("alarm", lines[n][3]));
  }

  #sensors({ sensors }) {
    $("sensors").hidden = !sensors.length;
    const lines = sensors.map((sensor) => [
      sensor.name || "(unnamed)",
      sensor.up ? "up" : "down",
      sensor.age_seconds === null ? "never" : sensor.age_seconds < 1 ? "now" : `${duration(Math.round(sensor.age_seconds))} ago`,
      percent(sensor.disagreements / sensor.observations),
    ]);
    fill($("sensor-rows"), lines, [2, 3]).forEach((row, n) => row.classList.toggle("alarm", !sensors[n].up));
  }

  #channels(frame) {
    const { layout, bars } = frame, names = layout.channels, words = BARS[bars.kind];
    const users = new Map(frame.links.map((link, n) => [link.channel, layout.links[n]]));
    if (!frame.links.length) users.set(names[frame.channel], "chosen");
    const marks = [["blocked", frame.blocked], ["pinned", Object.values(frame.pinned)], ["set aside", frame.silent]]
      .map(([word, channels]) => [word, new Set(channels)]);
    const marksOf = (channel) => marks.filter(([, channels]) => channels.has(channel)).map(([word]) => word);
    let shown = [...names.keys()];
    if (names.length > MOST_CHANNELS) {
      const rank = shown.map((channel) => (users.has(names[channel]) ? 2 : Number(marksOf(channel).length > 0)));
      const value = (channel) => (Number.isNaN(bars.values[channel]) ? -Number.MAX_VALUE : bars.values[channel]);
      shown = shown.sort((a, b) => rank[b] - rank[a] || value(b) - value(a)).slice(0, MOST_CHANNELS).sort((a, b) => a - b);
    }
    const lines = shown.map((channel) => [
      names[channel],
      words.say(bars.values[channel]),
      [...marksOf(channel), users.get(names[channel])].filter(Boolean).join(", "),
    ]);
    fill($("channel-rows"), lines, [1]).forEach((row, n) => row.classList.toggle("used", users.has(names[shown[n]])));
    write($("bars-column"), words.column);
    const counts = marks.filter(([, channels]) => channels.size).map(([word, channels]) => `${count(channels.size)} ${word}`);
    write($("channels-note"), [
      shown.length < names.length ? `${shown.length} of ${count(names.length)}: those in use or marked, then the best.` : "",
      counts.length ? `${counts.join(", ")}.` : "",
    ].join(" ").trim());
  }
}
