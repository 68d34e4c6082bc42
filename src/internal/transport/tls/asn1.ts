/** As much of ASN.1 as a PKCS#12 archive needs. It reads BER, since some tools write lengths and strings in pieces. */

export interface Element {
  readonly tag: number
  /** The whole element, with its tag and length. */
  readonly encoded: Buffer
  readonly content: Buffer
}

const CONSTRUCTED = 0x20
const INDEFINITE_LENGTH = 0x80

/** The element at the start of the bytes. Throws if it is cut short. */
export const readElement = (bytes: Buffer): Element => {
  const [tag, first] = [bytes.readUInt8(0), bytes.readUInt8(1)]
  if (first === INDEFINITE_LENGTH) {
    let end = 2
    while (bytes.readUInt16BE(end) !== 0) end += readElement(bytes.subarray(end)).encoded.length
    return { tag, encoded: bytes.subarray(0, end + 2), content: bytes.subarray(2, end) }
  }
  const lengthSize = first > INDEFINITE_LENGTH ? first - INDEFINITE_LENGTH : 0
  const start = 2 + lengthSize
  const end = start + (lengthSize === 0 ? first : bytes.readUIntBE(2, lengthSize))
  if (end > bytes.length) throw new RangeError("an element is cut short")
  return { tag, encoded: bytes.subarray(0, end), content: bytes.subarray(start, end) }
}

export const childrenOf = ({ content }: Element): ReadonlyArray<Element> => {
  const children: Array<Element> = []
  for (let at = 0; at < content.length; at += children.at(-1)!.encoded.length) {
    children.push(readElement(content.subarray(at)))
  }
  return children
}

/** Goes down one level for each index. Throws if there is no such element. */
export const childAt = (element: Element, ...path: ReadonlyArray<number>): Element =>
  path.reduce((parent, index) => {
    const child = childrenOf(parent)[index]
    if (child === undefined) throw new RangeError("an element is missing")
    return child
  }, element)

/** The bytes of a string, through any wrapping and however it is split. */
export const octetsOf = (element: Element): Buffer =>
  element.tag & CONSTRUCTED ? Buffer.concat(childrenOf(element).map(octetsOf)) : element.content

export const integerOf = ({ content }: Element): number => content.readUIntBE(0, content.length)

/** The object identifier with which a sequence begins, in dotted form. */
export const typeOf = (sequence: Element): string => {
  const arcs: Array<number> = []
  let arc = 0
  for (const byte of childAt(sequence, 0).content) {
    arc = arc * 128 + (byte & 0x7f)
    if (byte & 0x80) continue
    arcs.push(...(arcs.length === 0 ? [Math.floor(arc / 40), arc % 40] : [arc]))
    arc = 0
  }
  return arcs.join(".")
}
