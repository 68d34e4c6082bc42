// The whole client against one broker with TLS, certificate login and OAuth 2. The parts are in one file's run, as
// a broker takes seconds to start.
import { afterAll, beforeAll, describe } from "@effect/vitest"
import { credentialsTests } from "./credentials.js"
import { mechanismTests, restrictedMechanismTests } from "./mechanisms.js"
import { retryTests } from "./retries.js"
import { secretTests } from "./secrets.js"
import { start, stop } from "./setUp.js"
import { streamTests } from "./streams.js"
import { tlsTests } from "./tls.js"

beforeAll(start)
afterAll(stop)

describe.concurrent("credentials", credentialsTests)
describe.concurrent("TLS", tlsTests)
describe.concurrent("SASL", mechanismTests)
describe.concurrent("retrying a message from guest", retryTests)
describe.concurrent("no secret shows", secretTests)
describe.concurrent("the stream protocol", streamTests)
// These change the broker's settings, so they come last and one at a time.
describe("SASL on a broker with one mechanism", restrictedMechanismTests)
