// Fetches and unpacks the frames that ../frame.py packs.

export const UNHEARD = 0, MISSED = 1, BUSY = 2, IDLE = 3;
export const NO_CHANNEL = -1;

const PAUSE_MS = 200, RETRY_MS = 1000, PATIENCE_MS = 4000;

/** The node answered with a message that it has nothing to show. */
export class Refusal extends Error {}

const sleep = (ms) => new Promise((wake) => setTimeout(wake, ms));

/** It times out only when no data arrives, so that a large frame also gets through a slow connection. */
async function get(path) {
  const stop = new AbortController();
  let timer;
  const wait = () => {
    clearTimeout(timer);
    timer = setTimeout(() => stop.abort(), PATIENCE_MS);
  };
  try {
    wait();
    const response = await fetch(path, { signal: stop.signal });
    if (!response.ok) {
      const ours = response.headers.get("Content-Type") === "text/plain" && response.status !== 404;
      throw ours ? new Refusal(await response.text()) : new Error(response.statusText);
    }
    const reader = response.body.getReader(), parts = [];
    for (let part; !(part = await reader.read()).done; wait()) parts.push(part.value);
    return new Blob(parts);
  } finally {
    clearTimeout(timer);
  }
}

function unpack(buffer, start, heading, layout) {
  const take = (Kind, length) => {
    const values = new Kind(buffer, start, length);
    start += values.byteLength;
    return values;
  };
  const channels = layout.channels.length, slots = heading.row_slots;
  const values = take(Float32Array, channels);
  const paths = slots.map(() => take(Int16Array, layout.links.length || 1));
  const cells = slots.map(() => take(Uint8Array, channels));
  const rows = slots.map((slot, n) => ({
    number: heading.rows_added - slots.length + n,
    slot,
    reason: heading.row_reasons[n],
    path: paths[n],
    cells: cells[n],
    levels: heading.levels && take(Uint8Array, channels),
    scale: heading.levels,
  }));
  return { ...heading, layout, rows, bars: { ...heading.bars, values } };
}

/** In dB; NaN where the row has none. */
export function levelOf(row, channel) {
  const steps = row.levels?.[channel];
  return steps ? row.scale.low + (steps - 1) * row.scale.step : NaN;
}

/** Runs for ever. A hidden tab fetches nothing. */
export async function follow(onFrame, onLoss) {
  let layout = null;
  for (;;) {
    let pause = PAUSE_MS;
    try {
      if (!document.hidden) {
        const buffer = await (await get("page/frame")).arrayBuffer();
        const [length] = new Uint32Array(buffer, 0, 1);
        const heading = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
        if (heading.layout !== layout?.name) layout = JSON.parse(await (await get("page/layout")).text());
        if (heading.layout === layout.name) onFrame(unpack(buffer, 4 + length, heading, layout));
      }
    } catch (error) {
      console.warn(error);
      onLoss(error);
      pause = RETRY_MS;
    }
    await sleep(pause);
  }
}
