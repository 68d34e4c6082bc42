/** Decrypts a part of a PKCS#12 archive: by PBES2 (RFC 8018), or by the older schemes of RFC 7292. */
import { createDecipheriv, createHash, getCipherInfo, pbkdf2Sync } from "node:crypto"
import { childAt, childrenOf, type Element, integerOf, octetsOf, readElement, typeOf } from "./asn1.js"

const PBES2 = "1.2.840.113549.1.5.13"
const SEQUENCE = 0x30

const derivations = { "1.2.840.113549.1.5.12": pbkdf2Sync }

const digests = {
  "1.2.840.113549.2.7": "sha1",
  "1.2.840.113549.2.8": "sha224",
  "1.2.840.113549.2.9": "sha256",
  "1.2.840.113549.2.10": "sha384",
  "1.2.840.113549.2.11": "sha512",
  "1.2.840.113549.2.12": "sha512-224",
  "1.2.840.113549.2.13": "sha512-256"
}

const pbes2Ciphers = {
  "2.16.840.1.101.3.4.1.2": "aes-128-cbc",
  "2.16.840.1.101.3.4.1.22": "aes-192-cbc",
  "2.16.840.1.101.3.4.1.42": "aes-256-cbc",
  "1.2.840.113549.3.7": "des-ede3-cbc",
  "1.2.392.200011.61.1.1.1.2": "camellia-128-cbc",
  "1.2.392.200011.61.1.1.1.3": "camellia-192-cbc",
  "1.2.392.200011.61.1.1.1.4": "camellia-256-cbc",
  "1.2.410.200046.1.1.2": "aria-128-cbc",
  "1.2.410.200046.1.1.7": "aria-192-cbc",
  "1.2.410.200046.1.1.12": "aria-256-cbc"
}

/** Node has RC2 only with `--openssl-legacy-provider`. */
const olderCiphers = {
  "1.2.840.113549.1.12.1.3": "des-ede3-cbc",
  "1.2.840.113549.1.12.1.4": "des-ede-cbc",
  "1.2.840.113549.1.12.1.5": "rc2-cbc",
  "1.2.840.113549.1.12.1.6": "rc2-40-cbc"
}

const unsupported = (algorithm: string): never => {
  throw new Error(`unsupported algorithm ${algorithm}`)
}

const lookUp = <A>(table: Readonly<Record<string, A>>, algorithm: Element): A =>
  table[typeOf(algorithm)] ?? unsupported(typeOf(algorithm))

const keyLengthOf = (cipher: string): number => getCipherInfo(cipher)?.keyLength ?? unsupported(cipher)

const decipher = (cipher: string, key: Buffer, iv: Buffer, data: Buffer): Element => {
  const stream = createDecipheriv(cipher, key, iv)
  return readElement(Buffer.concat([stream.update(data), stream.final()]))
}

const decryptPbes2 = (parameters: Element, data: Buffer, passphrase: string): Element => {
  const [derivation, scheme] = [childAt(parameters, 0), childAt(parameters, 1)]
  const derive = lookUp(derivations, derivation)
  const settings = childAt(derivation, 1)
  const hmac = childrenOf(settings).find(({ tag }) => tag === SEQUENCE)
  const cipher = lookUp(pbes2Ciphers, scheme)
  const [salt, rounds] = [octetsOf(childAt(settings, 0)), integerOf(childAt(settings, 1))]
  const key = derive(passphrase, salt, rounds, keyLengthOf(cipher), hmac ? lookUp(digests, hmac) : "sha1")
  return decipher(cipher, key, octetsOf(childAt(scheme, 1)), data)
}

const SHA1_BLOCK = 64
const OLDER_IV_LENGTH = 8
const purposes = { key: 1, iv: 2 }

const repeatToBlocks = (bytes: Buffer): Buffer =>
  bytes.length === 0 ? bytes : Buffer.alloc(Math.ceil(bytes.length / SHA1_BLOCK) * SHA1_BLOCK, bytes)

/** RFC 7292, appendix B.2. */
const deriveOlder = (purpose: keyof typeof purposes, parameters: Element, password: Buffer, length: number): Buffer => {
  const input = Buffer.concat([octetsOf(childAt(parameters, 0)), password].map(repeatToBlocks))
  const rounds = integerOf(childAt(parameters, 1))
  let output = Buffer.alloc(0)
  while (output.length < length) {
    let hash: Buffer = Buffer.concat([Buffer.alloc(SHA1_BLOCK, purposes[purpose]), input])
    for (let round = 0; round < rounds; round++) hash = createHash("sha1").update(hash).digest()
    output = Buffer.concat([output, hash])
    // Each block of the input, as one large number, grows by the repeated hash plus one.
    const addend = repeatToBlocks(hash)
    for (let block = 0; block < input.length; block += SHA1_BLOCK) {
      for (let at = SHA1_BLOCK - 1, carry = 1; at >= 0; at--, carry >>= 8) {
        carry += input[block + at]! + addend[at]!
        input[block + at] = carry & 0xff
      }
    }
  }
  return output.subarray(0, length)
}

/** Throws if the algorithm is unknown or the passphrase is wrong. */
export const decrypt = (algorithm: Element, data: Buffer, passphrase: string): Element => {
  const parameters = childAt(algorithm, 1)
  if (typeOf(algorithm) === PBES2) return decryptPbes2(parameters, data, passphrase)
  const cipher = lookUp(olderCiphers, algorithm)
  const decryptWith = (password: Buffer): Element => {
    const key = deriveOlder("key", parameters, password, keyLengthOf(cipher))
    return decipher(cipher, key, deriveOlder("iv", parameters, password, OLDER_IV_LENGTH), data)
  }
  try {
    return decryptWith(Buffer.from(`${passphrase}\0`, "utf16le").swap16())
  } catch (error) {
    // Tools differ on whether an empty passphrase has the final zero.
    if (passphrase === "") return decryptWith(Buffer.alloc(0))
    throw error
  }
}
