/** Interpolates between neighbours. `undefined` for no values. */
export const quantile = (values: ReadonlyArray<number>, fraction: number): number | undefined => {
  if (values.length === 0) return undefined
  const sorted = Float64Array.from(values).sort()
  const position = fraction * (sorted.length - 1)
  const below = sorted[Math.floor(position)]!
  return below + (sorted[Math.ceil(position)]! - below) * (position % 1)
}

export const median = (values: ReadonlyArray<number | undefined>): number | undefined =>
  quantile(
    values.filter((value) => value !== undefined),
    0.5
  )

/** Half the range, as a share of the median. `undefined` for a single value, whose spread is unknown. */
export const spread = (values: ReadonlyArray<number>): number | undefined =>
  values.length < 2 ? undefined : (Math.max(...values) - Math.min(...values)) / 2 / median(values)!
