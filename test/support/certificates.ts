/** Certificates for tests, made with the `openssl` command in a temporary folder. */
import { execFileSync } from "node:child_process"
import { randomBytes } from "node:crypto"
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { isIP } from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"

/** A certificate and its key, as PEM text and as files. */
export interface Identity {
  readonly cert: string
  readonly key: string
  readonly certFile: string
  readonly keyFile: string
}

export interface IssueOptions {
  /** The names and addresses that a server's certificate is valid for. */
  readonly hosts?: ReadonlyArray<string>
  readonly isExpired?: boolean
}

const openssl = (...args: ReadonlyArray<string>): Buffer => execFileSync("openssl", args, { stdio: "pipe" })

// Far quicker to make than RSA keys.
const NEW_KEY = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"]

/** An authority of its own, with a server's and a client's certificate. Call `remove` when done. */
export class Certificates {
  readonly dir: string = mkdtempSync(join(tmpdir(), "effect-rabbitmq-certificates-"))
  private count = 0
  readonly ca: Identity = this.make("Test authority", undefined, 2, [
    "basicConstraints=critical,CA:TRUE",
    "keyUsage=critical,keyCertSign,cRLSign"
  ])
  /** For `localhost` and 127.0.0.1. */
  readonly server: Identity = this.issue("localhost", { hosts: ["localhost", "127.0.0.1"] })
  /** Its subject is `CN=client`. */
  readonly client: Identity = this.issue("client")

  issue(commonName: string, { hosts = [], isExpired = false }: IssueOptions = {}): Identity {
    const names = hosts.map((host) => `${isIP(host) ? "IP" : "DNS"}:${host}`).join(",")
    return this.make(commonName, this.ca, isExpired ? 0 : 2, [
      "basicConstraints=CA:FALSE",
      "keyUsage=digitalSignature",
      "extendedKeyUsage=serverAuth,clientAuth",
      ...(names === "" ? [] : [`subjectAltName=${names}`])
    ])
  }

  /** `flags` are further arguments of `openssl pkcs12`. */
  pkcs12({ certFile, keyFile }: Identity, passphrase: string, ...flags: ReadonlyArray<string>): Buffer {
    return openssl("pkcs12", "-export", "-in", certFile, "-inkey", keyFile, "-passout", `pass:${passphrase}`, ...flags)
  }

  /** An authority below this one, and a client's certificate from it. */
  issueIndirectly(commonName: string): { readonly intermediate: Identity; readonly client: Identity } {
    const intermediate = this.make("Intermediate", this.ca, 2, ["basicConstraints=critical,CA:TRUE"])
    return { intermediate, client: this.make(commonName, intermediate, 2, ["basicConstraints=CA:FALSE"]) }
  }

  /** The traditional format has header lines inside the PEM block. */
  encryptedKey({ keyFile }: Identity, passphrase: string, format: "pkcs8" | "traditional" = "pkcs8"): string {
    const command = format === "pkcs8" ? "pkey" : "ec"
    return openssl(command, "-in", keyFile, "-aes256", "-passout", `pass:${passphrase}`).toString()
  }

  /** Writes a file in the folder, and gives its path. */
  write(name: string, content: string | Uint8Array): string {
    const path = join(this.dir, name)
    writeFileSync(path, content)
    return path
  }

  remove(): void {
    rmSync(this.dir, { recursive: true, force: true })
  }

  private make(name: string, issuer: Identity | undefined, days: number, extensions: ReadonlyArray<string>): Identity {
    const id = this.count++
    const certFile = join(this.dir, `${id}.pem`)
    const keyFile = join(this.dir, `${id}.key`)
    const request = this.write(
      `${id}.csr`,
      openssl("req", "-new", ...NEW_KEY, "-keyout", keyFile, "-subj", `/CN=${name}`)
    )
    openssl(
      ...["x509", "-req", "-in", request, "-out", certFile, "-sha256", "-days", `${days}`],
      ...["-set_serial", `0x${randomBytes(8).toString("hex")}`],
      ...["-extfile", this.write(`${id}.ext`, extensions.join("\n"))],
      ...(issuer === undefined ? ["-signkey", keyFile] : ["-CA", issuer.certFile, "-CAkey", issuer.keyFile])
    )
    return { certFile, keyFile, cert: readFileSync(certFile, "utf8"), key: readFileSync(keyFile, "utf8") }
  }
}
