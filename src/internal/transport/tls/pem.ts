/**
 * Certificates and keys as they reach an application: through editors, YAML, JSON and environment variables.
 * OpenSSL takes only tidy PEM, and skips a malformed authority in silence. No error quotes the content.
 */
import { createPrivateKey, type KeyObject, X509Certificate } from "node:crypto"
import { refuse } from "../../errors/validate.js"

interface Block {
  readonly label: string
  readonly pem: string
}

/** Everything that counts is ASCII, so dropping the zero bytes reads UTF-16 of either byte order. */
const toText = (bytes: Buffer): string =>
  bytes
    .toString("latin1")
    .replaceAll("\0", "")
    .replace(/\\+[nrt]|[^ -~]/g, " ")
    .replaceAll("\\/", "/")

const toBlock = (label: string, body: string): Block => {
  // A key encrypted in the traditional format names its cipher ahead of the base64.
  const cipher = /DEK-Info: *([\w-]+,[0-9A-F]+)/i.exec(body)
  const headers = cipher === null ? "" : `Proc-Type: 4,ENCRYPTED\nDEK-Info: ${cipher[1]}\n\n`
  const base64 = body.slice(cipher === null ? 0 : cipher.index + cipher[0].length).replace(/[^\w+/=]/g, "")
  return {
    label,
    pem: `-----BEGIN ${label}-----\n${headers}${base64.replace(/.{1,64}/g, "$&\n")}-----END ${label}-----\n`
  }
}

const blocksIn = (text: string): ReadonlyArray<Block> =>
  text
    .split(/-{5}BEGIN +/)
    .slice(1)
    .map((part) => {
      const [label = "", body = ""] = part.split("-----")
      return toBlock(label.trim().replace(/ +/g, " "), body)
    })

/** Takes off a layer of base64, as Kubernetes and CI systems add it. */
export const unwrap = (bytes: Buffer): Buffer => {
  const text = toText(bytes).replace(/[ "']/g, "")
  return /^[A-Za-z0-9+/]{100,}={0,2}$/.test(text) ? Buffer.from(text, "base64") : bytes
}

const isDer = (bytes: Buffer): boolean => bytes[0] === 0x30

/** Content without PEM's markers may be DER of any of the given kinds. */
const read = (content: Buffer, derLabels: ReadonlyArray<string>): ReadonlyArray<Block> => {
  const bytes = unwrap(content)
  const blocks = blocksIn(toText(bytes))
  return blocks.length === 0 && isDer(bytes) ? derLabels.map((as) => toBlock(as, bytes.toString("base64"))) : blocks
}

const isCertificate = ({ label }: Block): boolean => /^(X509 |TRUSTED )?CERTIFICATE$/.test(label)
const isKey = ({ label }: Block): boolean => label.endsWith("PRIVATE KEY")

/** The certificates of a bundle, unchecked. */
export const splitBundle = (content: Buffer): ReadonlyArray<string> =>
  blocksIn(toText(content))
    .filter(isCertificate)
    .map(({ pem }) => pem)

const lacks = (field: string, what: string, content: Buffer, blocks: ReadonlyArray<Block>): never => {
  if (toText(content).trim() === "") return refuse(field, `is empty, but must hold ${what}`)
  if (blocks.some(isKey)) return refuse(field, `must hold ${what}, but holds a private key`)
  if (blocks.some(isCertificate)) return refuse(field, `must hold ${what}, but holds a certificate`)
  return refuse(field, `must hold ${what} in PEM or DER form. To name a file, use Tls.file(path)`)
}

export const readCertificates = (field: string, content: Buffer): ReadonlyArray<string> => {
  const blocks = read(content, ["CERTIFICATE"])
  const certificates = blocks.filter(isCertificate)
  if (certificates.length === 0) lacks(field, "a certificate", content, blocks)
  return certificates.map(({ pem }, index) => {
    try {
      return new X509Certificate(pem).toString()
    } catch {
      return refuse(field, `has a malformed certificate (number ${index + 1}). Check that it was copied whole`)
    }
  })
}

export const holdsKey = (content: Buffer): boolean => read(content, []).some(isKey)

export const readKey = (field: string, content: Buffer, passphrase: string | undefined): KeyObject => {
  const blocks = read(content, ["PRIVATE KEY", "RSA PRIVATE KEY", "EC PRIVATE KEY"])
  const keys = blocks.filter(isKey)
  if (keys.length === 0) lacks(field, "a private key", content, blocks)
  for (const { pem } of keys) {
    try {
      return createPrivateKey({ key: pem, passphrase: passphrase ?? "" })
    } catch {
      // The next candidate may fit.
    }
  }
  if (!keys.some(({ pem }) => /ENCRYPTED[ \n]/.test(pem))) {
    return refuse(field, "has a malformed private key. Check that it was copied whole")
  }
  return refuse("tls.passphrase", passphrase ? `does not decrypt ${field}` : `is needed, since ${field} is encrypted`)
}
