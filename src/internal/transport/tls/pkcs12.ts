/**
 * Takes the key and the certificates out of a PKCS#12 archive (RFC 7292). Node can use an archive as it is, but then
 * trusts every authority in it to vouch for servers, and has no way to take that back.
 */
import { createPrivateKey, type KeyObject, X509Certificate } from "node:crypto"
import { createSecureContext } from "node:tls"
import { rootOf } from "../../errors/secrets.js"
import { refuse } from "../../errors/validate.js"
import { childAt, childrenOf, type Element, octetsOf, readElement, typeOf } from "./asn1.js"
import { decrypt } from "./passwordCipher.js"
import { unwrap } from "./pem.js"

export interface Identity {
  readonly privateKey: KeyObject
  /** As PEM, in any order. */
  readonly certificates: ReadonlyArray<string>
}

const DATA = "1.2.840.113549.1.7.1"
const ENCRYPTED_DATA = "1.2.840.113549.1.7.6"
const KEY_BAG = "1.2.840.113549.1.12.10.1.1"
const ENCRYPTED_KEY_BAG = "1.2.840.113549.1.12.10.1.2"
const CERTIFICATE_BAG = "1.2.840.113549.1.12.10.1.3"
const NESTED_BAGS = "1.2.840.113549.1.12.10.1.6"
const X509_CERTIFICATE = "1.2.840.113549.1.9.22.1"

/** Sections and bags alike are a type, followed by a wrapped value. */
const valueOf = (typed: Element): Element => childAt(typed, 1, 0)

const itemsIn = (data: Element): ReadonlyArray<Element> => childrenOf(readElement(octetsOf(valueOf(data))))

const bagsIn = (section: Element, passphrase: string): ReadonlyArray<Element> => {
  if (typeOf(section) === DATA) return itemsIn(section)
  if (typeOf(section) !== ENCRYPTED_DATA) return []
  const encrypted = childAt(valueOf(section), 1)
  return childrenOf(decrypt(childAt(encrypted, 1), octetsOf(childAt(encrypted, 2)), passphrase))
}

const flatten = (bag: Element): ReadonlyArray<Element> =>
  typeOf(bag) === NESTED_BAGS ? childrenOf(valueOf(bag)).flatMap(flatten) : [bag]

const keyIn = (bag: Element, passphrase: string): KeyObject => {
  const value = valueOf(bag)
  const key = typeOf(bag) === KEY_BAG ? value : decrypt(childAt(value, 0), octetsOf(childAt(value, 1)), passphrase)
  return createPrivateKey({ key: key.encoded, format: "der", type: "pkcs8" })
}

const unpack = (archive: Buffer, passphrase: string): Identity => {
  const bags = itemsIn(childAt(readElement(archive), 1))
    .flatMap((section) => bagsIn(section, passphrase))
    .flatMap(flatten)
  // Of several keys, OpenSSL too takes the first.
  const keyBag = bags.find((bag) => [KEY_BAG, ENCRYPTED_KEY_BAG].includes(typeOf(bag)))
  if (keyBag === undefined) throw new Error("it holds no private key")
  return {
    privateKey: keyIn(keyBag, passphrase),
    certificates: bags
      .filter((bag) => typeOf(bag) === CERTIFICATE_BAG && typeOf(valueOf(bag)) === X509_CERTIFICATE)
      .map((bag) => new X509Certificate(octetsOf(valueOf(valueOf(bag)))).toString())
  }
}

export const readPkcs12 = (content: Buffer, passphrase: string | undefined): Identity => {
  const archive = unwrap(content)
  try {
    // OpenSSL checks the archive's form, integrity and passphrase, so that only a sound one is unpacked.
    createSecureContext({ pfx: archive, passphrase, ca: [] })
    return unpack(archive, passphrase ?? "")
  } catch (error) {
    const { message } = rootOf(error)
    if (/mac verify/i.test(message)) {
      return refuse("tls.passphrase", passphrase ? "does not decrypt tls.pkcs12" : "is needed to decrypt tls.pkcs12")
    }
    return /unsupported/i.test(message)
      ? refuse("tls.pkcs12", "uses a cipher that is retired or rare, such as RC2. Export it again with AES")
      : refuse("tls.pkcs12", `must be a PKCS#12 archive (${message}). To name a file, use Tls.file(path)`)
  }
}
