// Numbers and states in words. Whatever the node sends reaches the page as text alone.

export const $ = (id) => document.getElementById(id);

/** An unchanged text is left alone, so that it can be selected and is not announced again. */
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export const count = (value, digits = 0) =>
  value.toLocaleString("en-US", { minimumFractionDigits: digits, maximumFractionDigits: digits });

export const some = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export function si(value, unit, digits = 3) {
  if (!Number.isFinite(value)) return "–";
  const rounded = Number(value.toPrecision(digits));
  const power = rounded ? Math.min(4, Math.max(0, Math.floor(Math.log10(Math.abs(rounded)) / 3))) : 0;
  return `${Number((rounded / 1000 ** power).toPrecision(digits))} ${["", "k", "M", "G", "T"][power]}${unit}`;
}

export function duration(seconds) {
  const units = [[86400, "days"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([each]) => seconds >= 2 * each) ?? (seconds < 1 ? [0.001, "ms"] : [1, "s"]);
  return `${Number((seconds / size).toPrecision(3))} ${unit}`;
}

/** Only none is 0% and only all is 100%. */
export function percent(share) {
  if (!Number.isFinite(share)) return "–";
  if (share > 0 && share < 0.01) return "<1%";
  return share < 1 && share > 0.99 ? ">99%" : `${Math.round(100 * share)}%`;
}

export const reason = (word) => word.replaceAll("_", " ");

export const BARS = {
  chance: { title: "Chance of being idle in the next slot", column: "Chance", say: percent },
  mean: {
    title: "Mean reward, as the policy estimates it",
    column: "Mean reward",
    say: (value) => (Number.isFinite(value) ? count(value, 2) : "–"),
  },
  share: { title: "Idle share of the slots spent on each channel", column: "Idle share", say: percent },
};
