/**
 * Which address leads to which node. A node is known by the address that it advertises, which may be unreachable from
 * here, as in Docker. A URL may lead to one node or, through a load balancer, to any.
 */
import type { Background } from "../../effect/time.js"
import type { Target } from "../raw/handshake.js"
import type { RawConnection } from "../raw/rawConnection.js"
import type { NodeAddress } from "../wire/commands.js"
import type { Settings } from "./options.js"

/** An advertised address that swallows packets must not use up a publish's timeout. */
const ADVERTISED_TIMEOUT_MILLIS = 3000
/** How long a node that could not be reached is passed over, where another will do. */
const AVOID_MILLIS = 30_000
/** How often a URL that may be a load balancer is dialled, in search of one node. */
const REDIALS = 6

export const nameOfNode = ({ host, port }: NodeAddress): string => `${host}:${port}`

export class Routes {
  /** The address that last led to each node. */
  private readonly known = new Map<string, Target>()
  private readonly failures = new Map<string, { readonly at: number; readonly detail: string }>()

  constructor(
    private readonly settings: Settings,
    private readonly background: Background
  ) {}

  reached({ negotiated, target }: RawConnection): void {
    const node = nameOfNode(negotiated.node)
    this.known.set(node, target)
    this.failures.delete(node)
  }

  missed(node: NodeAddress, detail: string): void {
    this.failures.set(nameOfNode(node), { at: this.background.now(), detail })
  }

  hasMissedSince(node: NodeAddress, time: number): boolean {
    return (this.failures.get(nameOfNode(node))?.at ?? -Infinity) > time
  }

  /** Why the node could not be reached, if that was a short while ago. */
  recentFailure(node: NodeAddress): string | undefined {
    const failure = this.failures.get(nameOfNode(node))
    return failure !== undefined && this.background.now() - failure.at < AVOID_MILLIS ? failure.detail : undefined
  }

  /** The nodes that have been reached other than through these URLs. They stand in when none of the URLs answers. */
  beyond(listed: ReadonlyArray<Target>): Array<Target> {
    const addresses = new Set(listed.map(({ endpoint }) => nameOfNode(endpoint)))
    return [...this.known.values()].filter(({ endpoint }) => !addresses.has(nameOfNode(endpoint)))
  }

  /** What to dial, in this order, until the node answers. Throws what the user's mapping throws. */
  toward(node: NodeAddress, listed: ReadonlyArray<Target>, main: Target): Array<Target> {
    const known = this.known.get(nameOfNode(node))
    const identified = new Set([...this.known.values()].map(({ endpoint }) => nameOfNode(endpoint)))
    const unidentified = listed.filter(({ endpoint }) => !identified.has(nameOfNode(endpoint)))
    const mapped = this.settings.mapAddress(node)
    const advertised = mapped && {
      ...main,
      endpoint: { ...main.endpoint, host: mapped.host, port: mapped.port },
      connectTimeoutMillis: Math.min(main.connectTimeoutMillis, ADVERTISED_TIMEOUT_MILLIS)
    }
    return [known, advertised, ...unidentified, ...Array<Target>(REDIALS).fill(main)].filter(
      (each) => each !== undefined
    )
  }
}
