/** A private broker with a TLS listener, certificate login and OAuth 2, beside password login. */
import { join } from "node:path"
import { type BrokerNode, startBroker } from "../../scripts/broker/index.js"
import type { Certificates } from "./certificates.js"
import { oauthBrokerOptions } from "./tokenServer.js"

/** The user that the client's certificate names. It has a password too. */
export const USER = "client"
export const PASSWORD = "pa55:w0rd/@#?%+é"

/** Its TLS ports require a client certificate. */
export const startSecureBroker = async (certificates: Certificates): Promise<BrokerNode> => {
  const oauth = oauthBrokerOptions()
  const { ca, server } = certificates
  const broker = await startBroker({
    plugins: [...oauth.plugins, "rabbitmq_auth_mechanism_ssl"],
    files: { ...oauth.files, "ca.pem": ca.cert, "server.pem": server.cert, "server.key": server.key },
    config: ({ dir, streamTlsPort, tlsPort }) => ({
      ...oauth.config({ dir }),
      "listeners.ssl.default": tlsPort,
      "stream.listeners.ssl.default": streamTlsPort,
      "ssl_options.cacertfile": join(dir, "ca.pem"),
      "ssl_options.certfile": join(dir, "server.pem"),
      "ssl_options.keyfile": join(dir, "server.key"),
      "ssl_options.verify": "verify_peer",
      "ssl_options.fail_if_no_peer_cert": true,
      ssl_cert_login_from: "common_name",
      "auth_mechanisms.1": "PLAIN",
      "auth_mechanisms.2": "AMQPLAIN",
      "auth_mechanisms.3": "EXTERNAL"
    })
  })
  // One call, as each takes a second or more.
  const [user, password] = [USER, PASSWORD].map((text) => `<<${Buffer.from(text).join(",")}>>`)
  const addUser =
    `ok = rabbit_auth_backend_internal:add_user(${user}, ${password}, <<"test">>), ` +
    `rabbit_auth_backend_internal:set_permissions(${user}, <<"/">>, <<".*">>, <<".*">>, <<".*">>, <<"test">>).`
  try {
    await broker.ctl("eval", addUser)
    return broker
  } catch (error) {
    await broker.dispose()
    throw error
  }
}
