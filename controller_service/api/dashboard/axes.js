// Ranges and ticks.

import { clock, day } from "./format.js";

const TIME_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 43200, 86400];

function multiples(low, high, step) {
  const first = Math.ceil(low / step);
  const length = Math.min(50, Math.floor(high / step) - first + 1);
  return Array.from({ length }, (_, i) => (first + i) * step);
}

function extent(lists, admits) {
  let [low, high] = [Infinity, -Infinity];
  for (const list of lists) {
    for (const value of list) {
      if (value == null || !admits(value)) continue;
      if (value < low) low = value;
      if (value > high) high = value;
    }
  }
  return low <= high ? [low, high] : null;
}

function label(value) {
  const [rounded, size] = [Number(value.toPrecision(10)), Math.abs(value)];
  return size && (size >= 1e6 || size < 1e-4) ? rounded.toExponential() : String(rounded);
}

/** `share` maps a value to 0…1. The range is at least `least` wide, so that noise does not look like an upset. */
export function linearAxis(lists, least) {
  const [min, max] = extent(lists, Number.isFinite) ?? [0, 1];
  const width = 1.15 * Math.max(max - min, least, Math.abs(max) * 1e-9);
  const low = (min + max - width) / 2;
  const power = 10 ** Math.floor(Math.log10(width / 4.5));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= width / 4.6);
  return { share: (value) => (value - low) / width, ticks: multiples(low, low + width, step).map((v) => [v, label(v)]) };
}

export function logAxis(lists) {
  const [min, max] = (extent(lists, (value) => value > 0) ?? [1, 1]).map(Math.log10);
  const width = Math.max(max - min + 0.6, 1.5);
  const low = (min + max - width) / 2;
  return {
    share: (value) => (Math.log10(Math.max(value, 1e-300)) - low) / width,
    ticks: multiples(low, low + width, Math.ceil(width / 5)).map((power) => [10 ** power, label(10 ** power)]),
  };
}

/** At most `count` ticks, on round local times. */
export function timeTicks(from, to, count) {
  const least = (to - from) / count;
  const step = TIME_STEPS.find((seconds) => seconds >= least) ?? 86400 * Math.ceil(least / 86400);
  const zone = new Date(to * 1000).getTimezoneOffset() * 60;
  const text = (time) => (step >= 86400 ? day(time) : clock(time).slice(0, step >= 60 ? 5 : 8));
  return multiples(from - zone, to - zone, step).map((local) => [local + zone, text(local + zone)]);
}
