/** What depends on the broker's version. */
import type { RawConnection } from "./rawConnection.js"

const isAtLeast = ({ negotiated }: RawConnection, major: number, minor: number): boolean => {
  const { version } = negotiated.serverProperties
  const [ownMajor = 0, ownMinor = 0] =
    typeof version === "string" ? version.split(".").map((part) => parseInt(part)) : []
  return ownMajor > major || (ownMajor === major && ownMinor >= minor)
}

/** Whether a nack counts towards a quorum queue's delivery limit, as a reject and a closed channel always do. */
export const countsNacks = (rawConnection: RawConnection): boolean => !isAtLeast(rawConnection, 4, 3)

/** The delivery limit of a quorum queue that has no argument or policy for it. */
export const defaultDeliveryLimit = (rawConnection: RawConnection): number =>
  isAtLeast(rawConnection, 4, 0) ? 20 : Infinity
