/** The super stream of the soak, and its messages. The body of each is its number. */
export const SUPER_STREAM = "soak"

export const PARTITIONS = [0, 1, 2, 3].map((index) => `${SUPER_STREAM}-${index}`)

/** Enough for so many messages in a row to reach every partition. */
export const KEYS = 64

export const keyOf = (number: number): number => number % KEYS

export const messageOf = (number: number) => ({ key: `key-${keyOf(number)}`, body: `${number}` })

/** Gives NaN for a damaged body. */
export const numberIn = (body: string): number => (/^\d+$/.test(body) ? Number(body) : NaN)
