/** Bytes as text that a reader can follow: printable ASCII stays, and any other byte is %XX. */
export const toText = (bytes: Buffer): string =>
  bytes.toString("latin1").replace(/[^ -~]|["%\\]/g, (char) => `%${Buffer.from(char, "latin1").toString("hex")}`)

export const toBytes = (text: string): Buffer =>
  Buffer.from(
    text.replace(/%(..)/g, (_, hex: string) => Buffer.from(hex, "hex").toString("latin1")),
    "latin1"
  )

export interface Stored {
  /** What follows the name in `queue.declare`: a byte of flags, and the table of arguments. */
  readonly queues: ReadonlyArray<{ readonly name: string; readonly declaration: string }>
  /** The payloads of the content header frame, which holds properties and headers, and of the body frame. */
  readonly messages: ReadonlyArray<{ readonly queue: string; readonly header: string; readonly body: string }>
}
