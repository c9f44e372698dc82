// Scales, and round numbers to mark on them.

import { fixed, number } from "../format.js";

/** The least and greatest of any number of values; [0, 1] of none. */
export function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) {
    if (value < low) low = value;
    if (value > high) high = value;
  }
  return low <= high ? [low, high] : [0, 1];
}

/** Wider by `share` on each side, and never of no width. */
export function padded([low, high], share) {
  const margin = (high - low) * share || Math.abs(low) * share || share;
  return [low - margin, high + margin];
}

export function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

export function linear([low, high], [from, to]) {
  return (value) => from + (high > low ? (value - low) / (high - low) : 0.5) * (to - from);
}

export function logarithmic(domain, range) {
  const scale = linear(domain.map(Math.log), range);
  return (value) => scale(Math.log(value));
}

export function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => power * factor >= least * (1 - 1e-9));
}

/** At most `most` + 1 ticks, as [value, text]. `step` turns the least step into a round one. */
export function ticks([low, high], most, { step = roundStep, format } = {}) {
  const size = step((high - low) / Math.max(most, 2));
  const decimals = Math.max(0, -Math.floor(Math.log10(size) + 1e-9));
  const largest = Math.max(Math.abs(low), Math.abs(high));
  const digits = clamp(Math.ceil(Math.log10(largest / size)) + 1, 1, 15);
  const plain = decimals <= 4 && largest < 1e6;
  const text = format ?? ((value) => (plain ? fixed(value, decimals) : number(value, digits)));
  const first = Math.ceil(low / size - 1e-9);
  const length = clamp(Math.floor(high / size + 1e-9) - first + 1, 0, 50) || 0;
  return Array.from({ length }, (_, i) => (first + i) * size).map((at) => [at, text(at)]);
}

export function wholeStep(least) {
  return Math.max(1, roundStep(least));
}

export function timeStep(least) {
  const steps = [10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200];
  if (least <= 5) return roundStep(least);
  return steps.find((step) => step >= least) ?? 86400 * wholeStep(least / 86400);
}
