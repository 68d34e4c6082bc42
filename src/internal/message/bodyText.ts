/** The text of a body, by what its properties say of compression and charset. */
import { brotliDecompressSync, inflateRawSync, unzipSync } from "node:zlib"
import * as Predicate from "effect/Predicate"

/** What a codec reads. A `Delivery` is one. */
export interface Encoded {
  readonly body: Uint8Array
  readonly contentType?: string | undefined
  readonly contentEncoding?: string | undefined
  readonly messageId?: string | undefined
}

/** A few kilobytes can unpack to gigabytes. */
const MAX_UNPACKED_BYTES = 64 * 1024 * 1024
const LIMIT = { maxOutputLength: MAX_UNPACKED_BYTES }

const isTooLarge = (error: unknown): boolean =>
  Predicate.hasProperty(error, "code") && error.code === "ERR_BUFFER_TOO_LARGE"

const unzip = (bytes: Uint8Array): Uint8Array => unzipSync(bytes, LIMIT)

/** Java writes `deflate` with zlib's header, and .NET without. */
const inflate = (bytes: Uint8Array): Uint8Array => {
  try {
    return unzip(bytes)
  } catch (error) {
    if (isTooLarge(error)) throw error
    return inflateRawSync(bytes, LIMIT)
  }
}

const UNPACKERS = new Map<string, (bytes: Uint8Array) => Uint8Array>([
  ["gzip", unzip],
  ["x-gzip", unzip],
  ["deflate", inflate],
  ["zlib", inflate],
  ["br", (bytes) => brotliDecompressSync(bytes, LIMIT)]
])

/** These leave the bytes as they are, and name no charset that UTF-8 does not cover. */
const PLAIN = /^(utf[-_]?8|identity|binary|[78]bit|(us[-_])?ascii|)$/

type Decoder = InstanceType<typeof TextDecoder>

/** Java and Python spell some names in ways of their own, such as `ISO8859_1` and `latin-1`. */
const decoderOf = (charset: string): Decoder | undefined => {
  for (const label of [charset, charset.replaceAll("_", "-"), charset.replace(/[-_]/g, "")]) {
    try {
      return new TextDecoder(label, { fatal: true })
    } catch {
      continue
    }
  }
  return undefined
}

let utf8: Decoder | undefined

/** A decoder drops a byte-order mark. */
const decodeText = (bytes: Uint8Array, charset: string | undefined): string => {
  if (charset === undefined || charset === "utf-8") return (utf8 ??= decoderOf("utf-8")!).decode(bytes)
  const decoder = decoderOf(charset)
  if (decoder === undefined) throw new Error(`its charset "${charset}" is unknown`)
  // Unless it streams, Node reads windows-1252 as ISO-8859-1, which has no "€".
  return decoder.decode(bytes, { stream: true }) + decoder.decode()
}

const charsetOfMark = (bytes: Uint8Array): string | undefined => {
  if (bytes[0] === 0xef && bytes[1] === 0xbb) return "utf-8"
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return "utf-16le"
  return bytes[0] === 0xfe && bytes[1] === 0xff ? "utf-16be" : undefined
}

const charsetOfType = (contentType: string | undefined): string | undefined =>
  contentType === undefined ? undefined : /;\s*charset\s*=\s*["']?([\w-]+)/i.exec(contentType)?.[1]?.toLowerCase()

/** Spring puts the charset there too, alone or as in `gzip, UTF-8` and `gzip:UTF-8`. */
const namesIn = (contentEncoding: string): Array<string> =>
  contentEncoding
    .toLowerCase()
    .split(/[\s,:]+/)
    .filter((name) => !PLAIN.test(name))

/** Whether these properties would have a reader take UTF-8 for something else. */
export const namesOtherCharset = ({ contentEncoding, contentType }: Omit<Encoded, "body">): boolean =>
  (charsetOfType(contentType) ?? "utf-8") !== "utf-8" ||
  (contentEncoding !== undefined && namesIn(contentEncoding).some((name) => decoderOf(name) !== undefined))

export interface BodyText {
  readonly text: string
  /** Why the body was read as if it were not packed. It is the cause to name if the text makes no sense. */
  readonly doubt: Error | undefined
}

/** Throws. Publishers put all sorts of things into `contentEncoding`, so one that does not fit is passed over. */
export const readText = ({ body, contentEncoding, contentType }: Encoded): BodyText => {
  let bytes = body
  let named: string | undefined
  let doubt: Error | undefined
  const isPlain = contentEncoding === undefined || PLAIN.test(contentEncoding)
  // The last that was applied is the last in the list.
  for (const name of isPlain ? [] : namesIn(contentEncoding).reverse()) {
    const unpack = UNPACKERS.get(name)
    try {
      if (unpack !== undefined) bytes = unpack(bytes)
      else if (decoderOf(name) !== undefined) named = name
      else doubt = new Error(`its contentEncoding "${name}" is neither gzip, deflate, br nor a known charset`)
    } catch (cause) {
      if (isTooLarge(cause)) throw new Error(`it unpacks to more than ${MAX_UNPACKED_BYTES} bytes`, { cause })
      doubt = new Error(`it is not valid ${name}, which its contentEncoding names`, { cause })
    }
  }
  try {
    return { text: decodeText(bytes, charsetOfMark(bytes) ?? charsetOfType(contentType) ?? named), doubt }
  } catch (error) {
    throw doubt ?? error
  }
}
