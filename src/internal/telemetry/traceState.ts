/** A `tracestate` header with the interface that OpenTelemetry's samplers and exporters expect. */
export class TraceState {
  constructor(private readonly header: string) {}

  get(key: string): string | undefined {
    return this.members.find((member) => member.startsWith(`${key}=`))?.slice(key.length + 1)
  }

  /** The standard puts a changed member first. */
  set(key: string, value: string): TraceState {
    return new TraceState([`${key}=${value}`, ...this.unset(key).members].join(","))
  }

  unset(key: string): TraceState {
    return new TraceState(this.members.filter((member) => !member.startsWith(`${key}=`)).join(","))
  }

  serialize(): string {
    return this.header
  }

  private get members(): Array<string> {
    return this.header.split(",").flatMap((member) => member.trim() || [])
  }
}
