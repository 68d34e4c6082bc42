// The TypeScript snippets of a page. One is for both majors of Effect, unless its fence says `ts effect3` or `ts effect4`.
export const MAJORS = [3, 4] as const
export type Major = (typeof MAJORS)[number]

export interface Snippet {
  readonly code: string
  /** That of the opening fence. */
  readonly line: number
  readonly only: Major | undefined
}

export const snippetsOf = (page: string): Array<Snippet> =>
  [...page.matchAll(/^```ts(?: effect([34]))?\n(.*?)^```$/gms)].map((match) => ({
    code: match[2]!,
    line: page.slice(0, match.index).split("\n").length,
    only: match[1] === undefined ? undefined : (Number(match[1]) as Major)
  }))

export const entryOf = (major: Major): string => (major === 3 ? "effect-rabbitmq" : "effect-rabbitmq/v4")

/** Code that imports the root entry, changed as a user of `major` would change it. */
export const forMajor = (code: string, major: Major): string =>
  code.replace(/(?<=from ")effect-rabbitmq(?!\/v4)/g, entryOf(major))
