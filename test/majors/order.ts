// One message type, as a service on either major would declare it.
import { Option, Schema } from "effect"
import { EFFECT_VERSION } from "../support/major.js"

/** Effect 4 takes the key and the value as two arguments. */
const mapOf = <V, I>(value: Schema.Schema<V, I>) =>
  EFFECT_VERSION === 3
    ? Schema.ReadonlyMap({ key: Schema.String, value })
    : (Reflect.apply(Schema.ReadonlyMap, undefined, [Schema.String, value]) as never)

const Line = Schema.Struct({ note: Schema.UndefinedOr(Schema.String), due: Schema.optional(Schema.Date) })

export const Order = Schema.Struct({
  at: Schema.Date,
  total: Schema.BigInt,
  coupon: Schema.optional(Schema.String),
  carrier: Schema.NullishOr(Schema.String),
  gift: Schema.Option(Line),
  lines: Schema.Array(Line),
  byName: mapOf(Line),
  tags: Schema.ReadonlySet(Schema.String),
  extra: Schema.Unknown
})

const at = new Date("2020-01-02T03:04:05.678Z")
const full = { note: "Zürich", due: at }
const bare = { note: undefined }

const least = { at, total: 0n, gift: Option.none(), lines: [], byName: new Map(), tags: new Set<string>() }

export const ORDERS: ReadonlyArray<typeof Order.Type> = [
  {
    at,
    total: -(2n ** 70n),
    coupon: "spring",
    carrier: "post",
    gift: Option.some(full),
    lines: [full, bare],
    byName: new Map([["a", full]]),
    tags: new Set(["x", "y"]),
    extra: { any: [1, null] }
  },
  { ...least, carrier: null, extra: null },
  {
    ...least,
    coupon: undefined,
    carrier: undefined,
    gift: Option.some(bare),
    byName: new Map([["b", { ...bare, due: undefined }]]),
    extra: { gone: undefined }
  }
]

/** Text that tells a value's type, but not a missing key from one that is undefined. */
export const show = (orders: ReadonlyArray<unknown>): string =>
  JSON.stringify(orders, function (this: Record<string, unknown>, key, value: unknown) {
    const own = this[key]
    if (typeof own === "bigint") return { bigint: String(own) }
    if (own instanceof Date) return { date: own.getTime() }
    if (own instanceof Map || own instanceof Set) return { [own.constructor.name]: [...own] }
    if (Option.isOption(own)) return { option: Option.toArray(own) }
    const isStruct = typeof value === "object" && value !== null && !Array.isArray(value)
    return isStruct ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => a.localeCompare(b))) : value
  })
